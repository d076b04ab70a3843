"""The figures of a comparison. Each function draws on the axes that it is given."""

import io
import re
from collections.abc import Callable
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.offline.comparison import Comparison
from pipeline.offline.scoring import MARKS, Score

# Okabe and Ito's colours, which stay apart for the colour-blind.
COLOURS = {
    "greedy": "#8a8f98",
    "fixed": "#e69f00",
    "log": "#cc79a7",
    "exponential": "#009e73",
    "mirror": "#56b4e9",
    "rolling": "#003f88",
}
_INK, _FILL = "#24292f", "#4c78a8"
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "dualpace",  # the same figure gets the same ids
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#afb8c1",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#eaeef2",
    "xtick.color": "#57606a",
    "ytick.color": "#57606a",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
_ALONG = np.linspace(0, 1, MARKS + 1)
_SAMPLE_SHARE, _SAMPLE_BIDS = 0.1, 1_000_000
_MOST_POINTS = 2_000
_BINS = 40


def inline_svg(draw: Callable[[Axes], None], width_inches: float, height_inches: float) -> str:
    text = io.StringIO()
    with matplotlib.style.context(["default", _STYLE]):  # "default" shuts out the user's own settings
        figure = Figure((width_inches, height_inches))
        draw(figure.subplots())
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    # Remove the groups' ids and the style sheet, which would clash with the page's other figures.
    svg = re.sub(r'(?<=<g) id="[^"]*"|<style.*?</style>', "", svg[svg.index("<svg") :])
    svg = re.sub(r"font-family: [^;\"]*;? ?| xmlns(:\w+)?=\"[^\"]*\"", "", svg)
    return re.sub(r"\s+", " ", svg)


def revenue(axes: Axes, comparison: Comparison) -> None:
    _by_rule(axes, comparison, lambda score: score.value_micros / 1e6)
    axes.axhline(comparison.optimum.bound / 1e6, color=_INK, linestyle="--", linewidth=1)
    axes.set_ylim(bottom=0)
    axes.set_ylabel("revenue so far")
    axes.yaxis.set_major_formatter(_number)


def out_of_budget(axes: Axes, comparison: Comparison) -> None:
    _by_rule(axes, comparison, lambda score: score.out_of_budget)
    axes.set_ylim(top=max(axes.get_ylim()[1], 1))
    axes.set_ylabel("campaigns out of budget")
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))


def spend_against_plan(axes: Axes, comparison: Comparison, campaign: int) -> None:
    budget = comparison.course.budget_micros[campaign]
    _by_rule(axes, comparison, lambda score: score.spend_micros[:, campaign] / budget)
    axes.plot(_ALONG, comparison.course.plan_micros[:, campaign] / budget, "--", color=_INK, linewidth=1)
    axes.set(xlabel="", xticks=[0, 0.5, 1], yticks=[0, 0.5, 1], ylim=(0, 1.04))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))


class SampledPrices(NamedTuple):
    impressions: int
    prices: np.ndarray


def prices_by_sample(comparison: Comparison) -> list[SampledPrices]:
    """Three sets of prices: from a sample, from one twice its size that includes it, and from everything."""
    hindsight, course = comparison.hindsight, comparison.course
    share = min(_SAMPLE_SHARE, _SAMPLE_BIDS / max(len(hindsight.problem.campaign), 1))
    drawn = np.random.default_rng(0).random(len(comparison.times_ms))
    shown = np.flatnonzero((course.bids > 0) & (course.budget_micros > 0))[:_MOST_POINTS]
    found = [
        SampledPrices(int(kept.sum()), hindsight.of_sample(kept).solve().prices[shown])
        for kept in (drawn < share, drawn < 2 * share)
    ]
    return [*found, SampledPrices(len(drawn), comparison.optimum.prices[shown])]


def price_against_price(axes: Axes, across: SampledPrices, up: SampledPrices) -> None:
    axes.axline((0, 0), slope=1, color=_INK, linestyle=":", linewidth=1)
    axes.plot(across.prices, up.prices, "o", color=_FILL, alpha=0.6, markersize=4.5, markeredgewidth=0)
    top = max(across.prices.max(initial=0), up.prices.max(initial=0)) or 1
    axes.set(xlim=(-0.03 * top, 1.05 * top), ylim=(-0.03 * top, 1.05 * top))
    axes.set_xlabel(f"price from {across.impressions:,} impressions")
    axes.set_ylabel(f"price from {up.impressions:,} impressions")


def bids_by_campaign(axes: Axes, comparison: Comparison) -> None:
    bids = np.sort(comparison.course.bids)[::-1]
    edges = np.unique(np.linspace(0, len(bids), _MOST_POINTS).astype(int))
    _bars(axes, bids[edges[:-1]], edges, "campaigns, busiest first", "bids")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))


def bids_by_impression(axes: Axes, comparison: Comparison) -> None:
    bids = np.diff(comparison.hindsight.problem.first)
    width = bids.max(initial=0) // _BINS + 1
    edges = np.arange(0, bids.max(initial=0) + width + 1, width) - 0.5
    _bars(axes, np.histogram(bids, edges)[0], edges, "bids on the impression", "impressions")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))


def bids_by_time(axes: Axes, comparison: Comparison) -> None:
    times_ms = comparison.times_ms
    edges_ms = np.linspace(times_ms[0], max(times_ms[-1] + 1, times_ms[0] + 60_000), _BINS + 1)
    bids = np.diff(comparison.hindsight.problem.first[times_ms.searchsorted(edges_ms)])
    edges = dates.date2num(edges_ms.astype(np.int64).astype("datetime64[ms]"))
    _bars(axes, bids / np.diff(edges_ms) * 60_000, edges, "time, UTC", "bids a minute")
    locator = dates.AutoDateLocator("UTC", minticks=2, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, "UTC"))


def bids_by_value(axes: Axes, comparison: Comparison) -> None:
    value = comparison.hindsight.problem.value
    counts, edges = np.histogram(np.log10(np.maximum(value, 1)), _BINS)
    _bars(axes, counts, 10**edges, "value, micros", "bids")
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(_number)
    axes.xaxis.set_minor_formatter(_number if edges[-1] - edges[0] < 1 else ticker.NullFormatter())


def _by_rule(axes: Axes, comparison: Comparison, curve: Callable[[Score], np.ndarray]) -> None:
    for trial in comparison.trials:
        width = 2.2 if trial.rule == "rolling" else None
        axes.plot(_ALONG, curve(trial.score), color=COLOURS[trial.rule], linewidth=width, label=trial.rule)
    axes.set(xlim=(0, 1.01), xlabel="share of the stream")
    axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))


def _bars(axes: Axes, heights: np.ndarray, edges: np.ndarray, across: str, up: str) -> None:
    axes.stairs(heights, edges, fill=True, color=_FILL)
    axes.set(xlabel=across, ylabel=up)
    axes.yaxis.set_major_formatter(_number)


def _number(number: float, place: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:g}"
