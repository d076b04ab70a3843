"""Cutting files into the steps of a replay, wherever their readers happened to cut them."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from pipeline.engine.batch import OUTCOME, Batch, concatenate, take
from pipeline.engine.limits import MINUTE_MS

STEP_MS = 5 * MINUTE_MS
_WITNESSES = 3


def vouched_times(times_ms: np.ndarray, floor_ms: int) -> np.ndarray:
    """Times that never fall, and that pass over a stray one which none of the next few bears out."""
    padded = np.append(times_ms, np.full(_WITNESSES, times_ms[-1]))
    following = np.maximum.reduce([padded[n:][: len(times_ms)] for n in range(1, _WITNESSES + 1)])
    return np.maximum.accumulate(np.maximum(np.minimum(times_ms, following), floor_ms))


def steps(batches: Iterable[Batch], size: int) -> Iterator[tuple[Batch, np.ndarray]]:
    """Batches of at most `size` within one STEP_MS, each with the times by which to merge it."""
    source, floor_ms = (batch for batch in batches if batch.size), 0
    held = next(source, None)
    while held is not None:
        following = next(source, None)
        times_ms = vouched_times(held.rows["time_ms"], floor_ms)
        periods, start = times_ms // STEP_MS, 0
        while start < held.size:
            end = min(start + size, int(periods.searchsorted(periods[start], "right")))
            if following is not None and end + _WITNESSES >= held.size:
                break
            yield take(held, np.arange(start, end)), times_ms[start:end]
            start, floor_ms = end, int(times_ms[end - 1])
        held = (
            None if following is None else concatenate([take(held, np.arange(start, held.size)), following])
        )


class OutcomeQueue:
    """Outcomes in order of time, from a stream that is roughly in that order."""

    def __init__(self, outcomes: Iterable[np.ndarray]) -> None:
        self._source: Iterator[np.ndarray] | None = (rows for rows in outcomes if len(rows))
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
            if (rows := next(self._source, None)) is None:
                self._source = None
                return
            self._read_to_ms = int(np.quantile(rows["time_ms"], 0.25, method="lower"))
            rows = np.concatenate([self._rows, rows])
            self._rows = rows[rows["time_ms"].argsort(kind="stable")]
            self._times_ms = self._rows["time_ms"].copy()

    def _take(self, count: int) -> np.ndarray:
        rows, self._rows, self._times_ms = self._rows[:count], self._rows[count:], self._times_ms[count:]
        # A shard drops a position that does not rise, and sorting has shuffled them.
        rows["offset"] = np.arange(self._taken, self._taken + count)
        self._taken += count
        return rows
