"""The few bids that can have a share of their impression while prices stay near some point."""

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.planning.program import NO_GROUP, Program


class Shortlist:
    """A program with the same soft dual as the whole, for prices from `lowest` to `highest`.

    `reach` is, for each row, the share of its value by which a bid may trail and still have a share.
    """

    def __init__(self, program: Program, lowest: np.ndarray, highest: np.ndarray, reach: np.ndarray) -> None:
        self._lowest, self._highest, self._reach = lowest, highest, reach
        first, bids = np.zeros_like(program.first), np.empty(len(program.value), np.int64)
        _find_contenders(program, lowest, highest, reach, first, bids)
        self.bids = bids = bids[: first[-1]]  # their places in the whole
        self.program = program._replace(
            first=first,
            campaign=program.campaign[bids],
            group=program.group[bids] if len(program.group) else program.group,
            value=program.value[bids],
            cost=program.cost[bids],
        )

    def covers(self, prices: np.ndarray, reach: np.ndarray) -> bool:
        return bool(((self._lowest <= prices) & (prices <= self._highest) & (reach <= self._reach)).all())


@kernel
def _find_contenders(
    program: Program,
    lowest: np.ndarray,
    highest: np.ndarray,
    reach: np.ndarray,
    kept_first: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Keep each bid that at its best comes within reach of the winner at its worst."""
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
            best, far = value[b] - cost[b] * lowest[c], reach[c]
            if grouped and group[b] != NO_GROUP:
                best, far = best - lowest[group[b]], max(far, reach[group[b]])
            if best + far * value[b] >= level:
                kept[at] = b
                at += 1
        kept_first[j + 1] = at
