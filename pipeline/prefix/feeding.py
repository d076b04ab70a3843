"""Publishing a file of impressions or outcomes, at its own pace or as fast as Kafka takes it."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from pipeline.engine.batch import Batch, take
from pipeline.engine.bounds import DAY_MS, MIN_TIME_MS
from pipeline.formats.fields import NO_TIME, check_time
from pipeline.formats.files import ImpressionFile, OutcomeFile
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.lines import Line
from pipeline.formats.records import ARROW_CONTENT_TYPE
from pipeline.formats.rejects import Fault, Reject
from pipeline.kafka.publishing import Publisher
from pipeline.offline.disorder import Disorder
from pipeline.offline.order import Run, measure_impressions, steady_times, with_steady_times

_SLICE_S = 0.002  # records that are due within this of each other go together
_ARROW_SLICE_S = 0.02
_ARROW_RECORD_BYTES = 900_000


class Schedule:
    """When each record is due: at `speed` times the pace of its steady time, or with None at once.

    A gap of over a day is skipped, because at either end of a file it cannot be told from a wrong date.
    """

    def __init__(self, speed: float | None, wait: Callable[[float], None]) -> None:
        self.speed, self._wait = speed, wait
        self._started = 0.0
        self._last_ms: int | None = None
        self._elapsed_ms = 0  # the event time from the first record to the last one so far

    def slices(self, steady_ms: np.ndarray, slice_s: float) -> Iterator[slice]:
        """Yield consecutive slices of a run, each when it is due."""
        if self.speed is None:
            yield slice(0, len(steady_ms))
            return
        if self._last_ms is None:
            self._started, self._last_ms = time.monotonic(), int(steady_ms[0])
        gaps_ms = np.diff(steady_ms, prepend=self._last_ms)
        elapsed_ms = self._elapsed_ms + np.where(abs(gaps_ms) > DAY_MS, 0, gaps_ms).cumsum()
        self._last_ms, self._elapsed_ms = int(steady_ms[-1]), int(elapsed_ms[-1])
        due = np.maximum(elapsed_ms, 0) / 1000 / self.speed
        edges = np.flatnonzero(np.diff(due // slice_s)) + 1
        for start, end in pairwise([0, *edges.tolist(), len(due)]):
            while (early_s := self._started + due[end - 1] - time.monotonic()) > 0:
                self._wait(min(early_s, 0.2))
            yield slice(start, end)


class _Timed(msgspec.Struct):
    time: int | float | str | None = None


def _time_of(line: bytes) -> int:
    try:
        stated = msgspec.json.decode(line, type=_Timed).time
        return NO_TIME if stated is None else check_time(stated)
    except (msgspec.DecodeError, Fault, RecursionError, UnicodeError):
        return NO_TIME


@dataclass(frozen=True, kw_only=True)
class Feed:
    """Sends one file to a topic. Both ways of sending yield counts of records as they are queued."""

    topic: str
    publisher: Publisher
    schedule: Schedule
    disorder: Disorder

    def as_lines(self, file: ImpressionFile | OutcomeFile) -> Iterator[int]:
        """Send each line untouched, even a bad one, which the worker will reject."""
        last_ms = MIN_TIME_MS

        def measure(run: list[Line]) -> tuple[np.ndarray, np.ndarray]:
            """Each line's time and size. A line with no time takes that of the one before it."""
            nonlocal last_ms
            if self.schedule.speed is None:
                return np.full(len(run), last_ms), np.zeros(len(run), np.int64)
            values = [line for _, line in run]
            columns = values, range(len(run)), [NO_TIME] * len(run)
            is_outcomes = isinstance(file, OutcomeFile)
            rows = decode_outcomes(*columns)[0] if is_outcomes else decode_json(*columns)[0].impressions
            rows = rows[rows["time_ms"] != NO_TIME]
            latest = rows["offset"].searchsorted(np.arange(len(run)), "right")
            times_ms = np.append(last_ms, rows["time_ms"])[latest]
            last_ms = int(times_ms[-1])
            return times_ms, np.array(list(map(len, values)))

        for run, steady_ms in self._timed(file, file.lines(), measure):
            self.disorder.note(len(run), lambda index: _time_of(run[index][1]))  # noqa: B023  (called at once)
            for part in self.schedule.slices(steady_ms, _SLICE_S):
                for _, line in run[part]:
                    self.publisher.send(self.topic, line)
                self.publisher.poll()
                yield part.stop - part.start

    def as_arrow(self, file: ImpressionFile, *, on_reject: Callable[[Reject], None]) -> Iterator[int]:
        """Send Arrow records. A bad line cannot be put in one, so it goes to `on_reject` instead."""

        def batches() -> Iterator[Batch]:
            for batch, rejects in file.batches():
                for reject in rejects:
                    on_reject(reject)
                if batch.size:
                    yield batch

        for batch, steady_ms in self._timed(file, self.disorder.watch(batches()), measure_impressions):
            for part in self.schedule.slices(steady_ms, _ARROW_SLICE_S):
                for record in arrow_records(take(batch, np.arange(part.start, part.stop))):
                    self.publisher.send(self.topic, record, headers=[("content-type", ARROW_CONTENT_TYPE)])
                self.publisher.poll()
                yield part.stop - part.start

    def _timed(
        self, file: ImpressionFile | OutcomeFile, runs: Iterable[Run], measure: Callable[[Run], Any]
    ) -> Iterator[tuple[Run, np.ndarray]]:
        """Each run with its steady times. A pipe is not read ahead, as the rest may not be written yet."""
        if self.schedule.speed is None or file.total is None:
            return ((run, steady_times(measure(run)[0])) for run in runs)
        return with_steady_times(runs, measure)


def arrow_records(batch: Batch) -> Iterator[bytes]:
    """Records that fit Kafka's default limit on size, in case users made the topic themselves."""
    from pipeline.formats.arrow.records import encode_arrow  # pyarrow is slow to import

    record = encode_arrow(batch)
    if len(record) <= _ARROW_RECORD_BYTES or batch.size == 1:
        yield record
        return
    count = min(batch.size, len(record) // _ARROW_RECORD_BYTES + 1)
    for piece in np.array_split(np.arange(batch.size), count):
        yield from arrow_records(take(batch, piece))
