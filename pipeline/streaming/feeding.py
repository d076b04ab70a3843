"""Publishing a file of impressions or outcomes, at its own pace or as fast as Kafka takes it."""

import time
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.engine.batch import Batch, take
from pipeline.engine.limits import HOUR_MS
from pipeline.formats.fields import NO_TIME
from pipeline.formats.files import ImpressionFile, OutcomeFile
from pipeline.formats.impressions import decode_json
from pipeline.formats.outcomes import decode_outcomes
from pipeline.formats.records import ARROW_CONTENT_TYPE
from pipeline.formats.rejects import Reject
from pipeline.streaming.publishing import Publisher

_SLICE_S = 0.002  # records that are due within this of each other go together
_ARROW_SLICE_S = 0.02
_ARROW_RECORD_BYTES = 900_000
_NEIGHBOURS = 7


class Schedule:
    """When each record is due: at `speed` times the pace of the file's times, or with None at once."""

    def __init__(self, speed: float | None, wait: Callable[[float], None]) -> None:
        self.speed, self._wait = speed, wait
        self._origin: tuple[float, float] | None = None  # the first time in the file, and when it was sent

    def slices(self, times_ms: np.ndarray, slice_s: float) -> Iterator[slice]:
        """Yield consecutive slices of a run, each when it is due."""
        known = times_ms != NO_TIME
        if self.speed is None or not known.any():
            yield slice(0, len(times_ms))
            return
        steady_ms = np.full(len(times_ms), -np.inf)
        steady_ms[known] = _without_strays(times_ms[known])
        self._origin = first_ms, started = self._origin or (steady_ms[known][0], time.monotonic())
        due = np.maximum.accumulate(np.maximum(steady_ms - first_ms, 0)) / 1000 / self.speed
        edges = np.flatnonzero(np.diff(due // slice_s)) + 1
        for start, end in pairwise([0, *edges.tolist(), len(due)]):
            while (early_s := started + due[end - 1] - time.monotonic()) > 0:
                self._wait(min(early_s, 0.2))
            yield slice(start, end)


def _without_strays(times_ms: np.ndarray) -> np.ndarray:
    """A time far from its neighbours' takes theirs, or one wrong line would hold up the file for weeks."""
    padded = np.pad(times_ms, _NEIGHBOURS, mode="reflect")
    usual_ms = np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)
    return np.where(abs(times_ms - usual_ms) > HOUR_MS, usual_ms, times_ms)


def feed_lines(
    file: ImpressionFile | OutcomeFile, topic: str, publisher: Publisher, schedule: Schedule
) -> Iterator[int]:
    """Send each line untouched, a bad one too: the worker rejects it. Yields counts as they are queued."""
    for run in file.lines():
        values = [line for _, line in run]
        times_ms = np.full(len(run), NO_TIME)
        if schedule.speed is not None:
            columns = values, range(len(run)), [NO_TIME] * len(run)
            rows = (
                decode_outcomes(*columns)[0]
                if isinstance(file, OutcomeFile)
                else decode_json(*columns)[0].rows
            )
            times_ms[rows["offset"]] = rows["time_ms"]
        for part in schedule.slices(times_ms, _SLICE_S):
            for value in values[part]:
                publisher.send(topic, value)
            publisher.poll()
            yield part.stop - part.start


def feed_arrow(
    file: ImpressionFile,
    topic: str,
    publisher: Publisher,
    schedule: Schedule,
    on_reject: Callable[[Reject], None],
) -> Iterator[int]:
    """Send Arrow records. A bad line cannot be put in one, so it goes to `on_reject` instead."""
    for batch, rejects in file.batches():
        for reject in rejects:
            on_reject(reject)
        for part in schedule.slices(batch.rows["time_ms"], _ARROW_SLICE_S) if batch.size else ():
            for record in arrow_records(take(batch, np.arange(part.start, part.stop))):
                publisher.send(topic, record, headers=[("content-type", ARROW_CONTENT_TYPE)])
            publisher.poll()
            yield part.stop - part.start


def arrow_records(batch: Batch) -> Iterator[bytes]:
    """Records that fit Kafka's default limit on size, in case users made the topic themselves."""
    from pipeline.formats.arrow import encode_arrow  # pyarrow is slow to import

    record = encode_arrow(batch)
    if len(record) <= _ARROW_RECORD_BYTES or batch.size == 1:
        yield record
        return
    for piece in np.array_split(
        np.arange(batch.size), min(batch.size, len(record) // _ARROW_RECORD_BYTES + 1)
    ):
        yield from arrow_records(take(batch, piece))
