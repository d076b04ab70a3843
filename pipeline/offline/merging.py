"""Cutting files into the steps of a replay, wherever their readers happened to cut them."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from pipeline.engine.batch import OUTCOME, Batch, concatenate, take
from pipeline.engine.limits import DAY_MS, MINUTE_MS
from pipeline.offline.order import measure_impressions, measure_outcomes, with_steady_times

STEP_MS = 5 * MINUTE_MS
_OUTCOME_BLOCK = 4_096


def steps(batches: Iterable[Batch], size: int) -> Iterator[tuple[Batch, np.ndarray]]:
    """Batches of at most `size` within one STEP_MS, each with the steady times by which to merge it."""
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
    """The same outcomes in blocks of one size, so that how far the queue has read depends on them alone."""
    held = np.empty(0, OUTCOME)
    for rows in outcomes:
        held = np.concatenate([held, rows])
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
        self._rows = np.empty(0, OUTCOME)
        self._times_ms = np.empty(0, np.int64)
        self._read_to_ms = self._taken = 0

    def interleave(self, batch: Batch, times_ms: np.ndarray) -> Iterator[Batch | np.ndarray]:
        """The batch in parts, with the outcomes that are earlier than each part before it."""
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
        while len(self._rows) or self._source is not None:
            yield self._take(len(self._rows))
            self._read_to_ms = 0
            self._read_past(0)

    def _read_past(self, time_ms: int) -> None:
        while self._source is not None and self._read_to_ms <= time_ms:
            if (block := next(self._source, None)) is None:
                self._source = None
                return
            rows, steady_ms = block
            self._read_to_ms = int(steady_ms[0])
            times_ms = np.where(abs(rows["time_ms"] - steady_ms) > DAY_MS, steady_ms, rows["time_ms"])
            times_ms = np.concatenate([self._times_ms, times_ms])
            order = times_ms.argsort(kind="stable")
            self._rows, self._times_ms = np.concatenate([self._rows, rows])[order], times_ms[order]

    def _take(self, count: int) -> np.ndarray:
        rows, self._rows, self._times_ms = self._rows[:count], self._rows[count:], self._times_ms[count:]
        # A shard drops a position that does not rise, and sorting has shuffled them.
        rows["offset"] = np.arange(self._taken, self._taken + count)
        self._taken += count
        return rows
