"""What operators and producers do to topics, with real workers on real Kafka."""

import json
import os
import signal
import struct

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from pipeline.formats.arrow.records import encode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.records import ARROW_CONTENT_TYPE
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.local.broker import LocalBroker
from tests.live import FLIGHT, Deployment, eventually
from tests.scenario import START, decoded, impression, traffic

CAMPAIGNS = f"id,budget,start,end,pacing\na,100,{FLIGHT},asap\n"


class Operator:
    def __init__(self, cluster):
        self._cluster, self._client = cluster, AdminClient(cluster.librdkafka_settings())

    def do(self, method, *requests):
        for future in getattr(self._client, method)(list(requests)).values():
            future.result()

    def delete(self, topic):
        self.do("delete_topics", topic)
        eventually(lambda: not Admin(self._cluster).describe([topic]))

    def create(self, topic, partitions, **settings):
        self.do("create_topics", NewTopic(topic, partitions, config=settings))
        Admin(self._cluster).offsets([(topic, number) for number in range(partitions)], end=True)

    def publish(self, topic, records, settings=(), **options):
        """With a new producer, since one that knew a deleted topic would not go on."""
        producer = Producer({**self._cluster.librdkafka_settings(), **dict(settings)})
        for record in records:
            producer.produce(topic, record if isinstance(record, bytes) else json.dumps(record), **options)
        assert producer.flush(60) == 0


@pytest.mark.slow
def test_a_worker_reads_on_through_a_new_topic_new_partitions_and_odd_records(deployment):
    operator, topic = Operator(deployment.cluster), deployment.topics.impressions
    deployment.apply(CAMPAIGNS)
    worker = deployment.start().ready()
    operator.publish(topic, traffic(START, 300, a=1), partition=0)
    deployment.answers(300)
    assert "made again" not in worker.log

    operator.delete(topic)
    eventually(lambda: f"the topic {topic} has been deleted" in worker.get("/readyz")[1])
    operator.create(topic, 4)
    operator.publish(topic, traffic(START, 400, a=1), partition=0)
    deployment.answers(700)
    worker.process.send_signal(signal.SIGSTOP)  # so that it does not see the topic missing
    operator.delete(topic)
    operator.create(topic, 4)
    operator.publish(topic, traffic(START, 500, a=1), partition=0)
    worker.process.send_signal(signal.SIGCONT)
    deployment.answers(1200)

    operator.do("create_partitions", NewPartitions(topic, 6))
    Admin(deployment.cluster).offsets([(topic, 5)], end=True)
    operator.publish(topic, traffic(START, 100, a=1), partition=5)
    deployment.answers(1300)

    latin_1 = ("gr\xf6\xdfe".encode("latin-1"), b"1")
    for codec in ("none", "zstd"):
        operator.publish(topic, traffic(START, 20, a=1), {"compression.type": codec}, headers=[latin_1])
    arrow = encode_arrow(decoded(decode_json, traffic(START, 10, a=1)))
    operator.publish(topic, [arrow], headers=[latin_1, ("content-type", ARROW_CONTENT_TYPE)])
    deployment.answers(1350)

    producer = Producer({**deployment.cluster.librdkafka_settings(), "transactional.id": topic})
    producer.init_transactions()
    for end in (producer.abort_transaction, producer.commit_transaction, producer.abort_transaction):
        producer.begin_transaction()
        producer.produce(topic, json.dumps(impression(a=1)), partition=1)
        producer.flush()
        end()
    deployment.answers(1351)
    eventually(lambda: worker.metric("dualpace_lag_records", topic="impressions") == 0)
    assert deployment.records(deployment.topics.rejects) == []
    assert deployment.audit()["findings"] == []


@pytest.mark.slow
def test_inputs_with_no_reader_show_as_lag_and_those_that_expire_are_counted(deployment):
    operator, topic = Operator(deployment.cluster), deployment.topics.impressions
    deployment.apply(CAMPAIGNS)
    allocator, intake = deployment.start("--role", "allocate"), deployment.start("--role", "intake")
    deployment.send(traffic(START, 100, a=1), partition=0)
    deployment.answers(100)
    assert intake.stop() == 0
    deployment.send(traffic(START, 5000, gap=10, a=1), partition=0)
    eventually(lambda: allocator.metric("dualpace_lag_records", topic="impressions") == 5000)
    assert allocator.metric("dualpace_unread_seconds", topic="impressions", partition="0") > 0

    operator.do("delete_records", TopicPartition(topic, 0, 4100))
    intake = deployment.start("--role", "intake")
    deployment.answers(1100)
    assert f"Partition 0 of {topic} has lost 4000 records before they were read" in intake.log
    assert intake.metric("dualpace_lost_inputs_total") == 4000
    eventually(lambda: allocator.metric("dualpace_unread_seconds") == 0)


@pytest.mark.slow
def test_campaigns_that_are_deleted_stop_every_command_until_they_are_restored(deployment):
    operator, topics = Operator(deployment.cluster), deployment.topics
    for budget in (90, 95, 100):
        deployment.apply(CAMPAIGNS.replace("100", str(budget)))
    worker = deployment.start().ready()
    deployment.send(traffic(START, 5, a=10**6))
    deployment.answers(5)
    operator.delete(topics.campaigns)
    assert worker.process.wait(60) == 1
    assert f"The topic {topics.campaigns} has been deleted" in worker.log

    cause = f"the topic {topics.campaigns} has been deleted or emptied"
    for command in ("status", "audit"):
        assert cause in deployment.command(command, status=1).stderr
    operator.create(topics.campaigns, 1)  # as a broker that creates topics on demand would
    assert cause in deployment.command("campaigns", "apply", "-", input=CAMPAIGNS, status=1).stderr
    operator.delete(topics.campaigns)

    assert "Restored 1 campaign." in deployment.command("campaigns", "restore").stdout
    assert "Restored 0 campaigns." in deployment.command("campaigns", "restore").stdout
    assert "0 created, 1 changed" in deployment.apply("id,budget\na,10\n")
    deployment.start()
    deployment.send(traffic(START, 100, a=10**6))
    assert sum(answer["cost_micros"] for answer in deployment.answers(105).values()) == 10 * 10**6
    assert deployment.audit()["findings"] == []


def test_a_mistyped_prefix_is_named_and_nothing_is_created(deployment):
    prefix = deployment.cluster.prefix
    error = deployment.command("audit", "--prefix", f"{prefix}x", status=1).stderr
    assert f"no topics under the prefix '{prefix}x'" in error
    assert prefix in error.partition("It has the prefixes: ")[2].strip().split(", ")
    assert not any(name.startswith(f"{prefix}x") for name in Admin(deployment.cluster).topic_names())


def cut_segment(folder, from_offset):
    (path,) = folder.glob("*.log")
    data, at = path.read_bytes(), 0
    while (batch := struct.unpack_from(">qi", data, at))[0] < from_offset:
        at += 12 + batch[1]
    os.truncate(path, at)


@pytest.mark.slow
def test_a_partition_that_loses_its_tail_is_read_again_from_there(tmp_path):
    with (
        LocalBroker(tmp_path / "kafka") as broker,
        Deployment(Cluster(broker.address), tmp_path) as deployment,
    ):
        operator, topic = Operator(deployment.cluster), deployment.topics.impressions
        deployment.apply(CAMPAIGNS)
        worker, answered = deployment.start().ready(), 100
        operator.publish(topic, traffic(START, 100, a=1), partition=0)
        for is_running in (True, False):
            end = Admin(deployment.cluster).offsets([(topic, 0)], end=True)[topic, 0]
            operator.publish(topic, traffic(START, 200, a=1), partition=0)
            deployment.answers(answered := answered + 200)
            if not is_running:
                assert worker.stop() == 0
            broker.kill()
            cut_segment(next(broker.data_dir.rglob(f"{topic}-0")), end)
            broker.start()
            operator.publish(topic, traffic(START, 300, a=1), partition=0)
            worker = worker if is_running else deployment.start()
            deployment.answers(answered := answered + 300)
            assert f"Partition 0 of {topic} has lost its newest 200 records" in worker.log
        assert deployment.records(deployment.topics.rejects) == []
        assert deployment.audit()["findings"] == []
