"""A shortlist of the bids that could share in their impression while prices stay in a narrow range."""

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.lp.program import COUNT, MONEY, Bids, Program


class Shortlist:
    """Fewer bids, with the same soft dual as the whole program for prices from `lowest` to `highest`.

    `lag` gives, for each campaign, the share of its scale by which a bid may trail the best and win a part.
    """

    def __init__(self, program: Program, lowest: np.ndarray, highest: np.ndarray, lag: np.ndarray) -> None:
        self._lowest, self._highest, self._lag = lowest, highest, lag
        whole = program.bids
        first, kept = np.zeros_like(whole.first), np.empty(len(whole.value), np.int64)
        _find_contenders(whole, program.tariffs(lowest), program.tariffs(highest), lag, first, kept)
        self.indexes = kept = kept[: first[-1]]  # in the whole program
        self.bids = whole._replace(
            first=first,
            campaign=whole.campaign[kept],
            value=whole.value[kept],
            cost=whole.cost[kept],
            scale=whole.scale[kept],
        )

    def covers(self, prices: np.ndarray, lag: np.ndarray) -> bool:
        return bool(((self._lowest <= prices) & (prices <= self._highest)).all() and (lag <= self._lag).all())


@kernel
def _find_contenders(
    bids: Bids,
    lowest: np.ndarray,
    highest: np.ndarray,
    lag: np.ndarray,
    kept_first: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Keep each bid that, at the lowest tariffs, is close enough to the best bid at the highest tariffs."""
    first, campaign, value, cost = bids.first, bids.campaign, bids.value, bids.cost
    at = 0
    for j in range(len(first) - 1):
        start, end, level = np.uint64(first[j]), np.uint64(first[j + 1]), 0.0
        for b in range(start, end):
            c = np.uint32(campaign[b])
            level = max(level, value[b] - cost[b] * highest[2 * c + MONEY] - highest[2 * c + COUNT])
        for b in range(start, end):
            c = np.uint32(campaign[b])
            best = value[b] - cost[b] * lowest[2 * c + MONEY] - lowest[2 * c + COUNT]
            kept[at] = b
            at += best + lag[c] * bids.scale[b] >= level
        kept_first[j + 1] = at
