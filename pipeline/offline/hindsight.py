"""The allocation LP of a whole stream against whole budgets: what no online rule can beat.

Frequency caps and daily caps are left out. That can only raise the optimum, so the bound still holds.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pipeline import lp
from pipeline.engine.batch import Batch
from pipeline.engine.campaign import Campaign
from pipeline.engine.compiling import kernel
from pipeline.engine.limits import LimitKind
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Listing, Roster, RosterView
from pipeline.engine.timetable import OPEN, serving_at


class Hindsight(NamedTuple):
    """A stream's LP. Campaigns are numbered in the order given, and impressions with no bids are kept."""

    problem: lp.Problem
    shut_out_prices: np.ndarray  # for a campaign with no budget, the least price at which no bid wins

    def solve(self, *, time_limit_s: float | None = None, gap: float = 1e-4) -> lp.Solution:
        solution = lp.solve(self.problem, time_limit_s=time_limit_s, gap=gap)
        return solution._replace(prices=np.maximum(solution.prices, self.shut_out_prices))

    def of_sample(self, kept: np.ndarray) -> "Hindsight":
        """The LP of only the impressions that `kept` marks, with their share of each budget."""
        budget = self.problem.budget * kept.sum() / max(len(kept), 1)
        return self._replace(problem=self.problem._replace(budget=budget, weight=kept.astype(float)))


def hindsight_of(campaigns: Sequence[Campaign], batches: Iterable[Batch]) -> Hindsight:
    """Build the LP without the bids that could never win. Repeated ids are not looked for."""
    roster = Roster(map(Listing, campaigns))
    gates, shut_out_prices = np.zeros((len(roster.terms), 3), np.int64), np.zeros(len(roster.terms))
    budgets = roster.amounts(LimitKind.BUDGET)
    counts, campaign = [np.zeros(1, np.int64)], [np.empty(0, np.int32)]
    value, cost = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for batch in batches:
        indexes, kept = roster.indexes_of(batch.keys), np.empty(len(batch.campaign), bool)
        _mark_open(roster.view, budgets, batch, indexes, gates, shut_out_prices, kept)
        counts.append(np.diff(np.append(0, kept.cumsum())[batch.first]))
        campaign.append((indexes - 1).astype(np.int32)[batch.campaign[kept]])
        value.append(batch.value[kept])
        cost.append(batch.cost[kept])
    # The solver ignores a campaign with no budget, yet its free bids can win. So give it one micro.
    budget = np.maximum(budgets[1:], 1)
    problem = lp.Problem(_drain(counts).cumsum(), _drain(campaign), _drain(value), _drain(cost), budget)
    return Hindsight(problem, shut_out_prices[1:])


def _drain(parts: list[np.ndarray]) -> np.ndarray:
    """Join the parts and let go of them, so that only one column is in memory twice."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole


@kernel
def _mark_open(
    roster: RosterView,
    budgets: np.ndarray,
    batch: Batch,
    indexes: np.ndarray,
    gates: np.ndarray,
    shut_out_prices: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Mark the bids that could win. `gates` caches each campaign's last (gate, from_ms, until_ms)."""
    terms, calendar = roster.terms, roster.calendar
    for j in range(len(batch.impressions)):
        time_ms = batch.impressions[j].time_ms
        for b in range(batch.first[j], batch.first[j + 1]):
            index = indexes[batch.campaign[b]]
            if not gates[index, 1] <= time_ms < gates[index, 2]:
                gates[index, 0], gates[index, 1], gates[index, 2] = serving_at(
                    terms[index], calendar, time_ms
                )[:3]
            kept[b] = index != UNKNOWN_CAMPAIGN and gates[index, 0] == OPEN and not terms[index].house
            if kept[b] and budgets[index] == 0 and batch.cost[b] > 0:
                shut_out_prices[index] = max(shut_out_prices[index], batch.value[b] / batch.cost[b])
                kept[b] = False
