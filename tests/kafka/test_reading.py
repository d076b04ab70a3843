import os
import signal

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES, FRAMING_BYTES
from pipeline.kafka.reading import read_topic
from pipeline.prefix.topic_plan import plan_topics


@pytest.fixture
def topic(cluster):
    name, admin = f"{cluster.prefix}.ledger", Admin(cluster)
    largest = dict.fromkeys(
        ["max.message.bytes", "segment.bytes"], str(FORMAT_1_RECORD_BYTES + FRAMING_BYTES)
    )
    admin.create([NewTopic(name, 3, config=plan_topics(3, 3)["ledger"].settings(1) | largest)])
    admin.offsets([(name, partition) for partition in range(3)], end=True)
    return name


def send(cluster, topic, partition, *values):
    producer = Producer(cluster.librdkafka_settings())
    for value in values:
        producer.produce(topic, value, key=b"key", partition=partition)
    assert producer.flush(60) == 0


def values(messages):
    return [message.value() for message in messages]


def test_reads_the_chosen_partitions_from_the_chosen_offsets(cluster, topic):
    assert values(read_topic(cluster, topic)) == []
    send(cluster, topic, 0, b"a", b"b", b"c")
    send(cluster, topic, 2, b"d")
    assert sorted(values(read_topic(cluster, topic))) == [b"a", b"b", b"c", b"d"]
    assert values(read_topic(cluster, topic, [0, 1])) == [b"a", b"b", b"c"]
    assert values(read_topic(cluster, topic, start={0: 2, 2: 1})) == [b"c"]


def test_stops_where_the_topic_ended_at_the_call(cluster, topic):
    send(cluster, topic, 0, b"before")
    messages = read_topic(cluster, topic)
    send(cluster, topic, 0, b"after")
    assert values(messages) == [b"before"]


def test_skips_aborted_records_and_ends_on_a_transaction_marker(cluster, topic):
    producer = Producer(cluster.librdkafka_settings() | {"transactional.id": cluster.prefix})
    producer.init_transactions(60)
    for value, finish in ((b"kept", producer.commit_transaction), (b"dropped", producer.abort_transaction)):
        producer.begin_transaction()
        producer.produce(topic, value, key=b"key", partition=0)
        producer.flush(60)
        finish(60)
    assert values(read_topic(cluster, topic)) == [b"kept"]


def test_a_changelog_carries_the_largest_record(cluster, topic):
    send(cluster, topic, 0, bytes(FORMAT_1_RECORD_BYTES))
    assert [len(value) for value in values(read_topic(cluster, topic))] == [FORMAT_1_RECORD_BYTES]


def test_start_that_was_removed_is_an_error(cluster):
    topic, admin = f"{cluster.prefix}.log", Admin(cluster)
    admin.create([NewTopic(topic, 1)])
    admin.offsets([(topic, 0)], end=True)
    send(cluster, topic, 0, b"old", b"new")
    client = AdminClient(cluster.librdkafka_settings())
    for future in client.delete_records([TopicPartition(topic, 0, 1)]).values():
        future.result()
    assert values(read_topic(cluster, topic)) == [b"new"]
    with pytest.raises(DualpaceError, match="were removed"):
        read_topic(cluster, topic, start={0: 0})


def test_missing_topic_or_partition_is_named(cluster, topic):
    with pytest.raises(DualpaceError, match=r"has no topic .*absent"):
        read_topic(cluster, f"{cluster.prefix}.absent")
    with pytest.raises(DualpaceError, match="has no partition 3"):
        read_topic(cluster, topic, [3])


def test_broker_that_stops_answering_is_an_error(broker, cluster, topic, monkeypatch):
    send(cluster, topic, 0, b"unread")
    messages = read_topic(cluster, topic)
    monkeypatch.setattr("pipeline.kafka.reading.QUIET_SECONDS", 0.1)
    monkeypatch.setattr("pipeline.kafka.admin.CONNECT_SECONDS", 0.3)
    os.kill(broker.pid, signal.SIGSTOP)
    try:
        with pytest.raises(DualpaceError, match="no Kafka broker answers"):
            next(messages)
    finally:
        os.kill(broker.pid, signal.SIGCONT)
