"""Reading the records out of one partition's part of a fetch.

aiokafka's own reader stops for good at the first record that it cannot decode, and does not say which
leader wrote a record. This one reads past such records and gives the leader epoch. It uses private parts of
aiokafka, whose version is pinned.
"""

import struct
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords

from pipeline.engine.entries import NO_EPOCH
from pipeline.formats.rejects import Reject, malformed

_BATCH_START = struct.Struct(">qiib")  # first offset, length of what follows it, leader epoch, version
_BATCH_COUNT = struct.Struct(">57xi")
_UNCOUNTED_BYTES = 12
_FIRST_VERSION_WITH_EPOCHS = 2


@dataclass
class Unpacked:
    records: list[Any]  # each with offset, timestamp, key, value and headers
    unreadable: list[Reject]
    end: int  # the offset to fetch next
    leader_epoch: int


def unpack(data: bytes, start: int, aborted: Iterable[tuple[int, int]]) -> Unpacked:
    """The committed records from the offset `start`, as far as they were written in one leader epoch.

    `aborted` has the producer and first offset of each aborted transaction, in the order of the offsets.
    """
    records: list[Any] = []
    unreadable: list[Reject] = []
    batches, to_abort, aborting = MemoryRecords(data), deque(aborted), set()
    at, end, first_epoch = 0, start, None
    while batches.has_next():
        base, length, epoch, version = _BATCH_START.unpack_from(data, at)
        epoch = epoch if version >= _FIRST_VERSION_WITH_EPOCHS else NO_EPOCH
        if first_epoch not in (None, epoch):
            break
        first_epoch, batch_at, at = epoch, at, at + _UNCOUNTED_BYTES + length
        while to_abort and to_abort[0][1] <= base:
            aborting.add(to_abort.popleft()[0])
        batch: Any = batches.next_batch()
        try:
            if not batch.validate_crc():
                raise ValueError("its checksum is wrong")
            if batch.is_control_batch:
                if ControlRecord.parse(next(iter(batch)).key) == ABORT_MARKER:
                    aborting.discard(batch.producer_id)
            elif not (batch.is_transactional and batch.producer_id in aborting):
                try:
                    found = list(batch)
                except UnicodeError:
                    found = _with_any_header_names(data[batch_at:at])
                records += found if base >= end else [record for record in found if record.offset >= end]
            end = max(end, batch.next_offset)
        except Exception as error:  # Each codec has errors of its own.
            # Two fields give the batch's size, and either may be damaged. The smaller skips no good record.
            last = min(batch.next_offset, base + _BATCH_COUNT.unpack_from(data, batch_at)[0])
            fault = malformed(f"the Kafka batch that holds this record cannot be read: {error}")
            unreadable += map(fault.at, offsets := range(max(base, end), max(last, base + 1, end + 1)))
            end = offsets.stop
    return Unpacked(records, unreadable, end, NO_EPOCH if first_epoch is None else first_epoch)


class _LenientBytes(bytearray):
    """Bytes whose slices decode as text even if they are not valid UTF-8."""

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return _LenientBytes(item) if isinstance(index, slice) else item

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


def _with_any_header_names(data: bytes) -> list[Any]:
    """Read a batch with a header name that is not UTF-8, on which aiokafka's compiled reader raises."""
    batch = _DefaultRecordBatchPy(data)
    batch._maybe_uncompress()
    batch._buffer = _LenientBytes(batch._buffer)
    return list(batch)
