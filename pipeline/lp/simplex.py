"""The exact finish: PuLP and CBC settle the near-ties that the smooth solve leaves split."""

from collections import defaultdict

import numpy as np
import pulp

from pipeline.lp.cbc import run_cbc
from pipeline.lp.certificate import NO_BID, Margins
from pipeline.lp.program import COUNT, MONEY, Allocation, Program
from pipeline.lp.smooth import Stage

# PuLP spends tens of microseconds on a column, and the planner solves every second or so.
BASE_COLUMNS = 1_000
COLUMNS_PER_ROW = 4
MAX_COLUMNS = 3_000
CLEAR_SHARE = 0.98  # a bid with a larger share of its impression is its clear winner
NEGLIGIBLE_SHARE = 1e-3  # a smaller share of both an impression and a row's limit is ignored
PRICE_BOX = 12.0  # how far CBC may move a price, in temperatures
LARGEST_GAIN = 1e4  # the objective's scale, which leaves small bids well above CBC's tolerances


class WorkingSet:
    """The bids that CBC decides. Other impressions go to their clear winner, or keep their soft shares."""

    def __init__(self, program: Program, stage: Stage) -> None:
        self._program, self._stage = program, stage
        self._box = PRICE_BOX * stage.temperature * stage.unit
        self._room = min(BASE_COLUMNS + COLUMNS_PER_ROW * int(np.count_nonzero(stage.prices)), MAX_COLUMNS)
        impression, bids, share = stage.allocation
        count = len(program.bids.weight)
        largest = 1 - np.bincount(impression, share, count)
        np.maximum.at(largest, impression, share)
        # A sliver of an impression can be all that a small budget buys.
        self._matters = share > NEGLIGIBLE_SHARE * _most_share(program, impression, bids)
        self._matters |= len(bids) <= self._room
        sliver = self._matters & (share < NEGLIGIBLE_SHARE)
        self._clear = (largest > CLEAR_SHARE) & (np.bincount(impression, sliver, count) == 0)
        self.ties = int(np.count_nonzero(self._matters & ~self._clear[impression]))
        self.holds_all_ties = self.ties <= self._room
        self.nearly_holds_all_ties = self.ties <= 3 * self._room
        self._open = np.zeros(count, bool)
        self._priced_in = np.empty(0, np.int64)
        self._open_first(np.lexsort((largest, self._clear)))

    def solve(self, deadline: float) -> tuple[np.ndarray, Allocation] | None:
        """Have CBC decide these bids. Returns all prices and the whole allocation, or None if it failed.

        Rows are elastic: more can be bought at the top of a box round the smooth price, and what is spare
        sold at its bottom. So the LP is always feasible, and a row with too few bids here gets no wild price.
        """
        program, bids, fixed = self._program, self._columns(), self._fixed()
        if len(bids) == 0:
            return self._stage.prices, fixed
        impression, weight = program.bids.first.searchsorted(bids, "right") - 1, program.bids.weight
        left = program.limit - program.by_row(
            program.metered(fixed.bids, fixed.share * weight[fixed.impression])
        )
        # Each column is scaled to what its bid could take, and each row to its largest entry.
        most = _most_share(program, impression, bids)
        amount = most * weight[impression]
        gain = amount * program.bids.value[bids]
        money = (amount * program.bids.scale[bids]).max() / LARGEST_GAIN

        model = pulp.LpProblem("allocation", pulp.LpMinimize)
        # The rows keep each column at 1 or less. A bound of 2 never binds, and so takes none of their duals.
        columns = [model.add_variable(f"x{k}", 0, 2) for k in range(len(bids))]
        # We minimise the negated gain, as only then do solvers and versions of PuLP agree on a dual's sign.
        objective = list(zip(columns, (-gain / money).tolist(), strict=True))
        by_impression, by_meter, by_row = defaultdict(list), defaultdict(list), defaultdict(list)
        entries = (impression, most, program.bids.campaign[bids], amount * program.bids.cost[bids], amount)
        for column, j, share, campaign, spend, wins in zip(
            columns, *(each.tolist() for each in entries), strict=True
        ):
            by_impression[j].append((column, share))
            by_meter[2 * campaign + COUNT].append((column, wins))
            if spend > 0:
                by_meter[2 * campaign + MONEY].append((column, spend))
        is_used = np.isin(program.meter, list(by_meter))
        for row, meter in zip(program.row[is_used].tolist(), program.meter[is_used].tolist(), strict=True):
            by_row[row] += by_meter[meter]
        for j, terms in by_impression.items():
            model += pulp.LpConstraint(terms, pulp.LpConstraintLE, f"impression{j}", 1)

        scales = {row: max(size for _, size in terms) for row, terms in by_row.items()}
        prices = self._stage.prices.copy()
        low, high = np.maximum(prices - self._box, program.lowest), prices + self._box
        for row, scale in scales.items():
            bought, sold = model.add_variable(f"bought{row}", 0), model.add_variable(f"sold{row}", 0)
            objective += [(bought, high[row] * scale / money), (sold, -low[row] * scale / money)]
            terms = [(column, size / scale) for column, size in by_row[row]] + [(bought, -1), (sold, 1)]
            model += pulp.LpConstraint(terms, pulp.LpConstraintEQ, f"row{row}", left[row] / scale)
        model.setObjective(pulp.LpAffineExpression(objective))

        answer = run_cbc(model, deadline)
        if answer is None:
            return None
        values, duals = answer
        for row, scale in scales.items():
            prices[row] = -duals[f"row{row}"] * money / scale
        shares = most * np.array([values[column.name] for column in columns])
        if not (np.isfinite(prices).all() and np.isfinite(shares).all()):
            return None
        decided = Allocation(impression, bids, np.clip(shares, 0, 1))
        allocation = Allocation._make(map(np.concatenate, zip(fixed, decided, strict=True)))
        return np.clip(prices, low, high) + 0.0, allocation

    def grow(self, margins: Margins, allocation: Allocation) -> None:
        """Add the impressions and bids that CBC's prices show to be most wrongly decided."""
        program, (impression, bids, share) = self._program, allocation
        offered, tariffs = program.bids, margins.tariffs.reshape(-1, 2)[program.bids.campaign[bids]]
        margin = offered.value[bids] - offered.cost[bids] * tariffs[:, MONEY] - tariffs[:, COUNT]
        regret = offered.weight * (
            margins.margin - np.bincount(impression, share * margin, len(offered.weight))
        )
        wrong = np.flatnonzero(regret > 0)
        wrong = wrong[np.argsort(-regret[wrong], kind="stable")]
        self._open_first(wrong)
        winners = margins.winner[wrong[self._open[wrong]]]
        self._priced_in = np.union1d(self._priced_in, winners[winners != NO_BID])
        self._box = self._box * 4

    def _open_first(self, impressions: np.ndarray) -> None:
        """Open as many of `impressions`, in order, as one round has room for."""
        columns = np.bincount(self._stage.allocation.impression, self._matters, len(self._open))
        added = np.where(self._open, 0, columns)[impressions]
        self._open[impressions[added.cumsum() - added < self._room]] = True

    def _columns(self) -> np.ndarray:
        soft = self._stage.allocation
        return np.union1d(soft.bids[self._open[soft.impression] & self._matters], self._priced_in)

    def _fixed(self) -> Allocation:
        impression, bids, share = self._stage.allocation
        if self.holds_all_ties:
            # Rounding to the clear winners shifts spend. CBC can correct that only if it has all the ties.
            share = np.where(self._clear[impression], share.round(), share)
        kept = ~self._open[impression] & (share > 0)
        return Allocation(impression[kept], bids[kept], share[kept])


def _most_share(program: Program, impression: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """The largest share of its impression that each bid could win, if no other bid used its rows."""
    weight, campaign = program.bids.weight[impression], program.bids.campaign[bids]
    room = program.least_of_rows(program.limit, np.inf)
    spend = np.maximum(weight * program.bids.cost[bids] / room[:, MONEY][campaign], 1)
    return np.minimum(1 / spend, room[:, COUNT][campaign] / weight)
