"""The audit of a live prefix.

Workers may be running, so the order of reading matters. Their progress is read first, so that every answer
and settlement that it covers has been published by the time those are read. The settlements come before the
answers that they refer to. The logs and then the campaigns are read last, so that they include everything
that the answers and settlements were decided from.
"""

import time
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

from confluent_kafka import Message

from pipeline.audit.auditor import Audit, Auditor
from pipeline.audit.evidence import NEVER, Evidence, Record
from pipeline.audit.progress import impression_sources, ledger_of, progress_of, read_committed
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.totals import Booked
from pipeline.engine.entries import Source
from pipeline.formats.arrow.records import decode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.records import is_marked_as_arrow
from pipeline.formats.registry.frames import schema_id_of
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.stored_shards import read_checkpoints
from pipeline.prefix.topics import Topics

_CHECKPOINT_WAIT_S = 5.0
_ARROW_START = b"\xff\xff\xff\xff"
_PART_BYTES, _PART_RECORDS = 2 << 20, 2_000


def audit_topics(cluster: Cluster, topics: Topics) -> Audit:
    committed, shards = read_committed(cluster, topics), read_checkpoints(cluster, topics)
    names = [*(each.name for each in topics.earlier_logs), topics.log]
    first_shards = topics.earlier_logs[0].shards if topics.earlier_logs else topics.shards
    auditor, catalogue = Auditor(first_shards), Catalogue(cluster, topics)
    evidence = auditor.evidence
    _read_settlements(cluster, topics, evidence)
    for record in _records(
        cluster,
        topics.allocations,
        topics.partitions[topics.allocations],
        lambda _, ms: evidence.note_removal(ms),
    ):
        evidence.add_allocation(record)
    has_every_allocation = evidence.answers_kept_from_ms is None
    for record in _records(
        cluster, topics.rejects, topics.partitions[topics.rejects], lambda _, ms: evidence.note_removal(ms)
    ):
        evidence.add_reject(record)
    seals = [each.sealed_at for each in shards[0].progress.earlier]
    for topic, logs in zip(names, auditor.generations(seals, topics.shards), strict=True):
        _read_logs(cluster, topic, logs)
    for source in impression_sources(topics):
        _read_inputs(cluster, source, evidence)
    catalogue.refresh(auditor.add_edit)

    ledger = ledger_of(catalogue.campaigns().values(), shards)
    audit = auditor.judge(progress_of(committed or {}, shards, ledger if has_every_allocation else {}))
    totals, findings = audit.totals, audit.findings
    findings.notes += _notes_of_cuts(auditor, ledger)
    if committed is None:
        findings.notes.append(
            f"Kafka did not give the offsets of the group {topics.group}, which takes the right to describe "
            "it. So an input that never reached a shard counts as not processed yet."
        )
    differences = [*totals.overspent_in(ledger), *totals.overbilled_in(ledger)]
    if has_every_allocation:
        differences += totals.unanswered_in(ledger)
    else:
        findings.notes.append("Retention has removed the oldest allocations, so only the rest were checked.")

    # The ledger trails the answers by up to a checkpoint.
    deadline, is_overdue = time.monotonic() + _CHECKPOINT_WAIT_S, False
    while (unbooked := list(totals.unbooked_in(ledger))) and not is_overdue:
        time.sleep(0.3)
        is_overdue = time.monotonic() > deadline
        ledger = ledger_of(catalogue.campaigns().values(), read_checkpoints(cluster, topics))
    if unbooked:
        findings.notes.append(
            "The ledger lacks the answers that a reshard has given, until that has finished."
            if topics.moving_to
            else "If a worker was killed, the ledger lacks its last answers until one runs again."
        )
    for finding in differences + unbooked:
        findings.add(*finding)
    return audit


def _records(
    cluster: Cluster, topic: str, partitions: int, note_removal: Callable[[int, int], None]
) -> Iterator[Record]:
    """Read a topic. At each gap in offsets, call `note_removal` with the partition and next timestamp."""
    expected = dict.fromkeys(range(partitions), 0)
    for message in read_topic(cluster, topic, expected):
        partition, offset = message.partition() or 0, message.offset() or 0
        _, timestamp_ms = message.timestamp()
        if offset > expected[partition]:
            note_removal(partition, timestamp_ms)
        expected[partition] = offset + 1
        yield Record(message.key(), message.value(), partition, offset=offset, timestamp_ms=timestamp_ms)
    starts = Admin(cluster).offsets([(topic, partition) for partition in expected], end=False)
    for (_, partition), start in starts.items():
        if start > expected[partition]:
            note_removal(partition, NEVER)


def _read_logs(cluster: Cluster, topic: str, logs: list[ShardLog]) -> None:
    if not Admin(cluster).describe([topic]):  # An operator may delete the log of an earlier generation.
        for log in logs:
            log.note_removal(NEVER)
        return
    for record in _records(cluster, topic, len(logs), lambda partition, ms: logs[partition].note_removal(ms)):
        logs[record.partition].add(record)


def _read_settlements(cluster: Cluster, topics: Topics, evidence: Evidence) -> None:
    if topics.settlements not in topics.partitions:  # A prefix in format 1 has no such topic.
        return
    for record in _records(
        cluster,
        topics.settlements,
        topics.partitions[topics.settlements],
        lambda _, ms: evidence.note_settlements_removed(ms),
    ):
        evidence.add_settlement(record)
    if evidence.settlements_kept_from_ms is not None:
        evidence.findings.notes.append(
            "Retention has removed the oldest settlements, so only the rest were checked."
        )


def _read_inputs(cluster: Cluster, source: Source, evidence: Evidence) -> None:
    for is_arrow, messages in groupby(read_topic(cluster, source.topic, [source.partition]), _is_arrow):
        records = ((message.value(), message.offset() or 0, message.timestamp()[1]) for message in messages)
        if is_arrow:
            for record in records:
                evidence.add_inputs(source, *decode_arrow(*record))
        else:
            for part in _parts(records):
                evidence.add_framed(source, [offset for value, offset, _ in part if _is_framed(value)])
                if plain := [record for record in part if not _is_framed(record[0])]:
                    evidence.add_inputs(source, *decode_json(*zip(*plain, strict=True)))


def _is_framed(value: bytes | None) -> bool:
    return schema_id_of(value) is not None


def _is_arrow(message: Message) -> bool:
    try:
        headers: Any = message.headers() or ()
    except (UnicodeError, SystemError):  # A header's name is not UTF-8, and then none of them can be read.
        return (message.value() or b"").startswith(_ARROW_START)
    return is_marked_as_arrow(headers)


def _parts(records: Iterator[tuple[bytes | None, int, int]]) -> Iterator[list[tuple[bytes | None, int, int]]]:
    part, size = [], 0
    for record in records:
        part.append(record)
        size += len(record[0] or b"")
        if size >= _PART_BYTES or len(part) >= _PART_RECORDS:
            yield part
            part, size = [], 0
    if part:
        yield part


def _notes_of_cuts(auditor: Auditor, ledger: dict[str, Booked]) -> Iterator[str]:
    for name, booked in ledger.items():
        budgets_micros = [campaign.budget_micros for campaign in auditor.versions[name].values()]
        spend_micros = booked.spend_micros + booked.below_micros
        fits = [micros is None or spend_micros <= micros for micros in budgets_micros]
        if any(fits) and not fits[-1]:
            yield f"{name!r} has spent more than its present budget, which was cut from a larger one."
