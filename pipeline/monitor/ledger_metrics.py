"""Money and pacing over all shards. Only the worker that plans exports these, so no shard counts twice."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from urllib.parse import quote

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from pipeline.planning.status import CampaignStatus, State
from pipeline.prefix.overview import Overview, most_prominent

# Where a value is not known it is None and has no series, since a zero would read as news.
_BY_CAMPAIGN: dict[str, tuple[str, Callable[[CampaignStatus], float | None]]] = {
    "budget_micros": ("Budget.", lambda status: status.campaign.budget_micros),
    "spend_micros": ("Billable spend.", lambda status: status.spend_micros),
    "planned_spend_micros": ("What should be spent by now.", lambda status: status.planned_micros),
    "held_micros": ("Money held until an outcome settles it.", lambda status: status.held_micros),
    "late_micros": (
        "Money won late or above its hold, and not billed.",
        lambda status: status.late_micros,
    ),
    "value_micros": ("Revenue.", lambda status: status.value_micros),
    "shortfall_micros": (
        "Budget that is forecast to go unspent.",
        lambda status: None if status.forecast_micros is None else status.shortfall_micros,
    ),
    "pacing_ratio": ("Spent and held over planned spend.", lambda status: status.pacing_ratio),
    "price": (
        "The price on the budget in the last plan.",
        lambda status: status.price if status.projection else None,
    ),
}
_TOTALS = [name for name in _BY_CAMPAIGN if name.endswith("_micros")]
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
    for name in _TOTALS:
        documentation, value_of = _BY_CAMPAIGN[name]
        total = sum(value_of(status) or 0 for status in statuses)
        yield GaugeMetricFamily(f"dualpace_ledger_{name}", f"{documentation} All campaigns together.", total)
    yield GaugeMetricFamily(
        "dualpace_ledger_over_budget_micros",
        "Spend beyond budgets. Only a cut to below what was spent can cause any.",
        sum(max(0, status.spend_micros - status.campaign.budget_micros) for status in statuses),
    )
    yield GaugeMetricFamily(
        "dualpace_ledger_unmatched_micros",
        "Money in outcomes that matched no hold.",
        overview.unmatched_micros,
    )
    yield GaugeMetricFamily("dualpace_stream_time_seconds", "The stream's clock.", overview.clock_ms / 1000)
    yield GaugeMetricFamily(
        "dualpace_stream_time_skew_seconds",
        "How far the stream's clock is ahead of the wall clock, or if negative behind it.",
        (overview.skew_ms or 0) / 1000,
    )
    yield GaugeMetricFamily("dualpace_format", "The oldest format that a shard is in.", overview.format)
    yield _counters(
        "off_time_impressions", "Impressions whose times were far from the clock.", "side", overview.off_time
    )
    yield CounterMetricFamily(
        "dualpace_unknown_bids", "Bids for campaigns that are not stored.", overview.unknown_bids
    )
    yield _counters("ledger_impressions", "Impressions answered, each once.", "reason", overview.impressions)
    yield _counters("outcomes", "Outcomes and holds, by result.", "result", overview.outcomes)
    states = GaugeMetricFamily("dualpace_campaigns", "Campaigns, by state.", labels=["state"])
    counts = Counter(status.state for status in statuses)
    for state in State:
        states.add_metric([state.value], counts[state])
    yield states


def _counters(name: str, documentation: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"dualpace_{name}", documentation, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def _by_campaign(statuses: list[CampaignStatus]) -> Iterator[Metric]:
    labelled = [(each, [each.campaign.id, quote(each.campaign.id, safe="")]) for each in statuses]
    for name, (documentation, value_of) in _BY_CAMPAIGN.items():
        family = GaugeMetricFamily(f"dualpace_campaign_{name}", documentation, labels=_LABELS)
        for status, labels in labelled:
            if (value := value_of(status)) is not None:
                family.add_metric(labels, value)
        yield family
    states = GaugeMetricFamily("dualpace_campaign_state", "1 for its state.", labels=[*_LABELS, "state"])
    wins = CounterMetricFamily("dualpace_campaign_wins", "Impressions allocated to it.", labels=_LABELS)
    bids = CounterMetricFamily(
        "dualpace_campaign_bids", "Its bids, by their fate.", labels=[*_LABELS, "fate"]
    )
    for status, labels in labelled:
        states.add_metric([*labels, status.state.value], 1)
        wins.add_metric(labels, status.wins)
        for fate, count in status.bids.items():
            bids.add_metric([*labels, fate.name.lower()], count)
    yield from (states, wins, bids)
