"""A shortlist of the bids that could share in their impression while prices stay in a narrow range."""

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.lp.program import NO_GROUP, Program


class Shortlist:
    """A smaller program with the same soft dual as the whole, for prices from `lowest` to `highest`.

    `lag` gives, for each row, the share of its value by which a bid may trail the best and still win a part.
    """

    def __init__(self, program: Program, lowest: np.ndarray, highest: np.ndarray, lag: np.ndarray) -> None:
        self._lowest, self._highest, self._lag = lowest, highest, lag
        first, bids = np.zeros_like(program.first), np.empty(len(program.value), np.int64)
        _find_contenders(program, lowest, highest, lag, first, bids)
        self.bids = bids = bids[: first[-1]]  # their indexes in the whole program
        self.program = program._replace(
            first=first,
            campaign=program.campaign[bids],
            group=program.group[bids] if len(program.group) else program.group,
            value=program.value[bids],
            cost=program.cost[bids],
        )

    def covers(self, prices: np.ndarray, lag: np.ndarray) -> bool:
        return bool(((self._lowest <= prices) & (prices <= self._highest) & (lag <= self._lag)).all())


@kernel
def _find_contenders(
    program: Program,
    lowest: np.ndarray,
    highest: np.ndarray,
    lag: np.ndarray,
    kept_first: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Keep each bid that, at the lowest prices, is close enough to the best bid at the highest prices."""
    first, campaign, group = program.first, program.campaign, program.group
    value, cost = program.value, program.cost
    grouped, at = len(group) > 0, 0
    for j in range(len(first) - 1):
        start, end, level = np.uint64(first[j]), np.uint64(first[j + 1]), 0.0
        for b in range(start, end):
            worst = value[b] - cost[b] * highest[np.uint32(campaign[b])]
            if grouped and group[b] != NO_GROUP:
                worst -= highest[group[b]]
            level = max(level, worst)
        for b in range(start, end):
            c = np.uint32(campaign[b])
            best, allowed_lag = value[b] - cost[b] * lowest[c], lag[c]
            if grouped and group[b] != NO_GROUP:
                best, allowed_lag = best - lowest[group[b]], max(allowed_lag, lag[group[b]])
            if best + allowed_lag * value[b] >= level:
                kept[at] = b
                at += 1
        kept_first[j + 1] = at
