"""Proof of how good a solve is: a feasible value below the optimum, and a dual bound above it.

Both are computed here from the program itself, so no fault in a solver can make them wrong.
"""

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.lp.program import NO_GROUP, Allocation, Program

NO_BID = -1
ROUNDING = 1e-12  # bounds closer than this share are equal


class Margins:
    """At given prices: each impression's best bid, its margin (value less charges), and the dual bound."""

    def __init__(self, program: Program, prices: np.ndarray) -> None:
        self.prices = prices
        self.winner = np.empty(len(program.weight), np.int64)
        self.margin = np.empty(len(program.weight))
        _find_winners(program, prices, self.winner, self.margin)
        self.bound = float((program.limit * prices).sum() + (program.weight * self.margin).sum())


class Certificate:
    """The best prices and the best feasible allocation offered so far."""

    def __init__(self, program: Program, prices: np.ndarray) -> None:
        self._program = program
        margins = Margins(program, prices)
        self.prices, self.bound = prices, margins.bound
        self.value, self.use = 0.0, np.zeros(len(prices))
        won = np.flatnonzero(margins.winner != NO_BID)
        self.offer_allocation(Allocation(won, margins.winner[won], np.ones(len(won))))

    @property
    def gap(self) -> float:
        return self.gap_at(self.bound)

    def gap_at(self, bound: float) -> float:
        return max(0.0, 1 - self.value / bound) if bound > 0 else 0.0

    def offer_prices(self, margins: Margins, slack: float = ROUNDING) -> None:
        """Keep these prices unless their bound is worse by more than the share `slack`."""
        if margins.bound <= self.bound * (1 + slack):
            self.prices, self.bound = margins.prices, margins.bound

    def offer_allocation(self, allocation: Allocation) -> None:
        """Shrink non-negative shares until they break no constraint, and keep them if they earn more."""
        program = self._program
        impression, bids, share = allocation
        sold = np.bincount(impression, share, len(program.weight))
        amount = share * (program.weight / np.maximum(sold, 1))[impression]
        # The last entry is for NO_GROUP.
        fits = np.append(program.limit / np.maximum(program.use(bids, amount), program.limit), 1.0)
        fits_budget = np.where(program.cost[bids] > 0, fits[program.campaign[bids]], 1.0)
        amount *= np.minimum(fits_budget, fits[program.groups_of(bids)])
        value = float((amount * program.value[bids]).sum())
        if value > self.value:
            self.value, self.use = value, np.minimum(program.use(bids, amount), program.limit)


@kernel
def _find_winners(program: Program, prices: np.ndarray, winner: np.ndarray, margin: np.ndarray) -> None:
    first, campaign, group = program.first, program.campaign, program.group
    for j in range(len(winner)):
        best, most = NO_BID, 0.0
        for b in range(first[j], first[j + 1]):
            earned = program.value[b] - program.cost[b] * prices[campaign[b]]
            if len(group) > 0 and group[b] != NO_GROUP:
                earned -= prices[group[b]]
            if earned > most:
                best, most = b, earned
        winner[j], margin[j] = best, most
