"""What a plan says of each campaign to people: its price, where it should be, and where it will end."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MAX_BUDGET_MICROS
from pipeline.engine.roster import Roster
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.memory import CarryOver
from pipeline.planning.paces import PlanInputs
from pipeline.planning.periods import LOOK_AHEAD_MS, open_traffic
from pipeline.planning.pricing import Estimate
from pipeline.planning.timing import LONGEST_INTERVAL_MS

# The plan ahead is given at the edges of the slices, and at these shares of the horizon.
_SHOWN_SHARES = np.array([1 / 8, 1 / 4, 1 / 2, 1])


class Projection(NamedTuple):
    """A parent's figures include the campaigns below it. A flight with no end is cut at five weeks."""

    price: float  # of its own money. A bid also pays its parents' prices.
    planned_micros: int  # what should be spent by clock_ms
    forecast_micros: int  # the spend expected by the end of the flight
    clock_ms: int = 0
    planned_micros_per_s: float = 0.0
    # The rest are for a campaign with a goal.
    planned_impressions: int | None = None  # what should be delivered by clock_ms
    forecast_impressions: int | None = None  # what is expected to be delivered by the end of the flight
    bonus_micros: float = 0.0  # what its goal adds to the score of each bid
    rivals: tuple[str, ...] = ()  # the few campaigns that are planned to win most of what it bids for
    # Times to come, each with the spend planned by then. The last is the end of the flight or of the plan.
    plan_ahead: tuple[tuple[int, int], ...] = ()

    def planned_by(self, time_ms: int) -> int:
        elapsed_ms = min(max(time_ms - self.clock_ms, 0), 2 * LONGEST_INTERVAL_MS)
        return self.planned_micros + round(self.planned_micros_per_s * elapsed_ms / 1000)


def planned_a_day_on(clock_ms: float, planned_micros: float, plan_ahead: Sequence[tuple[int, int]]) -> int:
    """The spend that a plan has reached a day after it was made."""
    time_ms = clock_ms + DAY_MS
    for (from_ms, low), (until_ms, high) in pairwise([(clock_ms, planned_micros), *plan_ahead]):
        if time_ms < until_ms:
            return round(low + (high - low) * (time_ms - from_ms) / (until_ms - from_ms))
    return plan_ahead[-1][1]


def projections_of(
    roster: Roster, inputs: PlanInputs, found: Estimate, prices: np.ndarray, carried: CarryOver
) -> dict[str, Projection]:
    """`prices` is by [unit, campaign]."""
    horizons, flight, reach = inputs.horizons, inputs.horizons.flight, carried.reach
    used = np.stack([flight["used"], horizons.pacing["used"][COUNT]])
    # With no bids in the sample, a campaign is expected to go on as it has gone, or as booked if it is new.
    reach = np.where(
        np.isnan(reach), np.where(flight["past"] > 0, used / (flight["past"] + 1), np.inf), reach
    )
    coming = np.minimum(horizons.usable, reach * np.maximum(flight["future"], 1e-300))
    expected = np.minimum(used + np.where(np.isfinite(coming), coming, 0), MAX_BUDGET_MICROS)
    period = horizons.pacing
    whole = np.where(np.isfinite(period["left"]), period["used"] + period["left"], 0)
    even = whole / np.maximum(period["past"] + period["future"], 1e-9)
    planned = np.where(np.isfinite(horizons.planned), horizons.planned, used)
    planned = np.maximum(planned + (1 - carried.tilt) * even * period["future"], 0)
    rate = np.where(inputs.last_paces["until_ms"][MONEY, 0] > 0, found.target_rates[MONEY], np.inf)
    rate = np.where(np.isfinite(rate), rate, even[MONEY] * horizons.haste[MONEY]) * horizons.is_open
    per_s = rate * inputs.impressions_before_next_plan * 1000 / inputs.interval_ms
    times_ms, ahead = _plan_ahead(roster, inputs, found)
    ahead = (used[MONEY] + ahead * (expected - used)[MONEY]).round().astype(np.int64).T.tolist()
    # A shard's own price can be any size while it holds a campaign back, and a goal's can lift its money's.
    best = np.where(found.bids > 0, found.best_value_per_cost, found.best_value_per_cost.max())
    best += np.maximum(-inputs.lineage.above(prices[COUNT], 0).sum(axis=0), 0) / (found.mean_use[MONEY] + 1)

    figures = np.column_stack([np.minimum(prices[MONEY], best), per_s, -prices[COUNT], *planned, *expected])
    projections = {}
    for index, (price, rate, bonus, *amounts) in enumerate(figures[1:].tolist(), 1):
        campaign = roster.listings[index].campaign
        planned_micros, planned_count, micros, count = map(round, amounts)
        until_ms = int(flight["until_ms"][index])
        steps = {min(time_ms, until_ms): total for time_ms, total in zip(times_ms, ahead[index], strict=True)}
        plan = tuple(steps.items()) if horizons.is_alive[index] else ()
        projection = Projection(price, planned_micros, micros, inputs.now_ms, rate, plan_ahead=plan)
        if campaign.goal is not None:
            projection = projection._replace(
                planned_impressions=planned_count,
                forecast_impressions=count,
                bonus_micros=bonus + 0.0,
                rivals=tuple(roster.listings[rival].campaign.id for rival in found.rivals.get(index, ())),
            )
        projections[campaign.id] = projection
    return projections


def _plan_ahead(roster: Roster, inputs: PlanInputs, found: Estimate) -> tuple[list[int], np.ndarray]:
    """Times to come, and for each [time, campaign] the share of its coming spend that is due by then."""
    now_ms, flight = inputs.now_ms, inputs.horizons.flight
    end_ms = min(flight["until_ms"][inputs.horizons.is_alive].max(initial=now_ms + 1), now_ms + LOOK_AHEAD_MS)
    shown_ms = np.minimum(-(-(now_ms + _SHOWN_SHARES * (end_ms - now_ms)) // HOUR_MS) * HOUR_MS, end_ms)
    edges_ms = np.unique(
        np.clip(np.concatenate([[now_ms], shown_ms, found.edges_ms[1:-1]]).astype(np.int64), now_ms, end_ms)
    )
    traffic = open_traffic(roster, inputs.curve, edges_ms)
    number = np.minimum(found.edges_ms.searchsorted(edges_ms[:-1], "right"), len(found.shape)) - 1
    spend = (
        traffic
        * (found.shape / np.maximum(open_traffic(roster, inputs.curve, found.edges_ms), 1e-30) + 1e-60)[
            number
        ]
    )
    inside = traffic.sum(axis=0) / np.maximum(flight["future"], 1e-300)
    return edges_ms[1:].tolist(), spend.cumsum(axis=0) / np.maximum(spend.sum(axis=0), 1e-300) * np.minimum(
        inside, 1
    )
