"""Reading a topic once through, with no group membership and no commits."""

import time
from collections.abc import Generator, Iterable, Mapping

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin, refusal
from pipeline.kafka.cluster import Cluster

QUIET_SECONDS = 3  # before asking whether the broker is still there
STALL_SECONDS = 60  # before giving up on one that is there but sends nothing

SETTINGS = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "isolation.level": "read_committed",
    # Compaction and transaction markers leave offsets with no record, so the last one may never come.
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "fetch.wait.max.ms": 10,
    "fetch.queue.backoff.ms": 5,
    "fetch.error.backoff.ms": 50,
    "max.partition.fetch.bytes": 8 << 20,
}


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
    admin = Admin(cluster)
    description = admin.describe([topic]).get(topic)
    if description is None:
        raise DualpaceError(f"Kafka at {cluster.servers} has no topic {topic}")
    existing = {partition.id for partition in description.partitions}
    chosen = existing if partitions is None else set(partitions)
    if chosen - existing:
        raise DualpaceError(f"the topic {topic} has no partition {min(chosen - existing)}")
    places = [(topic, partition) for partition in sorted(chosen)]
    ends, earliest = admin.offsets(places, end=True), admin.offsets(places, end=False)
    spans = {}
    for place in places:
        first = (start or {}).get(place[1], earliest[place])
        if first < earliest[place]:
            raise _removed(*place)
        if first < ends[place]:
            spans[place[1]] = range(first, ends[place])
    return _read_spans(cluster, topic, spans)


def _read_spans(cluster: Cluster, topic: str, spans: dict[int, range]) -> Generator[Message, None, None]:
    if not spans:
        return
    # confluent-kafka insists on a group's name, though this consumer never joins it.
    consumer = Consumer(
        {**cluster.librdkafka_settings(), **SETTINGS, "group.id": f"{cluster.prefix}.readers"}
    )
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
            # librdkafka looks up the group's coordinator, which a reader needs no right to do.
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
