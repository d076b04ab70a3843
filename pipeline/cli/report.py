"""A comparison as one HTML page that loads nothing and runs nothing.

Users' text is escaped in the HTML, and never goes into a figure.
"""

from collections.abc import Callable, Iterable, Sequence
from html import escape

import numpy as np

from pipeline import __version__
from pipeline.cli.comparison_text import HEADER, caveats, result_rows, setting
from pipeline.cli.tables import Cell, Money, as_text, money, printable
from pipeline.offline import figures
from pipeline.offline.comparison import Comparison

_DRAWN_CAMPAIGNS = 12
_LISTED_CAMPAIGNS = 1_000
_WIDE, _SMALL = (5.2, 3.3), (2.6, 1.8)  # inches

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #24292f; background: #fff;
       max-width: 1080px; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .4rem; padding-top: 1rem; border-top: 1px solid #d8dee4 }
p { margin: .4rem 0 }
.aside, figcaption span { color: #57606a; font-size: .9rem }
.caveat { background: #fff8c5; padding: .4rem .8rem; border-radius: 4px }
.scroll { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .7rem; text-align: right; border-bottom: 1px solid #eaeef2; white-space: nowrap }
th { color: #57606a; font-weight: 500; border-color: #afb8c1 }
th:first-child, td:first-child { text-align: left; max-width: 22rem; overflow: hidden;
                                 text-overflow: ellipsis }
.best { font-weight: 700; background: #f0f6fc }
.grid { display: grid; gap: 1.2rem 1.6rem; margin-top: 1rem;
        grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
.grid.small { grid-template-columns: repeat(auto-fill, minmax(14rem, 1fr)) }
figure { margin: 0; min-width: 0; break-inside: avoid }
figcaption { font-weight: 600; overflow: hidden; text-overflow: ellipsis; white-space: nowrap }
figcaption span { font-weight: 400; display: block }
svg { width: 100%; height: auto; stroke-linejoin: round }
.key span { margin-right: 1.1rem; display: inline-block }
.key i { display: inline-block; width: 1.3rem; margin-right: .35rem; vertical-align: middle }
summary { cursor: pointer; margin-top: 1.2rem }
"""


def page(comparison: Comparison, stream_name: str) -> str:
    title = _text(f"Pacing rules on {stream_name}")
    values = [trial.totals.value_micros for trial in comparison.trials]
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; """
        """style-src 'unsafe-inline'">""",
        f"<title>{title}</title><style>{_CSS}</style></head><body>",
        f'<h1>{title}</h1><p class="aside">{setting(comparison)}</p>',
        *(f'<p class="caveat">{note}</p>' for note in caveats(comparison)),
        _table(HEADER, result_rows(comparison), values.index(max(values)) if any(values) else None),
        '<p class="aside">No allocation can earn more than the bound. A campaign is out of budget when what '
        "is left would not pay for its average win. Pacing error is the mean distance between spend and "
        "plan, as a share of budget, and includes what no rule could deliver.</p>",
    ]
    if len(comparison.hindsight.problem.campaign):
        parts += [*_along_the_stream(comparison), *_campaigns(comparison), *_prices_and_bids(comparison)]
    else:
        parts.append("<p>No bid could win, so there is nothing to draw.</p>")
    return "\n".join([*parts, f'<p class="aside">dualpace {__version__}</p></body></html>\n'])


def _along_the_stream(comparison: Comparison) -> list[str]:
    return [
        "<h2>Along the stream</h2>",
        _key("hindsight bound"),
        _grid(
            _figure("Revenue", figures.revenue, comparison),
            _figure("Campaigns out of budget", figures.out_of_budget, comparison),
        ),
    ]


def _campaigns(comparison: Comparison) -> list[str]:
    course, campaigns, trials = comparison.course, comparison.campaigns, comparison.trials
    budgets = course.budget_micros.tolist()
    funded = [number for number in np.argsort(-course.budget_micros, kind="stable") if budgets[number]]
    drawn = [number for number in funded if course.bids[number]][:_DRAWN_CAMPAIGNS]
    if not drawn:
        return []
    panels = (
        _figure(
            campaigns[number].id,
            figures.spend_against_plan,
            comparison,
            number,
            detail=f"budget {money(budgets[number])}",
            size=_SMALL,
        )
        for number in drawn
    )
    rows: list[tuple[Cell, ...]] = [
        (
            *(campaigns[number].id, Money(budgets[number]), f"{comparison.optimum.prices[number]:.3f}"),
            *(f"{trial.totals.campaigns[number].spend_micros / budgets[number]:.1%}" for trial in trials),
        )
        for number in funded[:_LISTED_CAMPAIGNS]
    ]
    listed = "campaign" if len(rows) == len(funded) else f"of the {len(rows):,} largest campaigns"
    return [
        "<h2>Spend against plan</h2>",
        '<p class="aside">The share of each of the largest budgets that is spent, along the stream. The plan '
        "keeps in step with the campaign's own bids.</p>",
        _key("plan"),
        _grid(*panels, kind="grid small"),
        f"<details><summary>The share of budget delivered to each {listed}</summary>",
        _table(("campaign", "budget", "hindsight price", *(trial.rule for trial in trials)), rows),
        "</details>",
    ]


def _prices_and_bids(comparison: Comparison) -> list[str]:
    small, large, whole = figures.prices_by_sample(comparison)
    return [
        "<h2>Prices from samples</h2>",
        '<p class="aside">Each dot is a campaign. The further from the diagonal, the more its price is an '
        "accident of the sample, and the more a rule gains by correcting it.</p>",
        _grid(
            _figure("A sample against one twice its size", figures.price_against_price, small, large),
            _figure("The larger sample against the whole stream", figures.price_against_price, large, whole),
        ),
        "<h2>The spread of bids</h2>",
        _grid(
            _figure("Over campaigns", figures.bids_by_campaign, comparison),
            _figure("Over impressions", figures.bids_by_impression, comparison),
            _figure("Over time", figures.bids_by_time, comparison),
            _figure("By value", figures.bids_by_value, comparison),
        ),
    ]


def _text(text: str) -> str:
    return escape(printable(text))


def _table(header: Sequence[str], rows: Iterable[Sequence[Cell]], best: int | None = None) -> str:
    lines = ["<tr>" + "".join(f"<th>{_text(cell)}</th>" for cell in header) + "</tr>"]
    for number, row in enumerate(as_text(rows)):
        opening = '<tr class="best">' if number == best else "<tr>"
        lines.append(opening + "".join(f"<td>{_text(cell)}</td>" for cell in row) + "</tr>")
    return '<div class="scroll"><table>' + "\n".join(lines) + "</table></div>"


def _key(dashed: str) -> str:
    lines = {rule: f"3px solid {colour}" for rule, colour in figures.COLOURS.items()} | {dashed: "2px dashed"}
    entries = (f'<span><i style="border-top: {line}"></i>{name}</span>' for name, line in lines.items())
    return f'<p class="key">{"".join(entries)}</p>'


def _grid(*panels: str, kind: str = "grid") -> str:
    return f'<div class="{kind}">' + "\n".join(panels) + "</div>"


def _figure(
    caption: str,
    draw: Callable[..., None],
    *data: object,
    detail: str = "",
    size: tuple[float, float] = _WIDE,
) -> str:
    svg = figures.inline_svg(lambda axes: draw(axes, *data), *size)
    return f"<figure><figcaption>{_text(caption)}<span>{detail}</span></figcaption>{svg}</figure>"
