"""The order of a stream of records, some of whose times are wrong.

A record's **steady time** is its own time if that fits among its neighbours', and otherwise the steady time
of the record before it. The times that fit are the largest set that is already in order. So a wrong time,
ahead or behind, alone or in a burst, stays where it lies and moves no other.

Admit merges partitions by steady time, `replay` merges outcomes by it, and `publish` keeps its pace by it.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from pipeline.engine.batch import Batch
from pipeline.engine.bounds import HOUR_MS, MINUTE_MS

Run = TypeVar("Run")

NO_FLOOR = 0
BURST = 1_000  # the most wrong times in a row that are sure to be passed over
# A time is judged by the 2,500 records after it, or by fewer if those would take more than this memory.
LOOK_AHEAD_BYTES = 16_000_000
_LEAST_RECORD_BYTES = LOOK_AHEAD_BYTES // 2_500

_LEAP_MS = HOUR_MS  # a larger step between two records is a leap
_WITNESSES = 16  # this many records with no leap between them are calm


def look_ahead_shares(record_bytes: np.ndarray) -> np.ndarray:
    """How much of LOOK_AHEAD_BYTES each record takes up."""
    return np.maximum(record_bytes, _LEAST_RECORD_BYTES)


def steady_times(times_ms: np.ndarray, floor_ms: int = NO_FLOOR) -> np.ndarray:
    """The steady times of a run of records. They never fall. `floor_ms` is the one before the run.

    If most of the run, and more than BURST records, lie far below the floor, it was wrong and is ignored.
    """
    if not len(times_ms):
        return times_ms
    # Comparing whole minutes keeps the jitter between producers from counting against right times.
    minutes, floor_minute = times_ms // MINUTE_MS, floor_ms // MINUTE_MS
    if minutes[0] >= floor_minute and (minutes[1:] >= minutes[:-1]).all():
        return np.maximum(np.maximum.accumulate(times_ms), floor_ms)
    if (times_ms < floor_ms - _LEAP_MS).sum() > max(BURST, len(times_ms) // 2):
        return steady_times(times_ms)
    candidates = np.flatnonzero((minutes >= floor_minute) & ~_in_lone_burst(times_ms, floor_ms))
    fitting = candidates[_longest_in_order(minutes[candidates].tolist())]
    steady_ms = np.full(len(times_ms), floor_ms or times_ms[fitting[0]])
    steady_ms[fitting] = np.maximum(times_ms[fitting], floor_ms)
    return np.maximum.accumulate(steady_ms)


def _in_lone_burst(times_ms: np.ndarray, floor_ms: int) -> np.ndarray:
    """Mark each burst of records that leaps away from a calm run, which then resumes where it left off.

    Such a burst is wrong even where it outnumbers the rest, as it may in a thin partition.
    """
    lead = 0 if floor_ms == NO_FLOOR else _WITNESSES
    times_ms = np.concatenate([np.full(lead, floor_ms), times_ms])
    leaps = np.flatnonzero(abs(np.diff(times_ms)) > _LEAP_MS) + 1
    lengths = np.diff([0, *leaps, len(times_ms)])
    is_detour = np.zeros(len(lengths), bool)
    is_detour[1:-1] = abs(times_ms[leaps[1:]] - times_ms[leaps[:-1] - 1]) <= _LEAP_MS
    is_detour &= lengths <= BURST
    is_calm = ~is_detour & (lengths >= _WITNESSES)
    is_detour[1:-1] &= is_calm[:-2] & is_calm[2:]
    return np.repeat(is_detour, lengths)[lead:]


def _longest_in_order(values: list[int]) -> list[int]:
    """The indexes of a longest subsequence that never falls. Of several, the one that ends lowest."""
    # ends[n] is the lowest last value of any subsequence of n + 1 so far. It lies at end_indexes[n + 1].
    ends: list[int] = []
    end_indexes, previous = [-1] * (len(values) + 1), []
    for index, value in enumerate(values):
        length = bisect_right(ends, value)
        if length == len(ends):
            ends.append(value)
        else:
            ends[length] = value
        end_indexes[length + 1] = index
        previous.append(end_indexes[length])
    indexes, index = [], end_indexes[len(ends)]
    while index >= 0:
        indexes.append(index)
        index = previous[index]
    return indexes[::-1]


def with_steady_times(
    runs: Iterable[Run], measure: Callable[[Run], tuple[np.ndarray, np.ndarray]]
) -> Iterator[tuple[Run, np.ndarray]]:
    """Each run of a stream with its steady times, which do not depend on where the runs were cut.

    `measure` gives the times of a run's records, and their sizes in bytes.
    """
    held: deque[tuple[Run, int]] = deque()
    steady_ms = times_ms = shares = np.empty(0, np.int64)
    floor_ms = NO_FLOOR

    def judged_runs() -> Iterator[tuple[Run, np.ndarray]]:
        nonlocal steady_ms
        while held and held[0][1] <= len(steady_ms):
            run, size = held.popleft()
            yield run, steady_ms[:size]
            steady_ms = steady_ms[size:]

    for run in runs:
        run_times_ms, record_bytes = measure(run)
        held.append((run, len(run_times_ms)))
        times_ms = np.concatenate([times_ms, run_times_ms])
        shares = np.concatenate([shares, look_ahead_shares(record_bytes)])
        totals, start, passed = shares.cumsum(), 0, 0
        # Each window is two look-aheads long, and settles its first half.
        while len(totals) and totals[-1] - passed >= 2 * LOOK_AHEAD_BYTES:
            middle, end = totals.searchsorted([passed + LOOK_AHEAD_BYTES, passed + 2 * LOOK_AHEAD_BYTES]) + 1
            settled_ms = steady_times(times_ms[start:end], floor_ms)[: middle - start]
            steady_ms = np.concatenate([steady_ms, settled_ms])
            floor_ms, start, passed = int(settled_ms[-1]), middle, totals[middle - 1]
        times_ms, shares = times_ms[start:], shares[start:]
        yield from judged_runs()
    steady_ms = np.concatenate([steady_ms, steady_times(times_ms, floor_ms)])
    yield from judged_runs()


def measure_impressions(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The times of a batch's impressions, and the bytes that their bids take."""
    bid_bytes = batch.campaign.itemsize + batch.value.itemsize + batch.cost.itemsize
    return batch.impressions["time_ms"], np.diff(batch.first) * bid_bytes


def measure_outcomes(outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return outcomes["time_ms"], np.full(len(outcomes), outcomes.itemsize)
