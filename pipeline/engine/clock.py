"""The stream's clock: event time that only moves forward, and that a few stray times cannot move.

A time a short stride ahead moves the clock at once. One further ahead is only a vote, and each
ordinary time cancels a vote. When the votes reach a quorum, the clock jumps to the earliest of them.
"""

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.limits import HOUR_MS, MINUTE_MS

UNSET = 0
QUORUM = 16
FIRST_QUORUM = 4  # a young stream has little to outvote

CLOCK = np.dtype(
    [("now_ms", "i8"), ("gap_ms", "i8"), ("seen", "i8"), ("votes", "i8"), ("voted_ms", "i8", QUORUM)]
)


@kernel
def _stride_ms(clock: np.record) -> int:
    return min(max(MINUTE_MS, 16 * clock.gap_ms), 6 * HOUR_MS)


@kernel
def _jump(clock: np.record) -> None:
    times, votes = clock.voted_ms, clock.votes
    for i in range(1, votes):
        while i and times[i - 1] > times[i]:
            times[i - 1], times[i] = times[i], times[i - 1]
            i -= 1
    clock.now_ms, clock.votes = max(clock.now_ms, times[0]), 0
    clock.gap_ms = (times[votes // 2 - 1] - times[0]) // (votes // 2 - 1)
    for i in range(1, votes):
        if 0 < times[i] - clock.now_ms <= _stride_ms(clock):
            clock.now_ms = times[i]


@kernel
def observe(clock: np.record, time_ms: int) -> None:
    clock.seen += 1
    step_ms = time_ms - clock.now_ms
    if step_ms <= _stride_ms(clock):
        clock.votes = max(0, clock.votes - 1)
        if step_ms >= 0:
            clock.now_ms = time_ms
            clock.gap_ms += (step_ms - clock.gap_ms) // 8
        return
    clock.voted_ms[clock.votes] = time_ms
    clock.votes += 1
    if clock.votes >= (FIRST_QUORUM if clock.now_ms == UNSET else min(QUORUM, max(6, clock.seen // 2))):
        _jump(clock)
