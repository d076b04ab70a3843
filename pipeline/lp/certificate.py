"""Proof of how good a solve is: a feasible value below the optimum, and a dual bound above it.

Both are computed here from the program itself, so no fault in a solver can make them wrong.
"""

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.lp.program import COUNT, MONEY, Allocation, Bids, Program

NO_BID = -1
ROUNDING = 1e-12  # bounds closer than this share are equal


class Margins:
    """At given prices: each impression's best bid, its margin (value less charges), and the dual bound."""

    def __init__(self, program: Program, prices: np.ndarray) -> None:
        weight = program.bids.weight
        self.prices, self.tariffs = prices, program.tariffs(prices)
        self.winner, self.margin = np.empty(len(weight), np.int64), np.empty(len(weight))
        _find_winners(program.bids, self.tariffs, self.winner, self.margin)
        self.bound = float((program.limit * prices).sum() + (weight * self.margin).sum())


class Certificate:
    """The best prices and the best feasible allocation offered so far.

    The allocation earns `value` and pays `penalties` for goals left short. `bound` is on their difference.
    """

    def __init__(self, program: Program, prices: np.ndarray) -> None:
        self._program = program
        margins = Margins(program, prices)
        self.prices, self.bound = prices, margins.bound
        self.value, self.penalties = 0.0, float(-(program.lowest * program.limit).sum())
        self.metered = np.zeros(2 * program.campaigns)
        won = np.flatnonzero(margins.winner != NO_BID)
        self.offer_allocation(Allocation(won, margins.winner[won], np.ones(len(won))))

    @property
    def gap(self) -> float:
        return self.gap_at(self.bound)

    def gap_at(self, bound: float) -> float:
        size = max(abs(bound + self.penalties), self._program.promised)
        return max(0.0, (bound + self.penalties - self.value) / size) if size > 0 else 0.0

    def offer_prices(self, margins: Margins, slack: float = ROUNDING) -> None:
        """Keep these prices unless their bound is worse by more than the share `slack`."""
        if margins.bound <= self.bound + abs(self.bound) * slack:
            self.prices, self.bound = margins.prices, margins.bound

    def offer_allocation(self, allocation: Allocation) -> None:
        """Shrink non-negative shares until they break no constraint, and keep them if they do better."""
        program, weight = self._program, self._program.bids.weight
        impression, bids, share = allocation
        sold = np.bincount(impression, share, len(weight))
        amount = share * (weight / np.maximum(sold, 1))[impression]
        use = program.by_row(program.metered(bids, amount))
        fits = program.least_of_rows(program.limit / np.maximum(use, program.limit), 1.0)
        campaign, is_free = program.bids.campaign[bids], program.bids.cost[bids] == 0
        amount *= np.minimum(np.maximum(fits[:, MONEY][campaign], is_free), fits[:, COUNT][campaign])
        value, metered = float((amount * program.bids.value[bids]).sum()), program.metered(bids, amount)
        penalties = float(-(program.lowest * np.maximum(program.limit - program.by_row(metered), 0)).sum())
        if value - penalties > self.value - self.penalties:
            self.value, self.penalties, self.metered = value, penalties, metered


@kernel
def _find_winners(bids: Bids, tariffs: np.ndarray, winner: np.ndarray, margin: np.ndarray) -> None:
    for j in range(len(winner)):
        best, most = NO_BID, 0.0
        for b in range(bids.first[j], bids.first[j + 1]):
            meter = 2 * bids.campaign[b]
            earned = bids.value[b] - bids.cost[b] * tariffs[meter + MONEY] - tariffs[meter + COUNT]
            if earned > most:
                best, most = b, earned
        winner[j], margin[j] = best, most
