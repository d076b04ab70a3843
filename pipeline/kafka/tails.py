"""Reading the newest records of a topic, at a cost that does not grow with the topic."""

from contextlib import closing

from confluent_kafka import Message

from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.prefix.topics import Topics

TAIL_RECORDS = 1000
TAIL_BYTES = 16 << 20
_PROBE_RECORDS = 2  # The very last offset may be a transaction's marker, which is no record.


def stored_offsets(cluster: Cluster, topics: Topics, topic: str) -> dict[int, range]:
    """By partition, for those that are not empty. This needs no right to read the topic."""
    admin, places = Admin(cluster), [(topic, number) for number in range(topics.partitions[topic])]
    starts, ends = admin.offsets(places, end=False), admin.offsets(places, end=True)
    return {place[1]: range(starts[place], ends[place]) for place in places if starts[place] < ends[place]}


def read_tail(cluster: Cluster, topic: str, stored: dict[int, range]) -> list[Message]:
    """The last records of each partition, oldest first: about TAIL_RECORDS in all, or fewer if large.

    Kafka reads only forwards, so a few are read first to learn how far back TAIL_BYTES will reach.
    """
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
