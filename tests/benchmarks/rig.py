"""Traffic, topics and contenders for the benchmarks that run on Kafka."""

import io
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
from confluent_kafka import Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from pipeline.engine.batch import take
from pipeline.engine.campaign import FrequencyCap
from pipeline.formats.campaigns import write_campaigns
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.local.sending import send
from pipeline.offline.generator import Generator, Shape
from tests.commands import environment
from tests.live import Deployment, eventually
from tests.scenario import HOUR

PAPER_RATE = 27_800


def market(campaigns, bids, rate=PAPER_RATE, **shape):
    """An hour's flight at so many impressions a second, with a frequency cap on every campaign."""
    shape = {"users": 1_000_000, "frequency_cap": FrequencyCap(2, HOUR), "daily_swing": 0} | shape
    return Generator(
        Shape(campaigns=campaigns, bids=bids, impressions=round(rate * 3600), flight_ms=HOUR, **shape)
    )


def flight(impressions, **shape):
    """A whole flight in so many impressions. Budgets run out in it, and plans are made throughout."""
    shape = {
        "campaigns": 100,
        "bids": 10,
        "users": impressions // 3,
        "daily_swing": 0,
        "flight_ms": HOUR,
    } | shape
    return Generator(Shape(impressions=impressions, frequency_cap=FrequencyCap(2, HOUR), **shape))


def first(generator, count):
    for batch in generator.batches():
        yield take(batch, np.arange(min(count, batch.size)))
        if (count := count - batch.size) <= 0:
            return


def has_quix():
    """Quix Streams comes with the extra `bench`."""
    return find_spec("quixstreams") is not None


def cpu_seconds(processes):
    """User and system time, with that of children that have ended."""
    return sum(sum(each.cpu_times()[:4]) for each in processes)


class Rig(Deployment):
    """Fresh topics with the market's campaigns, deleted on leaving."""

    def __init__(self, broker, folder, generator, **layout):
        super().__init__(Cluster(broker.address, prefix=f"bench-{uuid.uuid4().hex[:8]}", **layout), folder)
        write_campaigns(generator.campaigns(), table := io.StringIO())
        self.apply(table.getvalue())
        self._admin = AdminClient(self.cluster.librdkafka_settings())
        self.consumer = Consumer(
            {**self.cluster.librdkafka_settings(), "group.id": "unused", "enable.auto.commit": False}
        )

    def __exit__(self, *exception):
        self.consumer.close()
        super().__exit__(*exception)
        ours = [name for name in self._admin.list_topics().topics if name.startswith(self.cluster.prefix)]
        for deleted in self._admin.delete_topics(ours).values():
            deleted.result()

    def new_topic(self, name):
        """With as many partitions as the impressions have."""
        topic, partitions = f"{self.cluster.prefix}.{name}", self.topics.partitions[self.topics.impressions]
        self._admin.create_topics([NewTopic(topic, partitions)])[topic].result()
        # A baseline that starts before the broker lists the partitions may not look again for minutes.
        eventually(lambda: len(self.partitions(topic)) == partitions)
        return topic

    def publish(self, batches, topic=None, arrow=False):
        with Publisher(self.cluster, linger_ms=20) as publisher:
            for batch in batches:
                send(batch, topic or self.topics.impressions, publisher, arrow)

    @contextmanager
    def baseline(self, name, inputs):
        """Gives the topic of its answers, and its process."""
        outputs = self.new_topic(f"{name}-answers")
        command = [sys.executable, "-m", "tests.benchmarks.baselines", name, self.cluster.servers]
        options = {"env": environment(), "cwd": self.folder, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*command, inputs, outputs], **options) as process:
            try:
                yield outputs, process
            finally:
                process.kill()

    def partitions(self, topic):
        numbers = self.consumer.list_topics(topic).topics[topic].partitions
        return [TopicPartition(topic, number) for number in numbers]

    def stored(self, partitions):
        try:
            return sum(self.consumer.get_watermark_offsets(each)[1] for each in partitions)
        except KafkaException:  # a new topic has no leader yet
            return 0

    def drain_rate(self, topic, count):
        """Answers a second, from when a tenth of `count` are stored to when all are."""
        partitions, start, deadline = self.partitions(topic), None, time.monotonic() + 300
        while time.monotonic() < deadline:
            stored, now = self.stored(partitions), time.perf_counter()
            if start and stored >= count:
                return (stored - start[0]) / (now - start[1])
            start = start or (stored >= count / 10 and (stored, now))
            time.sleep(0.05)
        raise TimeoutError(f"{topic} has {stored:,} of {count:,} answers")
