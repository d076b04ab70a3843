"""The records of one input partition that Admit has decoded and not yet appended to the logs."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import Batch, take
from pipeline.engine.bounds import MINUTE_MS
from pipeline.engine.entries import Source
from pipeline.offline.order import (
    LOOK_AHEAD_BYTES,
    NO_FLOOR,
    look_ahead_shares,
    measure_impressions,
    measure_outcomes,
    steady_times,
)
from pipeline.streaming.intake.bookmarks import Bookmark

Records = Batch | np.ndarray  # impressions or outcomes

_FULL_BYTES = 3 * LOOK_AHEAD_BYTES // 2


def rows_of(records: Records) -> np.ndarray:
    return records.impressions if isinstance(records, Batch) else records


class Part(NamedTuple):
    """Consecutive records of a partition, decoded."""

    source: Source
    records: Records
    published_ms: int  # the Kafka timestamp of the first record of their fetch


class PartitionQueue:
    """Records leave in the order of their offsets, since a shard drops a position that does not rise."""

    def __init__(self) -> None:
        self._parts: deque[Part] = deque()
        self._taken = 0  # how many records of the first part have left
        # These have an item for each record. `_totals` is the running sum of their shares of the look-ahead.
        self._times_ms = self._totals = self.steady_ms = np.empty(0, np.int64)
        self.floor_ms = NO_FLOOR  # the steady time of the last record to leave

    def __len__(self) -> int:
        return len(self._times_ms)

    @property
    def is_full(self) -> bool:
        return len(self) > 0 and self._totals[-1] - self._totals[0] > _FULL_BYTES

    @property
    def published_ms(self) -> int:
        """About when the first record was published, by its Kafka timestamp."""
        return self._parts[0].published_ms

    @property
    def first_record(self) -> Bookmark:
        source, rows = self._parts[0].source, rows_of(self._parts[0].records)
        return Bookmark(int(rows["offset"][self._taken]), source.topic_id, source.leader_epoch)

    def add(self, part: Part) -> None:
        records = part.records
        times_ms, record_bytes = (
            measure_impressions(records) if isinstance(records, Batch) else measure_outcomes(records)
        )
        totals = look_ahead_shares(record_bytes).cumsum() + (self._totals[-1] if len(self) else 0)
        self._parts.append(part)
        self._times_ms = np.concatenate([self._times_ms, times_ms])
        self._totals = np.concatenate([self._totals, totals])
        self.steady_ms = steady_times(self._times_ms, self.floor_ms)

    def settled(self) -> int:
        """How many records, from the first, have steady times that those still unread will not change."""
        if not len(self):
            return 0
        looked_past = self._totals.searchsorted(self._totals[-1] - LOOK_AHEAD_BYTES, "right")
        if self._times_ms[-1] < self.floor_ms - MINUTE_MS:
            return int(looked_past)  # The floor may be wrong, and only a whole look-ahead can show that.
        # Times within a minute of the floor need no look-ahead, so dense traffic is not kept back.
        return int(max(looked_past, self.steady_ms.searchsorted(self.floor_ms + MINUTE_MS, "right")))

    def take(self, count: int) -> list[Part]:
        """Remove the first records. A whole part is handed over without a copy."""
        self.floor_ms = int(self.steady_ms[count - 1])
        self._times_ms, self._totals = self._times_ms[count:], self._totals[count:]
        self.steady_ms = self.steady_ms[count:]
        parts = []
        while count:
            records = self._parts[0].records
            size = len(rows_of(records))
            start, end = self._taken, min(self._taken + count, size)
            if not isinstance(records, Batch):
                records = records[start:end]
            elif end - start < size:
                records = take(records, np.arange(start, end))
            parts.append(self._parts[0]._replace(records=records))
            count, self._taken = count - (end - start), end % size
            if end == size:
                self._parts.popleft()
        return parts
