"""What a plan says of each campaign to people: its price, where it should be, and where it will end."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import MAX_BUDGET_MICROS, MINUTE_MS
from pipeline.engine.roster import Roster
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.paces import PlanInputs
from pipeline.planning.pricing import Estimate

LONGEST_INTERVAL_MS = 15 * MINUTE_MS  # between two plans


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

    def planned_by(self, time_ms: int) -> int:
        elapsed_ms = min(max(time_ms - self.clock_ms, 0), 2 * LONGEST_INTERVAL_MS)
        return self.planned_micros + round(self.planned_micros_per_s * elapsed_ms / 1000)


def projections_of(
    roster: Roster, inputs: PlanInputs, found: Estimate, prices: np.ndarray, reach: np.ndarray
) -> dict[str, Projection]:
    """`prices` and `reach` are by [unit, campaign]. The second is the last known `Estimate.reach`."""
    horizons, flight = inputs.horizons, inputs.horizons.flight
    used = np.stack([flight["used"], horizons.pacing["used"][COUNT]])
    # With no bids in the sample, a campaign is expected to go on as it has gone, or as booked if it is new.
    reach = np.where(
        np.isnan(reach), np.where(flight["past"] > 0, used / (flight["past"] + 1), np.inf), reach
    )
    coming = np.minimum(horizons.usable, reach * np.maximum(flight["future"], 1e-300))
    expected = np.minimum(used + np.where(np.isfinite(coming), coming, 0), MAX_BUDGET_MICROS)
    planned = np.where(np.isfinite(horizons.planned), horizons.planned, used)
    money = horizons.pacing[MONEY]
    even = np.where(np.isfinite(money["left"]), money["used"] + money["left"], 0)
    even *= horizons.haste[MONEY] * horizons.is_open / np.maximum(money["past"] + money["future"], 1e-9)
    per_s = even * inputs.impressions_before_next_plan * 1000 / inputs.interval_ms
    # A shard's own price can be any size while it holds a campaign back, and a goal's can lift its money's.
    best = np.where(found.bids > 0, found.best_value_per_cost, found.best_value_per_cost.max())
    best += np.maximum(-inputs.lineage.above(prices[COUNT], 0).sum(axis=0), 0) / (found.mean_use[MONEY] + 1)

    figures = np.column_stack([np.minimum(prices[MONEY], best), per_s, -prices[COUNT], *planned, *expected])
    projections = {}
    for index, (price, rate, bonus, *amounts) in enumerate(figures[1:].tolist(), 1):
        campaign = roster.listings[index].campaign
        planned_micros, planned_count, micros, count = map(round, amounts)
        projection = Projection(price, planned_micros, micros, inputs.now_ms, rate)
        if campaign.goal is not None:
            projection = projection._replace(
                planned_impressions=planned_count,
                forecast_impressions=count,
                bonus_micros=bonus + 0.0,
                rivals=tuple(roster.listings[rival].campaign.id for rival in found.rivals.get(index, ())),
            )
        projections[campaign.id] = projection
    return projections
