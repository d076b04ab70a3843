"""The LP over the slices of the horizon, which may be solved several times with different limits."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline import lp
from pipeline.lp.program import COUNT, MONEY, Rows, joined
from pipeline.planning.capping import NO_GROUP
from pipeline.planning.coming_bids import ComingBids
from pipeline.planning.lineage import Lineage
from pipeline.planning.rows import Limit, Parts, rows_of

GAP = 1e-3  # far below the error of the sample
EXACT_BIDS = 50  # CBC decides about so many bids, and a few more for each row


class Solved(NamedTuple):
    """The arrays end in [slice, campaign]. The stand-ins are one more slice, which `use` leaves out."""

    solution: lp.Solution
    prices: np.ndarray  # for each limit
    soft_prices: np.ndarray
    use: np.ndarray  # for each unit, with those below it
    soft_use: np.ndarray


class SlicedLp:
    def __init__(
        self,
        coming: ComingBids,
        weight: np.ndarray,
        lineage: Lineage,
        stand_in_budgets: np.ndarray,
        groups: tuple[np.ndarray, np.ndarray] | None,
        time_limit_s: float | None,
    ) -> None:
        """`stand_in_budgets` is by [slice, campaign], and `groups` is as capping.quantile_groups gives it."""
        self._lineage, self._shape = lineage, stand_in_budgets.shape
        self._deadline = None if time_limit_s is None else time.monotonic() + time_limit_s
        slices, campaigns = self._shape
        if groups is None:
            is_used = np.bincount(coming.cell, minlength=(slices + 1) * campaigns) > 0
            self.cells, part = np.flatnonzero(is_used), (is_used.cumsum(dtype=np.int32) - 1)[coming.cell]
            group, limit = np.full(len(self.cells), NO_GROUP), np.empty(0)
        else:
            limit, kinds = groups[1], len(groups[1]) + 1
            keys, part = np.unique(coming.cell * np.int64(kinds) + groups[0] - NO_GROUP, return_inverse=True)
            self.cells, group = keys // kinds, keys % kinds + NO_GROUP
        grouped = np.flatnonzero(group != NO_GROUP)
        self._groups = Rows(limit, np.full(len(limit), COUNT), np.zeros(len(limit)), group[grouped], grouped)
        number, self._bidder = np.divmod(self.cells, campaigns)
        self._stands_in = stands_in = number == slices
        self.parts = Parts(number * ~stands_in, self._bidder * ~stands_in)
        budget = np.where(stands_in, stand_in_budgets.sum(axis=0)[self._bidder], np.inf)
        self.problem = lp.Problem(coming.first, part, coming.value, coming.cost, budget, weight)
        self.weight, self.seconds = weight, 0.0

    def solve(self, limits: Sequence[Limit], start: np.ndarray, *, roughly: bool = False) -> Solved:
        """`start` has prices as those of Solved, or with one slice that stands for all."""
        tables, numbers = zip(*(rows_of(limit, self.parts, self._lineage) for limit in limits), strict=True)
        problem = self.problem._replace(rows=joined(*tables, self._groups))
        before = len(problem.budget) + np.cumsum([0, *(len(table.limit) for table in tables[:-1])])
        # The row of each [limit, slice, campaign]. The stand-ins' budgets go with the limit of that kind.
        row = np.full((len(limits), self._shape[0] + 1, self._shape[1]), -1)
        row[:, :-1] = np.where(np.stack(numbers) >= 0, np.stack(numbers) + before[:, None, None], -1)
        row[[limit.unit for limit in limits].index(MONEY), -1, self._bidder[self._stands_in]] = (
            np.flatnonzero(self._stands_in)
        )
        prices = np.zeros(len(problem.budget) + len(problem.rows.limit) + 1)
        prices[row] = start
        time_limit_s = None if self._deadline is None else max(self._deadline - time.monotonic(), 0)
        solution = lp.solve(
            problem,
            start=prices[:-1],
            time_limit_s=time_limit_s,
            gap=GAP,
            exact_bids=0 if roughly else EXACT_BIDS,
        )
        self.seconds += solution.seconds
        use, soft_use = (
            self._lineage.with_below(np.stack(list(map(self.by_cell, by_unit))))
            for by_unit in ((solution.spend, solution.wins), solution.soft_use)
        )
        exact, soft = (np.append(each, 0)[row] for each in (solution.prices, solution.soft_prices))
        return Solved(solution, exact, soft, use, soft_use)

    def by_cell(self, by_part: np.ndarray) -> np.ndarray:
        """Sums for each [slice, campaign], without the stand-ins."""
        slices, campaigns = self._shape
        return (
            np.bincount(self.cells, by_part, (slices + 1) * campaigns)
            .reshape(-1, campaigns)[:-1]
            .astype(float)
        )

    def tariffs(self, prices: np.ndarray) -> np.ndarray:
        """What each part pays, by unit, at the `prices` of each [unit, slice, campaign]."""
        paid = self._lineage.above(prices, 0).sum(axis=2)
        paid[:, -1] = prices[:, -1]
        return np.ascontiguousarray(paid.reshape(2, -1)[:, self.cells])
