"""Where the engine of format 1 decided otherwise. A shard keeps to this until its log is upgraded.

Until then a shard may pass between workers of both releases, so nothing here may ever change. Format 1's
clock only moves forward, and state is dropped by that same clock. upgrading.py takes a shard on from here.
"""

import numpy as np

from pipeline.engine.bounds import DAY_MS, MAX_DISTANCE_MS
from pipeline.engine.clock import AHEAD, FIRST_QUORUM, QUORUM, UNSET, sort_times, stride_ms
from pipeline.engine.compiling import kernel
from pipeline.engine.ledger import NO_SLOT, SLOTS, find_slot

FORMAT = 1

_DAYS_BACK, _DAYS_AHEAD = 3, 2
_STRAY_DAYS = 3  # slots for days further ahead


@kernel
def set_clock(clock: np.record, time_ms: int) -> None:
    clock.now_ms = clock.sure_ms = clock.forget_ms = time_ms


@kernel
def observe(clock: np.record, time_ms: int) -> None:
    """A time a stride ahead moves the clock. One further ahead is a vote, and any other cancels a vote."""
    clock.seen += 1
    step_ms = time_ms - clock.now_ms
    if step_ms <= stride_ms(clock):
        clock.leads[AHEAD] = max(0, clock.leads[AHEAD] - 1)
        if step_ms >= 0:
            set_clock(clock, time_ms)
            clock.gap_ms += (step_ms - clock.gap_ms) // 8
        return
    clock.voted_ms[AHEAD, clock.leads[AHEAD]] = time_ms
    clock.leads[AHEAD] += 1
    quorum = FIRST_QUORUM if clock.now_ms == UNSET else min(QUORUM, max(6, clock.seen // 2))
    if clock.leads[AHEAD] >= quorum:
        _jump(clock, clock.voted_ms[AHEAD][: clock.leads[AHEAD]])


@kernel
def _jump(clock: np.record, voted_ms: np.ndarray) -> None:
    sort_times(voted_ms)
    set_clock(clock, max(clock.now_ms, voted_ms[0]))
    clock.leads[AHEAD], middle = 0, len(voted_ms) // 2 - 1
    clock.gap_ms = (voted_ms[middle] - voted_ms[0]) // middle
    for time_ms in voted_ms[1:]:
        if 0 < time_ms - clock.now_ms <= stride_ms(clock):
            set_clock(clock, time_ms)


@kernel
def is_too_distant(clock: np.record, time_ms: int) -> bool:
    return clock.seen > 2 * QUORUM and abs(time_ms - clock.now_ms) > MAX_DISTANCE_MS


@kernel
def oldest_day(clock_ms: int) -> int:
    return max(1, clock_ms // DAY_MS - _DAYS_BACK)


@kernel
def open_day(purses: np.ndarray, day: int, clock_ms: int) -> int:
    """The slot of a day's purse, opened if need be. A day that loses its slot is never opened again."""
    slot = find_slot(purses, day)
    if slot != NO_SLOT or day < oldest_day(clock_ms):
        return slot
    last_near_day = 0 if clock_ms == UNSET else clock_ms // DAY_MS + _DAYS_AHEAD
    strays = 0
    for other in range(1, SLOTS):
        strays += purses[other].day > last_near_day
        if purses[other].day < oldest_day(clock_ms):
            slot = other
    if slot == NO_SLOT or (day > last_near_day and strays >= _STRAY_DAYS):
        return NO_SLOT
    purse = purses[slot]
    purse.day = day
    purse.committed_micros = purse.transferred_micros = purse.elsewhere_micros = 0
    purse.told_micros = purse.solvent_at = 0
    return slot


def open_day_to_trade(
    purses: np.ndarray, dealings: dict[int, dict], row: int, day: int, clock_ms: int
) -> int:
    """As `open_day`, for the exchange. It trades no old day, and drops their dealings as new ones begin."""
    old_days = range(1, oldest_day(clock_ms))
    slot = NO_SLOT if day in old_days else open_day(purses[row], day, clock_ms)
    if slot != NO_SLOT and day not in (days := dealings.get(row, {})):
        for old in [old for old in days if old in old_days]:
            del days[old]
    return slot
