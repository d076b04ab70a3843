"""Each campaign's totals and state over all shards, for `status`, `explain`, the live page and the demo."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pipeline.engine.bounds import MAX_LEVELS
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.ledger import read_unbounded
from pipeline.engine.limits import REFUSALS, LimitKind, amounts_of
from pipeline.engine.reasons import Reason
from pipeline.engine.statement import Statement
from pipeline.engine.timetable import month_of
from pipeline.planning.planner import Projection
from pipeline.planning.projections import planned_a_day_on

BID_FATES = (Reason.ALLOCATED, *(Reason(step) for step in range(Reason.FLIGHT, Reason.RIVAL + 1)))
PACE_TOLERANCE = 0.1
GOAL_TOLERANCE = 0.01  # A goal that is forecast to be missed by less than this share draws no warning.

_month_of = lru_cache(maxsize=64)(month_of.py_func)  # type: ignore[attr-defined]


class State(StrEnum):
    WAITING = "waiting"
    SCHEDULED = "scheduled"
    ON_PACE = "on_pace"
    AHEAD = "ahead"
    BEHIND = "behind"
    ASAP = "asap"
    # These two are for a campaign with no goal, and no budget to spread over a flight.
    SERVING = "serving"
    CAPPED = "capped"
    HOUSE = "house"
    OUT_OF_BUDGET = "out_of_budget"
    GOAL_MET = "goal_met"
    PAUSED = "paused"
    ENDED = "ended"


class Limit(NamedTuple):
    """One limit in its present period. A goal counts impressions, and the other kinds micros."""

    campaign: str
    kind: Reason  # what a bid that it stops is told
    amount: int
    used: int
    is_used_up: bool  # What is left would not pay for an average win.


@dataclass
class OwnTotals:
    """A campaign without those below it. These can be added up over campaigns."""

    spend_micros: int = 0
    held_micros: int = 0
    late_micros: int = 0
    value_micros: int = 0
    wins: int = 0
    bids: dict[Reason, int] = field(default_factory=lambda: dict.fromkeys(BID_FATES, 0))


@dataclass(eq=False)
class CampaignStatus:
    """The figures are for the campaign and all below it together, except for `own`."""

    campaign: Campaign
    clock_ms: int  # the stream's clock, or 0 before any traffic
    projection: Projection | None
    own: OwnTotals = field(default_factory=OwnTotals)
    spend_micros: int = 0
    held_micros: int = 0
    late_micros: int = 0
    counted_late_micros: int = 0  # the late money that uses up limits
    value_micros: int = 0
    today_micros: int = 0  # This and the month's are spent, held or counted late.
    month_micros: int = 0
    wins: int = 0
    delivered: int = 0  # the wins that count towards a goal
    # The nearest comes first. It is empty if the campaign names a parent that it cannot have.
    parents: list["CampaignStatus"] = field(default_factory=list, repr=False)
    below: list["CampaignStatus"] = field(default_factory=list, repr=False)  # children and grandchildren

    @property
    def lineage(self) -> list["CampaignStatus"]:
        return [self, *self.parents]

    @property
    def parent_id(self) -> str | None:
        return self.parents[0].campaign.id if self.parents else None

    @property
    def is_orphan(self) -> bool:
        return self.campaign.parent is not None and not self.parents

    @cached_property
    def bids(self) -> dict[Reason, int]:
        """The bids of the campaign and of those that are now below it, by their fate."""
        if not self.below:
            return self.own.bids
        return {fate: sum(each.own.bids[fate] for each in (self, *self.below)) for fate in BID_FATES}

    @cached_property
    def start_ms(self) -> int:
        """This and `end_ms` are of the part of its flight that is inside its parents'."""
        return max(each.campaign.start_ms for each in self.lineage)

    @cached_property
    def end_ms(self) -> int | None:
        ends = (each.campaign.end_ms for each in self.lineage)
        return min((end_ms for end_ms in ends if end_ms is not None), default=None)

    @property
    def has_ended(self) -> bool:
        return self.end_ms is not None and self.clock_ms >= self.end_ms

    @property
    def committed_micros(self) -> int:
        return self.spend_micros + self.held_micros

    @property
    def used_micros(self) -> int:
        """What has been taken from the budget."""
        return self.committed_micros + self.counted_late_micros

    @cached_property
    def own_limits(self) -> list[Limit]:
        used = {
            LimitKind.BUDGET: self.used_micros,
            LimitKind.DAILY_CAP: self.today_micros,
            LimitKind.MONTHLY_CAP: self.month_micros,
            LimitKind.GOAL: self.delivered,
        }
        limits = []
        for kind, amount in amounts_of(self.campaign).items():
            left = amount - used[kind]
            is_too_little = kind != LimitKind.GOAL and 0 < left * self.wins < self.used_micros
            is_used_up = left <= 0 or is_too_little
            limits.append(Limit(self.campaign.id, Reason(REFUSALS[kind]), amount, used[kind], is_used_up))
        return limits

    @property
    def limits(self) -> list[Limit]:
        """Its own limits, and then its parents'."""
        return [limit for each in self.lineage for limit in each.own_limits]

    @property
    def price(self) -> float:
        return self.projection.price if self.projection else 0.0

    @property
    def paced_budget_micros(self) -> int | None:
        """The budget, if it is to be spent by an end. Beside a goal, a budget is only a ceiling."""
        return self.campaign.budget_micros if self.end_ms is not None and self.campaign.goal is None else None

    def _due_by_the_clock(self, amount: int) -> int:
        assert self.end_ms is not None
        flight_ms = max(self.end_ms - self.start_ms, 1)
        elapsed_ms = min(max(self.clock_ms - self.start_ms, 0), flight_ms)
        if self.campaign.pacing == "front":  # the curve of rules.front_haste
            return amount * elapsed_ms * (3 * flight_ms - elapsed_ms) // (2 * flight_ms**2)
        return amount * elapsed_ms // flight_ms

    @property
    def _plan_in_flight(self) -> Projection | None:
        return self.projection if self.start_ms < self.clock_ms and not self.has_ended else None

    @cached_property
    def planned_micros(self) -> int | None:
        """What should be spent by now: in step with expected traffic, or with the clock before any plan."""
        if (budget_micros := self.paced_budget_micros) is None:
            return None
        if plan := self._plan_in_flight:
            return min(plan.planned_by(self.clock_ms), budget_micros)
        return self._due_by_the_clock(budget_micros)

    @property
    def planned_impressions(self) -> int | None:
        """As `planned_micros`, for a goal."""
        goal, plan = self.campaign.goal, self._plan_in_flight
        if goal is None or self.end_ms is None:
            return None
        if plan is None or plan.planned_impressions is None:
            return self._due_by_the_clock(goal)
        # Since the plan was made, the rest is taken to have fallen due evenly.
        planned, since_ms = min(plan.planned_impressions, goal), max(self.clock_ms - plan.clock_ms, 0)
        return planned + (goal - planned) * since_ms // max(self.end_ms - plan.clock_ms, 1)

    @property
    def pacing_ratio(self) -> float | None:
        if planned_impressions := self.planned_impressions:
            return self.delivered / planned_impressions
        return self.used_micros / self.planned_micros if self.planned_micros else None

    @property
    def forecast_micros(self) -> int | None:
        """The spend expected by the end of the flight. None with no end, and before the first plan."""
        if self.has_ended:
            return self.committed_micros
        if self.end_ms is None or self.projection is None:
            return None
        return max(round(self.projection.forecast_micros), self.committed_micros)

    @property
    def shortfall_micros(self) -> int | None:
        budget_micros, forecast = self.paced_budget_micros, self.forecast_micros
        return None if budget_micros is None or forecast is None else max(0, budget_micros - forecast)

    @property
    def plan_ahead(self) -> list[tuple[int, int]]:
        """Times to come, each with the spend that is planned by then."""
        points = self.projection.plan_ahead if self.projection and not self.has_ended else ()
        return [(time_ms, micros) for time_ms, micros in points if time_ms > self.clock_ms]

    @property
    def next_day_micros(self) -> int | None:
        """What it is planned to spend in the next 24 hours."""
        if not (plan := self.projection) or not self.plan_ahead:
            return None
        return max(
            planned_a_day_on(plan.clock_ms, plan.planned_micros, plan.plan_ahead) - self.used_micros, 0
        )

    @property
    def forecast_impressions(self) -> int | None:
        """How much of its goal it is expected to deliver in all."""
        if (goal := self.campaign.goal) is None:
            return None
        if self.has_ended or self.delivered >= goal:
            return self.delivered
        forecast = self.projection.forecast_impressions if self.projection else None
        return None if forecast is None else min(max(forecast, self.delivered), goal)

    @property
    def shortfall_impressions(self) -> int | None:
        goal, forecast = self.campaign.goal, self.forecast_impressions
        return None if goal is None or forecast is None else max(0, goal - forecast)

    @property
    def is_goal_at_risk(self) -> bool:
        is_short = (self.shortfall_impressions or 0) > GOAL_TOLERANCE * (self.campaign.goal or 0)
        return is_short and not self.has_ended

    @property
    def rivals(self) -> tuple[str, ...]:
        return self.projection.rivals if self.projection else ()

    @cached_property
    def state(self) -> State:
        if self.has_ended:
            return State.ENDED
        if self.is_orphan or any(each.campaign.status == "paused" for each in self.lineage):
            return State.PAUSED
        if self.clock_ms < self.start_ms and not self.wins:
            return State.SCHEDULED if self.clock_ms else State.WAITING
        if self.campaign.house:
            return State.HOUSE
        used_up = {limit.kind for limit in self.limits if limit.is_used_up}
        if Reason.GOAL in used_up:
            return State.GOAL_MET
        if Reason.BUDGET in used_up:
            return State.OUT_OF_BUDGET
        if self.planned_micros is None and self.planned_impressions is None:
            return State.CAPPED if used_up else State.SERVING
        if self.campaign.pacing == "asap":
            return State.ASAP
        if (ratio := self.pacing_ratio) is None or abs(ratio - 1) <= PACE_TOLERANCE:
            return State.ON_PACE
        return State.AHEAD if ratio > 1 else State.BEHIND

    def as_json(self) -> dict[str, Any]:
        return {
            "id": self.campaign.id,
            "parent": self.campaign.parent,
            "state": self.state.value,
            "budget_micros": self.campaign.budget_micros,
            "spend_micros": self.spend_micros,
            "own_spend_micros": self.own.spend_micros,
            "held_micros": self.held_micros,
            "late_micros": self.late_micros,
            "today_micros": self.today_micros,
            "month_micros": self.month_micros,
            "value_micros": self.value_micros,
            "planned_spend_micros": self.planned_micros,
            "forecast_spend_micros": self.forecast_micros,
            "plan_ahead": [{"time": time_ms, "spend_micros": micros} for time_ms, micros in self.plan_ahead],
            "pacing_ratio": self.pacing_ratio,
            "price": self.price,
            "wins": self.wins,
            "delivered": self.delivered,
            "goal": self.campaign.goal,
            "planned_impressions": self.planned_impressions,
            "forecast_impressions": self.forecast_impressions,
            "goal_at_risk": self.is_goal_at_risk,
            "rivals": list(self.rivals),
            "bids": {fate.name.lower(): count for fate, count in self.bids.items()},
        }


def statuses_of(
    campaigns: Iterable[Campaign], statements: Sequence[Statement], projections: Mapping[str, Projection]
) -> list[CampaignStatus]:
    """Add up the shards' statements for each campaign. Sums are Python integers, and cannot overflow."""
    clock_ms = max((statement.clock_ms for statement in statements), default=0)
    by_id = {each.id: CampaignStatus(each, clock_ms, projections.get(each.id)) for each in campaigns}
    by_key = {campaign_key(campaign_id): status for campaign_id, status in by_id.items()}
    keys = np.fromiter(by_key, np.int64)
    for statement in statements:
        wanted = np.flatnonzero(np.isin(statement.lines["key"], keys))
        columns = (statement.lines[name][wanted].tolist() for name in _Line._fields)
        for line in map(_Line._make, zip(*columns, strict=True)):
            _add(by_key[line.key], line)
    for status in by_id.values():
        status.parents = _parents_of(status.campaign, by_id)
        for parent in status.parents:
            parent.below.append(status)
    return list(by_id.values())


class _Line(NamedTuple):
    """The fields of statement.LINE that a status needs."""

    key: int
    spend_micros: int
    held_micros: int
    late: list[int]
    value: list[int]
    wins: int
    below_spend_micros: int
    below_held_micros: int
    below_late: list[int]
    below_value: list[int]
    below_wins: int
    counted_late_micros: int
    delivered: int
    funnel: list[int]
    days: list[int]
    day_micros: list[int]
    months: list[int]
    month_micros: list[int]


def _add(status: CampaignStatus, line: _Line) -> None:
    own, late_micros, value_micros = status.own, read_unbounded(line.late), read_unbounded(line.value)
    own.spend_micros += line.spend_micros
    own.held_micros += line.held_micros
    own.late_micros += late_micros
    own.value_micros += value_micros
    own.wins += line.wins
    for fate in BID_FATES:
        own.bids[fate] += line.funnel[fate]
    status.spend_micros += line.spend_micros + line.below_spend_micros
    status.held_micros += line.held_micros + line.below_held_micros
    status.late_micros += late_micros + read_unbounded(line.below_late)
    status.value_micros += value_micros + read_unbounded(line.below_value)
    status.wins += line.wins + line.below_wins
    status.counted_late_micros += line.counted_late_micros
    status.delivered += line.delivered
    if (today := status.campaign.local_day(status.clock_ms)) in line.days:
        status.today_micros += line.day_micros[line.days.index(today)]
    if (month := _month_of(today)) in line.months:
        status.month_micros += line.month_micros[line.months.index(month)]


def _parents_of(campaign: Campaign, by_id: Mapping[str, CampaignStatus]) -> list[CampaignStatus]:
    """As the roster finds them: there are none if one is missing or a house campaign, or there is a cycle."""
    parents: list[CampaignStatus] = []
    while campaign.parent is not None:
        parent = by_id.get(campaign.parent)
        if parent is None or parent.campaign.house or len(parents) + 1 == MAX_LEVELS:
            return []
        parents.append(parent)
        campaign = parent.campaign
    return parents
