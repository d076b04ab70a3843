"""Money and pacing over all shards. Only the worker that plans exports these, so no shard counts twice."""

from collections import Counter
from collections.abc import Callable, Iterator
from urllib.parse import quote

from prometheus_client.core import CounterMetricFamily, Metric

from pipeline.monitor.metrics import counters, gauge, gauges
from pipeline.planning.families import GrandTotals, grand_totals
from pipeline.planning.status import CampaignStatus, State
from pipeline.prefix.overview import Overview, most_prominent

# A value that is not known is None and has no series, since a zero would look like a real value.
_BY_CAMPAIGN: dict[str, tuple[str, Callable[[CampaignStatus], float | None]]] = {
    "budget_micros": ("Budget.", lambda status: status.campaign.budget_micros),
    "spend_micros": ("Billable spend.", lambda status: status.spend_micros),
    "planned_spend_micros": ("What should be spent by now.", lambda status: status.planned_micros),
    "next_day_micros": (
        "What it is planned to spend in the next 24 hours.",
        lambda status: status.next_day_micros,
    ),
    "held_micros": ("Money held until an outcome settles it.", lambda status: status.held_micros),
    "late_micros": ("Money that was spent and cannot be billed.", lambda status: status.late_micros),
    "value_micros": ("Revenue.", lambda status: status.value_micros),
    "shortfall_micros": ("Budget that is forecast to go unspent.", lambda status: status.shortfall_micros),
    "pacing_ratio": (
        "Money used or impressions delivered, over the plan.",
        lambda status: status.pacing_ratio,
    ),
    "monthly_cap_micros": ("Monthly cap.", lambda status: status.campaign.monthly_cap_micros),
    "month_micros": (
        "What it has used of its monthly cap.",
        lambda status: None if status.campaign.monthly_cap_micros is None else status.month_micros,
    ),
    "goal_impressions": ("Its goal.", lambda status: status.campaign.goal),
    "delivered_impressions": (
        "What it has delivered of its goal.",
        lambda status: None if status.campaign.goal is None else status.delivered,
    ),
    "planned_impressions": (
        "What it should have delivered by now.",
        lambda status: status.planned_impressions,
    ),
    "shortfall_impressions": (
        "The part of its goal that is forecast to be missed.",
        lambda status: status.shortfall_impressions,
    ),
    "price": (
        "The price on the budget in the last plan.",
        lambda status: status.price if status.projection else None,
    ),
}
_TOTALS = [name for name in _BY_CAMPAIGN if name in GrandTotals._fields]
# Grafana's escaping of quotes and backslashes differs by release and setting, but its percent-encoding
# does not. So dashboards select a campaign by its encoded id, which can never break out of a query.
_LABELS = ["campaign", "encoded"]


class LedgerMetrics:
    def __init__(self, overview: Callable[[], Overview | None], most_campaigns: int) -> None:
        self._overview, self._most_campaigns = overview, most_campaigns

    def collect(self) -> Iterator[Metric]:
        if (overview := self._overview()) is None or overview.lacks_campaigns:
            return
        statuses = overview.statuses()
        yield from _totals(overview, statuses)
        yield from _by_campaign(most_prominent(statuses, self._most_campaigns))


def _totals(overview: Overview, statuses: list[CampaignStatus]) -> Iterator[Metric]:
    totals = grand_totals(statuses)
    for name in _TOTALS:
        yield gauge(
            f"ledger_{name}", f"{_BY_CAMPAIGN[name][0]} All campaigns together.", getattr(totals, name)
        )
    yield gauge(
        "goals_at_risk",
        "Goals that are forecast to be missed.",
        sum(each.is_goal_at_risk for each in statuses),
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
    counts = Counter(status.state for status in statuses)
    yield gauges("campaigns", "Campaigns, by state.", {state: counts[state] for state in State}, "state")


def _by_campaign(statuses: list[CampaignStatus]) -> Iterator[Metric]:
    by_labels = {(each.campaign.id, quote(each.campaign.id, safe="")): each for each in statuses}.items()
    for name, (documentation, value_of) in _BY_CAMPAIGN.items():
        known = {labels: value for labels, status in by_labels if (value := value_of(status)) is not None}
        yield gauges(f"campaign_{name}", documentation, known, *_LABELS)
    states = {(*labels, status.state): 1 for labels, status in by_labels}
    yield gauges("campaign_state", "1 for its state.", states, *_LABELS, "state")
    parents = {(*labels, status.parent_id): 1 for labels, status in by_labels if status.parents}
    yield gauges("campaign_parent", "1 for its parent.", parents, *_LABELS, "parent")
    wins = {labels: status.wins for labels, status in by_labels}
    yield counters("campaign_wins", "Impressions allocated to it.", wins, *_LABELS)
    bids = {
        (*labels, fate.name.lower()): n for labels, status in by_labels for fate, n in status.bids.items()
    }
    yield counters("campaign_bids", "Its bids, by their fate.", bids, *_LABELS, "fate")
