"""Entries of the shard log, and the batches in them, as bytes."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from pipeline.engine.batch import IMPRESSION, OUTCOME, Batch, take
from pipeline.engine.entries import (
    FORMAT_VERSION,
    Edit,
    Entry,
    Impressions,
    Outcomes,
    Plan,
    Source,
    Timeout,
    Transfer,
    Upgrade,
)
from pipeline.engine.rules import PACE
from pipeline.storage import format1
from pipeline.storage.envelope import MAX_RECORD_BYTES, Kind, kind_of, raw, seal, unseal

_WORTH_NARROWING = 1000  # bids


class PackedBatch(Struct, array_like=True):
    """A Batch. The last three columns are unsigned, of the width that their length implies."""

    impressions: bytearray
    text: bytearray
    text_first: bytearray
    first: bytearray
    keys: bytearray
    campaign: bytearray
    value: bytearray
    cost: bytearray


class _PackedImpressions(Struct, array_like=True):
    source: Source
    rule: int
    batch: PackedBatch
    wall_ms: int = 0  # absent in format 1


def _narrow(column: np.ndarray) -> np.ndarray:
    return column if len(column) < _WORTH_NARROWING else column.astype(np.min_scalar_type(column.max()))


def _widen(data: bytearray, bids: int, dtype: np.dtype) -> np.ndarray:
    if len(data) == bids * dtype.itemsize:
        return np.frombuffer(data, dtype)
    return np.frombuffer(data, f"u{len(data) // bids}").astype(dtype)


_INT32, _INT64 = np.dtype(np.int32), np.dtype(np.int64)


def pack_batch(batch: Batch) -> PackedBatch:
    return PackedBatch(*map(raw, batch[:5]), *map(raw, map(_narrow, batch[5:])))


def unpack_batch(packed: PackedBatch) -> Batch:
    first = np.frombuffer(packed.first, _INT64)
    bids = first.item(-1)
    return Batch(
        impressions=np.frombuffer(packed.impressions, IMPRESSION),
        text=np.frombuffer(packed.text, np.uint8),
        text_first=np.frombuffer(packed.text_first, _INT64),
        first=first,
        keys=np.frombuffer(packed.keys, _INT64),
        campaign=_widen(packed.campaign, bids, _INT32),
        value=_widen(packed.value, bids, _INT64),
        cost=_widen(packed.cost, bids, _INT64),
    )


def encode_entry(entry: Entry, format: int = FORMAT_VERSION) -> bytes:
    match entry:
        case Impressions():
            wall = () if format == format1.FORMAT else (entry.wall_ms,)
            source = format1.pack_source(entry.source, format)
            return seal(Kind.IMPRESSIONS, (source, entry.rule, pack_batch(entry.batch), *wall), format)
        case Outcomes():
            return seal(
                Kind.OUTCOMES, (format1.pack_source(entry.source, format), raw(entry.outcomes)), format
            )
        case Plan():
            columns = map(raw, (entry.keys, entry.versions, entry.paces))
            return seal(Kind.PLAN, (entry.rule, entry.clock_ms, *columns), format, compress=True)
        case Edit():
            return seal(Kind.EDIT, entry, format, compress=True)
        case Transfer():
            return seal(
                Kind.TRANSFER, format1.pack_transfer(entry) if format == format1.FORMAT else entry, format
            )
        case Timeout():
            return seal(Kind.TIMEOUT, entry, format)
        case Upgrade():
            return seal(Kind.UPGRADE, entry, format)


def encode_in_parts(entry: Entry, format: int) -> list[tuple[Entry, bytes]]:
    """Entries that together do what this one does, each with a record that Kafka takes.

    A log has many writers, and a checkpoint may fall anywhere in it. So a large entry becomes smaller
    entries that each stand alone, where other large records become pieces.
    """
    record = encode_entry(entry, format)
    if len(record) <= MAX_RECORD_BYTES:
        return [(entry, record)]
    parts = _divided(entry, len(record) // MAX_RECORD_BYTES + 1)
    if len(parts) < 2:
        return [(entry, record)]
    return [encoded for part in parts for encoded in encode_in_parts(part, format)]


def _divided(entry: Entry, count: int) -> list[Entry]:
    def shares(size: int) -> list[np.ndarray]:
        return np.array_split(np.arange(size), min(count, size))

    match entry:
        case Impressions(batch=batch):
            return [replace(entry, batch=take(batch, share)) for share in shares(batch.size)]
        case Outcomes(outcomes=outcomes):
            return [replace(entry, outcomes=outcomes[share]) for share in shares(len(outcomes))]
        case Plan(keys=keys, versions=versions, paces=paces):
            return [
                replace(entry, keys=keys[share], versions=versions[share], paces=paces[share])
                for share in shares(len(keys))
            ]
        case Edit(changes=changes):
            return [replace(entry, changes=[changes[at] for at in share]) for share in shares(len(changes))]
        case Transfer(balances=balances):  # Only a note grows so large, and a note ends no round.
            return [
                replace(entry, balances=[balances[at] for at in share]) for share in shares(len(balances))
            ]
    return [entry]


def decode_entry(record: bytes) -> Entry:
    match kind := kind_of(record):
        case Kind.IMPRESSIONS:
            packed = unseal(record, _PackedImpressions)
            return Impressions(packed.source, packed.rule, unpack_batch(packed.batch), packed.wall_ms)
        case Kind.OUTCOMES:
            source, outcomes = unseal(record, tuple[Source, bytearray])
            return Outcomes(source, np.frombuffer(outcomes, OUTCOME))
        case Kind.PLAN:
            rule, clock_ms, keys, versions, paces = unseal(
                record, tuple[int, int, bytearray, bytearray, bytearray]
            )
            columns = np.frombuffer(keys, _INT64), np.frombuffer(versions, _INT64), np.frombuffer(paces, PACE)
            return Plan(rule, clock_ms, *columns)
        case Kind.EDIT:
            return unseal(record, Edit)
        case Kind.TRANSFER:
            return (
                format1.unpack_transfer(record) if record[0] == format1.FORMAT else unseal(record, Transfer)
            )
        case Kind.TIMEOUT:
            return unseal(record, Timeout)
        case Kind.UPGRADE:
            return unseal(record, Upgrade)
    raise ValueError(f"a record of kind {kind.name} is no log entry")
