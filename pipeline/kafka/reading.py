"""Reading a whole topic or its newest records, with no group membership and no commits."""

import time
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from typing import Any

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin, refusal
from pipeline.kafka.cluster import Cluster

QUIET_SECONDS = 3  # After this long with no record, the reader checks that the broker is still there.
STALL_SECONDS = 60  # After this long it gives up, even if the broker is there.
TAIL_RECORDS = 1000
TAIL_BYTES = 16 << 20
_PROBE_RECORDS = 2  # The very last offset may be a transaction's marker, which is no record.

_SETTINGS = {
    "isolation.level": "read_committed",
    # Compaction and transaction markers leave offsets with no record, so the last one may never come.
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "fetch.wait.max.ms": 10,
    "fetch.queue.backoff.ms": 5,
    "max.partition.fetch.bytes": 8 << 20,
}


def groupless_settings(cluster: Cluster) -> dict[str, Any]:
    """Settings for a consumer that joins no group and commits nothing."""
    return cluster.librdkafka_settings() | {
        "group.id": f"{cluster.prefix}.readers",  # confluent-kafka insists on a name.
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        "fetch.error.backoff.ms": 50,
    }


def stored_offsets(cluster: Cluster, topic: str, partitions: Iterable[int] | None = None) -> dict[int, range]:
    """The offsets that each partition holds, of those given or of all."""
    admin = Admin(cluster)
    description = admin.describe([topic]).get(topic)
    if description is None:
        raise DualpaceError(f"Kafka at {cluster.servers} has no topic {topic}")
    existing = {partition.id for partition in description.partitions}
    chosen = existing if partitions is None else set(partitions)
    if chosen - existing:
        raise DualpaceError(f"the topic {topic} has no partition {min(chosen - existing)}")
    stored = admin.stored([(topic, partition) for partition in sorted(chosen)])
    return {partition: offsets for (_, partition), offsets in stored.items()}


def read_topic(
    cluster: Cluster,
    topic: str,
    partitions: Iterable[int] | None = None,
    start: Mapping[int, int] | None = None,
) -> Generator[Message, None, None]:
    """The committed records that are in the topic at this call, in order within each partition.

    `start` gives the first offset of some partitions, and the others begin at their earliest. If
    retention has removed a record that was asked for, that is an error and never a silent gap.
    """
    spans = {}
    for partition, stored in stored_offsets(cluster, topic, partitions).items():
        first = (start or {}).get(partition, stored.start)
        if first < stored.start:
            raise _removed(topic, partition)
        if first < stored.stop:
            spans[partition] = range(first, stored.stop)
    return _read_spans(cluster, topic, spans)


def read_tail(cluster: Cluster, topic: str, stored: dict[int, range]) -> list[Message]:
    """The last records of each partition, oldest first: about TAIL_RECORDS in all, or fewer if large.

    Kafka reads only forwards, so a few are read first to learn how far back TAIL_BYTES will reach.
    """
    stored = {partition: offsets for partition, offsets in stored.items() if offsets}
    newest = _read_last(cluster, topic, stored, count=_PROBE_RECORDS)
    largest = max(map(len, newest), default=0)
    count = min(TAIL_RECORDS, TAIL_BYTES // max(largest, 1)) // len(stored)
    if count <= _PROBE_RECORDS or all(len(offsets) <= _PROBE_RECORDS for offsets in stored.values()):
        return newest
    return _read_last(cluster, topic, stored, count=count)


def _read_last(cluster: Cluster, topic: str, stored: dict[int, range], *, count: int) -> list[Message]:
    start = {partition: offsets[-count:].start for partition, offsets in stored.items()}
    tail, size = [], 0
    with closing(read_topic(cluster, topic, partitions=stored, start=start)) as messages:
        for message in messages:
            size += len(message)
            if (message.offset() or 0) in stored[message.partition() or 0]:  # More may have come since.
                tail.append(message)
            if size > TAIL_BYTES:
                break
    return sorted(tail, key=lambda message: message.timestamp()[1])


def _read_spans(cluster: Cluster, topic: str, spans: dict[int, range]) -> Generator[Message, None, None]:
    if not spans:
        return
    consumer = Consumer(groupless_settings(cluster) | _SETTINGS)
    try:
        consumer.assign([TopicPartition(topic, partition, span.start) for partition, span in spans.items()])
        ends: dict[int | None, int] = {partition: span.stop for partition, span in spans.items()}
        while ends:
            message = consumer.poll(0)
            if message is None or message.error():
                message = _next_progress(consumer, cluster, topic, message)
            partition, offset = message.partition(), message.offset() or 0
            if partition not in ends:
                continue
            is_record = not message.error()
            if is_record and offset < ends[partition]:
                yield message
            if offset + is_record >= ends[partition]:
                del ends[partition]
                consumer.pause([TopicPartition(topic, partition or 0)])
    finally:
        consumer.close()


def _next_progress(consumer: Consumer, cluster: Cluster, topic: str, message: Message | None) -> Message:
    """Wait, starting from `message`, for a record or for the end of a partition."""
    began = probed = time.monotonic()
    while True:
        if message is not None:
            error = message.error()
            if error is None or error.code() == KafkaError._PARTITION_EOF:
                return message
            if error.code() == KafkaError._AUTO_OFFSET_RESET:
                raise _removed(topic, message.partition())
            # librdkafka looks up the group's coordinator. A refusal does no harm, as no group is used.
            if error.code() not in (KafkaError.GROUP_AUTHORIZATION_FAILED, KafkaError._TRANSPORT):
                raise refusal("read", topic, error)
        if time.monotonic() - began > STALL_SECONDS:
            raise DualpaceError(f"Kafka at {cluster.servers} sent nothing of {topic} for {STALL_SECONDS} s")
        if time.monotonic() - probed > QUIET_SECONDS:
            Admin(cluster)
            probed = time.monotonic()
        message = consumer.poll(0.1)


def _removed(topic: str, partition: int | None) -> DualpaceError:
    return DualpaceError(f"records of {topic}, partition {partition}, were removed before they could be read")
