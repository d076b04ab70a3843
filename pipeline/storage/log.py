"""Entries of the shard log, and the batches in them, as bytes."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from pipeline.engine.batch import (
    IMPRESSION,
    OUTCOME_NUMBERS,
    REQUIRED_WORDS,
    Batch,
    numbers_of,
    take,
    with_ids,
    words_of,
)
from pipeline.engine.entries import (
    FORMAT_VERSION,
    PLANNED_GOAL,
    Edit,
    Entry,
    Impressions,
    Outcomes,
    Plan,
    Referral,
    Seal,
    Source,
    Timeout,
    Transfer,
    Upgrade,
)
from pipeline.engine.rules import PACE
from pipeline.storage import format1
from pipeline.storage.envelope import MAX_RECORD_BYTES, Kind, kind_of, raw, seal, unseal

_WORTH_NARROWING = 1000  # bids
_MOST_CHANGES = 1000  # in one entry, since a shard answers nothing while it applies one


class PackedBatch(Struct, array_like=True):
    """A Batch. The last three columns are unsigned, of the width that their length implies.

    The impressions lack their optional fields if none has any.
    """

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
    # The rest are absent in format 1.
    wall_ms: int = 0
    later_sources: tuple[tuple[Source, int], ...] = ()


class _PackedOutcomes(Struct, array_like=True):
    source: Source
    numbers: bytearray
    ids: list[str | None] | None = None  # absent in format 1


class _PackedPlan(Struct, array_like=True):
    rule: int
    clock_ms: int
    keys: bytearray
    versions: bytearray
    paces: bytearray
    goals: bytearray = bytearray()  # absent in format 1


def _narrow(column: np.ndarray) -> np.ndarray:
    return column if len(column) < _WORTH_NARROWING else column.astype(np.min_scalar_type(column.max()))


def _widen(data: bytearray, bids: int, dtype: np.dtype) -> np.ndarray:
    if len(data) == bids * dtype.itemsize:
        return np.frombuffer(data, dtype)
    return np.frombuffer(data, f"u{len(data) // bids}").astype(dtype)


_INT32, _INT64 = np.dtype(np.int32), np.dtype(np.int64)


def pack_batch(batch: Batch) -> PackedBatch:
    words = words_of(batch.impressions)
    words = words if np.count_nonzero(words[:, REQUIRED_WORDS:]) else words[:, :REQUIRED_WORDS]
    return PackedBatch(raw(words), *map(raw, batch[1:5]), *map(raw, map(_narrow, batch[5:])))


def _unpack_impressions(data: bytearray, count: int) -> np.ndarray:
    if len(data) == count * IMPRESSION.itemsize:
        return np.frombuffer(data, IMPRESSION)
    impressions = np.zeros(count, IMPRESSION)
    words_of(impressions)[:, :REQUIRED_WORDS] = np.frombuffer(data, _INT64).reshape(count, REQUIRED_WORDS)
    return impressions


def unpack_batch(packed: PackedBatch) -> Batch:
    first = np.frombuffer(packed.first, _INT64)
    bids = first.item(-1)
    return Batch(
        impressions=_unpack_impressions(packed.impressions, len(first) - 1),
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
            rest = () if format == format1.FORMAT else (entry.wall_ms, entry.later_sources)
            source = format1.pack_source(entry.source, format)
            return seal(Kind.IMPRESSIONS, (source, entry.rule, pack_batch(entry.batch), *rest), format)
        case Outcomes():
            ids = () if format == format1.FORMAT else (entry.outcomes["id"].tolist(),)
            source = format1.pack_source(entry.source, format)
            return seal(Kind.OUTCOMES, (source, raw(numbers_of(entry.outcomes)), *ids), format)
        case Plan():
            goals = () if format == format1.FORMAT else (entry.goals,)
            columns = map(raw, (entry.keys, entry.versions, entry.paces, *goals))
            return seal(Kind.PLAN, (entry.rule, entry.clock_ms, *columns), format, compress=True)
        case Edit():
            return seal(Kind.EDIT, entry, format, compress=True)
        case Transfer():
            return seal(
                Kind.TRANSFER, format1.pack_transfer(entry) if format == format1.FORMAT else entry, format
            )
        case Referral():
            return seal(Kind.REFERRAL, entry, format)
        case Timeout():
            return seal(Kind.TIMEOUT, entry, format)
        case Seal():
            return seal(Kind.SEAL, entry, format)
        case Upgrade():
            return seal(Kind.UPGRADE, entry, format)


def encode_in_parts(entry: Entry, format: int) -> list[tuple[Entry, bytes]]:
    """Entries that together do what this one does, each with a record that Kafka takes.

    A log has many writers, and a checkpoint may fall anywhere in it. So a large entry becomes smaller
    entries that each stand alone, where other large records become pieces.
    """
    if isinstance(entry, Edit) and len(entry.changes) > _MOST_CHANGES:
        parts = _divided(entry, -(-len(entry.changes) // _MOST_CHANGES))
        return [encoded for part in parts for encoded in encode_in_parts(part, format)]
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
        case Impressions() if entry.later_sources:
            return list(entry.by_source())
        case Impressions(batch=batch):
            return [replace(entry, batch=take(batch, share)) for share in shares(batch.size)]
        case Outcomes(outcomes=outcomes):
            return [replace(entry, outcomes=outcomes[share]) for share in shares(len(outcomes))]
        case Plan(keys=keys, versions=versions, paces=paces, goals=goals):
            columns = (np.array_split(column, count) for column in (keys, versions, paces, goals))
            return [Plan(entry.rule, entry.clock_ms, *share) for share in zip(*columns, strict=True)]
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
            batch = unpack_batch(packed.batch)
            return Impressions(packed.source, packed.rule, batch, packed.wall_ms, packed.later_sources)
        case Kind.OUTCOMES:
            told = unseal(record, _PackedOutcomes)
            return Outcomes(told.source, with_ids(np.frombuffer(told.numbers, OUTCOME_NUMBERS), told.ids))
        case Kind.PLAN:
            plan = unseal(record, _PackedPlan)
            return Plan(
                rule=plan.rule,
                clock_ms=plan.clock_ms,
                keys=np.frombuffer(plan.keys, _INT64),
                versions=np.frombuffer(plan.versions, _INT64),
                paces=np.frombuffer(plan.paces, PACE),
                goals=np.frombuffer(plan.goals, PLANNED_GOAL),
            )
        case Kind.EDIT:
            return unseal(record, Edit)
        case Kind.TRANSFER:
            return (
                format1.unpack_transfer(record) if record[0] == format1.FORMAT else unseal(record, Transfer)
            )
        case Kind.REFERRAL:
            return unseal(record, Referral)
        case Kind.TIMEOUT:
            return unseal(record, Timeout)
        case Kind.SEAL:
            return unseal(record, Seal)
        case Kind.UPGRADE:
            return unseal(record, Upgrade)
    raise ValueError(f"a record of kind {kind.name} is no log entry")
