"""Noticing that a file is badly out of order, from a sample of its times."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pipeline.engine.batch import Batch
from pipeline.engine.bounds import MINUTE_MS
from pipeline.formats.fields import NO_TIME
from pipeline.offline.order import steady_times

_MOST_SAMPLED = 8_192
_FAR_MS = 10 * MINUTE_MS
_BAD_SHARE, _BAD_COUNT = 0.1, 25


class Disorder:
    """Samples a file's times as it is read. The sample spans the file, so two sorted files joined show up."""

    def __init__(self) -> None:
        self._random, self._rate = np.random.default_rng(0), 1.0
        self._tickets: list[float] = []
        self._times_ms: list[int] = []

    def note(self, count: int, time_of: Callable[[int], int]) -> None:
        """Note the file's next records. `time_of` is asked about few of them, and may answer NO_TIME."""
        tickets = self._random.random(count)
        for index in np.flatnonzero(tickets < self._rate).tolist():
            if (time_ms := time_of(index)) != NO_TIME:
                self._tickets.append(tickets[index])
                self._times_ms.append(time_ms)
        while len(self._tickets) > _MOST_SAMPLED:
            self._rate /= 2
            kept = np.array(self._tickets) < self._rate
            self._tickets = np.array(self._tickets)[kept].tolist()
            self._times_ms = np.array(self._times_ms)[kept].tolist()

    def watch(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            self.note(batch.size, batch.impressions["time_ms"].item)
            yield batch

    def warning(self, file_name: str) -> str | None:
        times_ms = np.array(self._times_ms, np.int64)
        misplaced = int((abs(times_ms - steady_times(times_ms)) > _FAR_MS).sum())
        if misplaced < max(_BAD_COUNT, _BAD_SHARE * len(times_ms)):
            return None
        return (
            f"Warning: about {misplaced / len(times_ms):.0%} of {file_name} is out of order by more than "
            f"{_FAR_MS // MINUTE_MS} minutes, which upsets pacing and frequency caps. Sort it by time."
        )
