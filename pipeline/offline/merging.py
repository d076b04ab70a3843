"""Cutting a replay's input into steps that do not depend on where the files' readers cut it."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from pipeline.engine.batch import OUTCOME, Batch, concatenate, take
from pipeline.engine.bounds import DAY_MS, MINUTE_MS
from pipeline.offline.order import measure_impressions, measure_outcomes, with_steady_times

STEP_MS = 5 * MINUTE_MS
_OUTCOME_BLOCK = 4_096


def steps(batches: Iterable[Batch], size: int) -> Iterator[tuple[Batch, np.ndarray]]:
    """Batches of at most `size` impressions that lie within one STEP_MS, each with its steady times."""
    unfinished: tuple[Batch, np.ndarray] | None = None  # the last step, which the next batch may add to
    for batch, times_ms in with_steady_times((each for each in batches if each.size), measure_impressions):
        if unfinished is not None:
            batch, times_ms = concatenate([unfinished[0], batch]), np.concatenate([unfinished[1], times_ms])
        edges = [0, *(np.flatnonzero(np.diff(times_ms // STEP_MS)) + 1).tolist(), batch.size]
        starts = [start for first, end in pairwise(edges) for start in range(first, end, size)]
        for start, end in pairwise(starts):
            yield take(batch, np.arange(start, end)), times_ms[start:end]
        unfinished = take(batch, np.arange(starts[-1], batch.size)), times_ms[starts[-1] :]
    if unfinished is not None:
        yield unfinished


def _blocks(outcomes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Regroup outcomes into blocks of one size, so that the reader's cuts cannot change the result."""
    held = np.empty(0, OUTCOME)
    for part in outcomes:
        held = np.concatenate([held, part])
        while len(held) >= _OUTCOME_BLOCK:
            yield held[:_OUTCOME_BLOCK]
            held = held[_OUTCOME_BLOCK:]
    if len(held):
        yield held


class OutcomeQueue:
    """Outcomes in order of time, from a stream that is roughly in that order.

    It reads a block ahead and sorts. A time over a day from its steady time is taken to be wrong, and that
    outcome keeps its place in the stream.
    """

    def __init__(self, outcomes: Iterable[np.ndarray]) -> None:
        self._source: Iterator[tuple[np.ndarray, np.ndarray]] | None
        self._source = with_steady_times(_blocks(outcomes), measure_outcomes)
        self._queued = np.empty(0, OUTCOME)
        self._times_ms = np.empty(0, np.int64)
        self._read_to_ms = self._taken = 0

    def interleave(self, batch: Batch, times_ms: np.ndarray) -> Iterator[Batch | np.ndarray]:
        """Yield the batch in parts, and before each part the outcomes that are earlier than it."""
        self._read_past(int(times_ms[-1]))
        before = self._times_ms.searchsorted(times_ms)
        if not before[-1]:
            yield batch
            return
        taken = 0
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(before)) + 1).tolist(), batch.size]):
            if before[start] > taken:
                yield self._take(before[start] - taken)
                taken = before[start]
            yield take(batch, np.arange(start, end))

    def rest(self) -> Iterator[np.ndarray]:
        while len(self._queued) or self._source is not None:
            yield self._take(len(self._queued))
            self._read_to_ms = 0
            self._read_past(0)

    def _read_past(self, time_ms: int) -> None:
        while self._source is not None and self._read_to_ms <= time_ms:
            if (block := next(self._source, None)) is None:
                self._source = None
                return
            outcomes, steady_ms = block
            self._read_to_ms = int(steady_ms[0])
            times_ms = np.where(abs(outcomes["time_ms"] - steady_ms) > DAY_MS, steady_ms, outcomes["time_ms"])
            times_ms = np.concatenate([self._times_ms, times_ms])
            order = times_ms.argsort(kind="stable")
            self._queued, self._times_ms = np.concatenate([self._queued, outcomes])[order], times_ms[order]

    def _take(self, count: int) -> np.ndarray:
        outcomes = self._queued[:count]
        self._queued, self._times_ms = self._queued[count:], self._times_ms[count:]
        # Sorting has shuffled the offsets, and a shard drops any that do not rise. So number them afresh.
        outcomes["offset"] = np.arange(self._taken, self._taken + count)
        self._taken += count
        return outcomes
