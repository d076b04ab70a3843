"""Money and pacing over all shards. Only the worker that plans exports these, so no shard counts twice."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import isnan
from urllib.parse import quote

import numpy as np
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, Metric

from pipeline.engine import format1
from pipeline.monitor.census import STATES, Census
from pipeline.monitor.metrics import counters, gauge, gauges
from pipeline.planning.families import GrandTotals
from pipeline.planning.status import BID_FATES
from pipeline.prefix.campaign_table import ABSENT
from pipeline.prefix.overview import Overview

_GAUGES = {
    "budget_micros": "Budget.",
    "spend_micros": "Billable spend.",
    "planned_spend_micros": "What should be spent by now.",
    "next_day_micros": "What it is planned to spend in the next 24 hours.",
    "held_micros": "Money held until an outcome settles it.",
    "late_micros": "Money that was spent and cannot be billed.",
    "value_micros": "Revenue.",
    "shortfall_micros": "Budget that is forecast to go unspent.",
    "pacing_ratio": "Money used or impressions delivered, over the plan.",
    "monthly_cap_micros": "Monthly cap.",
    "month_micros": "What it has used of its monthly cap.",
    "goal_impressions": "Its goal.",
    "delivered_impressions": "What it has delivered of its goal.",
    "planned_impressions": "What it should have delivered by now.",
    "shortfall_impressions": "The part of its goal that is forecast to be missed.",
    "price": "The price on the budget in the last plan.",
}
_TOTALS = [name for name in _GAUGES if name in GrandTotals._fields]
_FATE_LABELS = [f',fate="{fate.name.lower()}"' for fate in BID_FATES]


class LedgerMetrics:
    def __init__(self, overview: Callable[[], Overview | None], most_campaigns: int) -> None:
        self._overview, self._most_campaigns = overview, most_campaigns

    def as_text(self) -> bytes:
        """In Prometheus's format."""
        if (overview := self._overview()) is None or overview.lacks_campaigns:
            return b""
        census = Census(overview)
        by_campaign = _by_campaign(census, census.most_prominent(self._most_campaigns))
        return generate_latest(_Collected(_totals(overview, census))) + "".join(by_campaign).encode()


class _Collected:
    def __init__(self, metrics: Iterator[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterator[Metric]:
        return self._metrics


def _totals(overview: Overview, census: Census) -> Iterator[Metric]:
    totals = census.totals()
    for name in _TOTALS:
        yield gauge(f"ledger_{name}", f"{_GAUGES[name]} All campaigns together.", getattr(totals, name))
    yield gauge(
        "goals_at_risk",
        "Goals that are forecast to be missed.",
        int(census.is_goal_at_risk.sum()),
    )
    yield gauge(
        "ledger_over_budget_micros",
        "Spend beyond budgets. Only a cut to below what was spent can cause any.",
        totals.over_budget_micros,
    )
    yield gauge(
        "ledger_unmatched_micros", "Money in outcomes that matched no hold.", overview.unmatched_micros
    )
    yield gauge("stream_time_seconds", "The stream's clock.", overview.clock_ms / 1000)
    skew_s = (overview.skew_ms or 0) / 1000
    yield gauge("stream_time_skew_seconds", "The stream's clock minus the wall clock.", skew_s)
    yield gauge("format", "The oldest format that a shard is in.", overview.format)
    yield counters(
        "off_time_impressions", "Impressions with times far from the clock.", overview.off_time, "side"
    )
    yield CounterMetricFamily(
        "dualpace_unknown_bids", "Bids for campaigns that are not stored.", overview.unknown_bids
    )
    yield counters("ledger_impressions", "Impressions answered, each once.", overview.impressions, "reason")
    yield counters("outcomes", "Outcomes and holds, by result.", overview.outcomes, "result")
    yield gauges("campaigns", "Campaigns, by state.", census.count_states(), "state")
    # A shard in format 1 has no limit, and reports none.
    shares = {
        each.shard: each.capped_wins / each.most_capped_wins
        for each in overview.statements
        if each.format != format1.FORMAT
    }
    yield gauges(
        "capped_wins_ratio", "The capped wins that a shard remembers, over its limit.", shares, "shard"
    )


def _gauge_values(census: Census, places: np.ndarray) -> dict[str, np.ndarray]:
    """A value that is not known is NaN and has no series, since a zero would look like a real value."""
    of_all = {
        "budget_micros": census.budget_micros,
        "spend_micros": census.spend_micros,
        "planned_spend_micros": census.planned_micros,
        "next_day_micros": census.next_day_micros,
        "held_micros": census.held_micros,
        "shortfall_micros": census.shortfall_micros,
        "pacing_ratio": census.pacing_ratio,
        "monthly_cap_micros": census.monthly_cap_micros,
        "month_micros": np.where(np.isnan(census.monthly_cap_micros), np.nan, census.month_micros),
        "goal_impressions": census.goal,
        "delivered_impressions": np.where(np.isnan(census.goal), np.nan, census.delivered),
        "planned_impressions": census.planned_impressions,
        "shortfall_impressions": census.shortfall_impressions,
        "price": census.price,
    }
    unbounded = {f"{name}_micros": census.unbounded(name, places) for name in ("late", "value")}
    return unbounded | {name: values[places] for name, values in of_all.items()}


def _by_campaign(census: Census, places: np.ndarray) -> Iterator[str]:
    """The text is written here, since prometheus_client takes many times as long for each series."""
    campaigns, ones = census.table.at(census.rows[places]), np.ones(len(places))
    labels, values = [_labels_of(campaign.id) for campaign in campaigns], _gauge_values(census, places)
    for name, documentation in _GAUGES.items():
        yield _family(name, documentation, labels, values[name])
    states = [
        f'{own},state="{STATES[at]}"' for own, at in zip(labels, census.states[places].tolist(), strict=True)
    ]
    yield _family("state", "1 for its state.", states, ones)
    parents = [
        f'{labels[at]},parent="{_escaped(campaigns[at].parent or "")}"'
        for at in np.flatnonzero(census.parents[0, places] != ABSENT).tolist()
    ]
    yield _family("parent", "1 for its parent.", parents, ones[: len(parents)])
    yield _family("wins_total", "Impressions allocated to it.", labels, census.wins[places])
    fates = [own + fate for own in labels for fate in _FATE_LABELS]
    yield _family("bids_total", "Its own bids, by their fate.", fates, census.own_bids(places).ravel())


def _family(suffix: str, documentation: str, labels: Sequence[str], values: np.ndarray) -> str:
    name, kind = f"dualpace_campaign_{suffix}", "counter" if suffix.endswith("_total") else "gauge"
    lines = [
        f"{name}{{{own}}} {value}\n"
        for own, value in zip(labels, values.tolist(), strict=True)
        if not isnan(value)
    ]
    return f"# HELP {name} {documentation}\n# TYPE {name} {kind}\n" + "".join(lines)


@lru_cache(maxsize=1 << 14)
def _labels_of(campaign_id: str) -> str:
    # Grafana's escaping of quotes and backslashes differs by release and setting, but its percent-encoding
    # does not. So dashboards select a campaign by its encoded id, which can never break out of a query.
    encoded = quote(campaign_id, safe="")
    return f'campaign="{_escaped(campaign_id)}",encoded="{encoded}"'


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
