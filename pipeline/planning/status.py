"""Each campaign's totals and state over all shards, for `status`, `explain`, the metrics and the demo."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from pipeline.engine.bounds import DAY_MS
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.ledger import read_unbounded
from pipeline.engine.reasons import Reason
from pipeline.engine.statement import Statement
from pipeline.planning.planner import Projection

BID_FATES = (Reason.ALLOCATED, *(Reason(step) for step in range(Reason.FLIGHT, Reason.RIVAL + 1)))
PACE_TOLERANCE = 0.1


class State(StrEnum):
    WAITING = "waiting"
    SCHEDULED = "scheduled"
    ON_PACE = "on_pace"
    AHEAD = "ahead"
    BEHIND = "behind"
    ASAP = "asap"
    HOUSE = "house"
    OUT_OF_BUDGET = "out_of_budget"
    PAUSED = "paused"
    ENDED = "ended"


@dataclass
class CampaignStatus:
    campaign: Campaign
    clock_ms: int  # the stream's clock, or 0 before any traffic
    projection: Projection | None
    spend_micros: int = 0
    held_micros: int = 0
    late_micros: int = 0
    value_micros: int = 0
    today_micros: int = 0  # spent or held
    wins: int = 0
    bids: dict[Reason, int] = field(default_factory=lambda: dict.fromkeys(BID_FATES, 0))

    @property
    def committed_micros(self) -> int:
        return self.spend_micros + self.held_micros

    @property
    def price(self) -> float:
        return self.projection.price if self.projection else 0.0

    @property
    def planned_micros(self) -> int:
        """What should be spent by now: in step with expected traffic, or with the clock before any plan."""
        campaign = self.campaign
        flight_ms, elapsed_ms = campaign.end_ms - campaign.start_ms, self.clock_ms - campaign.start_ms
        if self.projection and 0 < elapsed_ms < flight_ms:
            return min(self.projection.planned_by(self.clock_ms), campaign.budget_micros)
        return campaign.budget_micros * min(max(elapsed_ms, 0), flight_ms) // flight_ms

    @property
    def pacing_ratio(self) -> float | None:
        return self.committed_micros / self.planned_micros if self.planned_micros else None

    @property
    def forecast_micros(self) -> int | None:
        """The spend expected by the end of the flight, or None before the first plan."""
        if self.clock_ms >= self.campaign.end_ms:
            return self.committed_micros
        return max(round(self.projection.forecast_micros), self.committed_micros) if self.projection else None

    @property
    def shortfall_micros(self) -> int:
        forecast = self.forecast_micros
        return 0 if forecast is None else max(0, self.campaign.budget_micros - forecast)

    @property
    def state(self) -> State:
        campaign, ratio = self.campaign, self.pacing_ratio
        if self.clock_ms >= campaign.end_ms:
            return State.ENDED
        if campaign.status == "paused":
            return State.PAUSED
        if self.clock_ms < campaign.start_ms and not self.wins:
            return State.SCHEDULED if self.clock_ms else State.WAITING
        if campaign.house:
            return State.HOUSE
        left_micros = campaign.budget_micros - self.committed_micros
        if left_micros <= 0 or left_micros * self.wins < self.committed_micros * (self.wins > 0):
            return State.OUT_OF_BUDGET  # what is left would not pay for its average win
        if campaign.pacing == "asap":
            return State.ASAP
        if ratio is None or abs(ratio - 1) <= PACE_TOLERANCE:
            return State.ON_PACE
        return State.AHEAD if ratio > 1 else State.BEHIND

    def as_json(self) -> dict[str, Any]:
        return {
            "id": self.campaign.id,
            "state": self.state.value,
            "budget_micros": self.campaign.budget_micros,
            "spend_micros": self.spend_micros,
            "held_micros": self.held_micros,
            "late_micros": self.late_micros,
            "today_micros": self.today_micros,
            "value_micros": self.value_micros,
            "planned_spend_micros": self.planned_micros,
            "forecast_spend_micros": self.forecast_micros,
            "pacing_ratio": self.pacing_ratio,
            "price": self.price,
            "wins": self.wins,
            "bids": {fate.name.lower(): count for fate, count in self.bids.items()},
        }


def _local_day(campaign: Campaign, time_ms: int) -> int:
    offset_ms = next((offset for since, offset in reversed(campaign.utc_offsets) if since <= time_ms), 0)
    return (time_ms + offset_ms) // DAY_MS


def statuses_of(
    campaigns: Iterable[Campaign], statements: Sequence[Statement], projections: Mapping[str, Projection]
) -> list[CampaignStatus]:
    """Add up the shards' statements for each campaign. Sums are Python integers, and cannot overflow."""
    clock_ms = max((statement.clock_ms for statement in statements), default=0)
    by_key = {
        campaign_key(each.id): CampaignStatus(each, clock_ms, projections.get(each.id)) for each in campaigns
    }
    fields = ("key", "spend_micros", "held_micros", "late", "value", "wins", "funnel", "days", "day_micros")
    for statement in statements:
        columns = (statement.lines[name].tolist() for name in fields)
        for key, spend, held, late, value, wins, funnel, days, day_micros in zip(*columns, strict=True):
            if (status := by_key.get(key)) is None:
                continue
            status.spend_micros += spend
            status.held_micros += held
            status.late_micros += read_unbounded(late)
            status.value_micros += read_unbounded(value)
            status.wins += wins
            for fate in BID_FATES:
                status.bids[fate] += funnel[fate]
            if (today := _local_day(status.campaign, clock_ms)) in days:
                status.today_micros += day_micros[days.index(today)]
    return list(by_key.values())
