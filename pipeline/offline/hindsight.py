"""The allocation LP of a whole stream against whole limits: what no online rule can beat.

It has rows for budgets and monthly caps at every level, and for goals, which it meets as far as they can be
met, in order of priority. A bid's value is what it earns above its impression's floor. Frequency caps, daily
caps and exclusion keys are left out. That can only raise the optimum, so the bound still holds.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pipeline import lp
from pipeline.engine.batch import Batch
from pipeline.engine.bounds import MAX_LEVELS
from pipeline.engine.campaign import Campaign
from pipeline.engine.compiling import kernel
from pipeline.engine.limits import LimitKind
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Listing, Roster, RosterView
from pipeline.engine.timetable import FOREVER_MS, OPEN, month_of, serving_at
from pipeline.lp.program import COUNT, MONEY, Rows, joined
from pipeline.planning.goals import penalties_of
from pipeline.planning.lineage import Lineage

# The LP's campaigns are parts: the bids of one campaign that count in the same capped months. A part's key
# packs the campaign's index, and then a month for it and for each parent, or 0 for one with no monthly cap.
_INDEX_BITS, _MONTH_BITS, _CLOSED = 17, 15, -1


class Optimum(NamedTuple):
    """A solution. The arrays are by campaign, and a parent's spend and wins include those below it."""

    prices: np.ndarray  # of its own money. Under a monthly cap it is the mean over the months
    bonus_micros: np.ndarray  # what its goal adds to the score of each bid
    spend: np.ndarray
    wins: np.ndarray
    value: float
    bound: float
    gap: float
    seconds: float


class Hindsight(NamedTuple):
    """A stream's LP. Impressions with no bids are kept."""

    problem: lp.Problem
    lineage: Lineage
    part_owners: np.ndarray  # the index of the campaign whose bids each part holds
    row_owners: np.ndarray
    shut_out_prices: np.ndarray  # by index: with no money, the least price at which no bid wins

    def solve(self, *, time_limit_s: float | None = None, gap: float = 1e-4) -> Optimum:
        solution, rows = lp.solve(self.problem, time_limit_s=time_limit_s, gap=gap), self.problem.rows
        size, row_prices = len(self.shut_out_prices), solution.prices[len(self.problem.budget) :]
        spend, wins = (
            self.lineage.with_below(np.bincount(self.part_owners, each, size))
            for each in (solution.spend, solution.wins)
        )
        row_spend = np.bincount(rows.row, solution.spend[rows.member], len(rows.limit))
        share = np.where(row_spend > 0, row_spend / np.maximum(spend[self.row_owners], 1e-300), 1)
        prices = np.bincount(self.row_owners, row_prices * share * (rows.unit == MONEY), size)
        return Optimum(
            prices=np.maximum(prices, self.shut_out_prices)[1:],
            bonus_micros=0.0 - np.bincount(self.row_owners, row_prices * (rows.unit == COUNT), size)[1:],
            spend=spend[1:],
            wins=wins[1:],
            value=solution.value,
            bound=solution.bound,
            gap=solution.gap,
            seconds=solution.seconds,
        )

    def of_sample(self, kept: np.ndarray) -> "Hindsight":
        """The LP of only the impressions that `kept` marks, with their share of each limit."""
        rows = self.problem.rows._replace(limit=self.problem.rows.limit * kept.sum() / max(len(kept), 1))
        return self._replace(problem=self.problem._replace(rows=rows, weight=kept.astype(float)))


def hindsight_of(campaigns: Sequence[Campaign], batches: Iterable[Batch]) -> Hindsight:
    """Build the LP without the bids that could never win. Repeated ids are not looked for."""
    roster = Roster(map(Listing, campaigns))
    lineage, size = Lineage(roster.terms), len(roster.terms)
    budgets, monthly_caps = roster.amounts(LimitKind.BUDGET), roster.amounts(LimitKind.MONTHLY_CAP)
    is_broke = lineage.above(np.minimum(budgets, monthly_caps) == 0, False).any(axis=0)
    spans, shut_out_prices = np.zeros((size, 3), np.int64), np.zeros(size)
    parts = {index: index for index in range(size)}  # by key
    counts, part = [np.zeros(1, np.int64)], [np.empty(0, np.int32)]
    value, cost = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for batch in batches:
        indexes, keys = roster.indexes_of(batch.keys), np.empty(len(batch.campaign), np.int64)
        _find_parts(roster.view, np.isfinite(monthly_caps), batch, indexes, spans, keys)
        net = batch.value - batch.impressions["floor_micros"].repeat(np.diff(batch.first))
        unpaid = np.flatnonzero(is_broke[indexes][batch.campaign] & (batch.cost > 0) & (keys != _CLOSED))
        np.maximum.at(shut_out_prices, indexes[batch.campaign[unpaid]], net[unpaid] / batch.cost[unpaid])
        keys[unpaid] = _CLOSED
        monthly, which = np.unique(keys[keys >= size], return_inverse=True)
        keys[keys >= size] = np.array([parts.setdefault(key, len(parts)) for key in monthly.tolist()], int)[
            which
        ]
        kept = keys != _CLOSED
        counts.append(np.diff(np.append(0, kept.cumsum())[batch.first]))
        part.append(keys[kept].astype(np.int32))
        value.append(net[kept])
        cost.append(batch.cost[kept])
    problem = lp.Problem(
        _drain(counts).cumsum(), _drain(part), _drain(value), _drain(cost), np.full(len(parts), np.inf)
    )
    keys = np.array(list(parts))
    rows, row_owners = _rows(roster, lineage, keys, penalties_of(roster.terms, problem.value))
    return Hindsight(
        problem._replace(rows=rows), lineage, keys % (1 << _INDEX_BITS), row_owners, shut_out_prices
    )


def _rows(
    roster: Roster, lineage: Lineage, keys: np.ndarray, penalties: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """The rows that bind the parts with these keys, and the index of each row's owner."""
    payers = lineage.levels[:, keys % (1 << _INDEX_BITS)]
    months = keys >> _INDEX_BITS + _MONTH_BITS * np.arange(len(payers))[:, None] & (1 << _MONTH_BITS) - 1
    tables, owners = [], []
    for kind, unit, periods in (
        (LimitKind.BUDGET, MONEY, 0),
        (LimitKind.MONTHLY_CAP, MONEY, months),
        (LimitKind.GOAL, COUNT, 0),
    ):
        amounts = roster.amounts(kind)
        applies = np.isfinite(amounts[payers])
        distinct, row = np.unique((periods << _INDEX_BITS | payers)[applies], return_inverse=True)
        owners.append(owner := distinct % (1 << _INDEX_BITS))
        # The solver ignores a campaign with no money, yet its free bids can win. So give it one micro.
        limit = np.maximum(amounts[owner], unit == MONEY)
        penalty = penalties[owner] * (unit == COUNT)
        tables.append(Rows(limit, np.full(len(owner), unit), penalty, row, member=np.nonzero(applies)[1]))
    return joined(*tables), np.concatenate(owners)


def _drain(parts: list[np.ndarray]) -> np.ndarray:
    """Join the parts and let go of them, so that only one column is in memory twice."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole


@kernel
def _note_span(
    roster: RosterView, is_monthly: np.ndarray, index: int, time_ms: int, span: np.ndarray
) -> None:
    """Write the key of a campaign's part at a time, and then the span of time for which that holds."""
    key, from_ms, until_ms, payer = index, 0, FOREVER_MS, index
    is_open = index != UNKNOWN_CAMPAIGN and not roster.terms[index].house
    for level in range(MAX_LEVELS):
        if payer:
            serving = serving_at(roster.terms[payer], roster.calendar, time_ms)
            from_ms, until_ms = max(from_ms, serving.from_ms), min(until_ms, serving.until_ms)
            is_open &= serving.gate == OPEN
            key |= is_monthly[payer] * month_of(serving.day) << _INDEX_BITS + _MONTH_BITS * level
            payer = roster.terms[payer].parent
    span[0], span[1], span[2] = key if is_open else _CLOSED, from_ms, until_ms


@kernel
def _find_parts(
    roster: RosterView,
    is_monthly: np.ndarray,
    batch: Batch,
    indexes: np.ndarray,
    spans: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Find the key of each bid's part. `spans` caches each campaign's last."""
    for j in range(len(batch.impressions)):
        time_ms = batch.impressions[j].time_ms
        for b in range(batch.first[j], batch.first[j + 1]):
            index = indexes[batch.campaign[b]]
            if not spans[index, 1] <= time_ms < spans[index, 2]:
                _note_span(roster, is_monthly, index, time_ms, spans[index])
            keys[b] = spans[index, 0]
