"""The demo: a day of generated traffic, sent through Kafka and a worker in under a minute."""

import time
from collections.abc import Callable
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from confluent_kafka.admin import NewTopic

from pipeline.engine.bounds import DAY_MS
from pipeline.engine.campaign import FrequencyCap
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.local.demo_score import Score, Scoreboard, Summary, greedy_wins
from pipeline.local.demo_services import Services
from pipeline.local.sending import due_parts, send
from pipeline.offline.generator import Generator, Shape
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.feeding import Schedule
from pipeline.prefix.topics import ensure_topics
from pipeline.storage.reports import encode_report
from pipeline.traffic.seeding import history_reports

RATE = 2_000
MOST_IMPRESSIONS = 300_000  # The scoreboard remembers each one, so a longer demo lowers its rate.
# The first seed whose market can deliver every budget, so that each row of the table shows pacing.
SHAPE = Shape(campaigns=12, bids=6, load=0.25, frequency_cap=FrequencyCap(5, DAY_MS), seed=2)
_WARM_UP_PARTITIONS, _WARM_UP_ROUNDS = 4, 400
_SHOW_S = 0.25
_SILENCE_S = 60


class Demo:
    """One run of the demo. Creating it stores the campaigns, and seeds the planner with the day before."""

    def __init__(self, services: Services, seconds: float) -> None:
        self._services, self._seconds = services, seconds
        self.shape = SHAPE.changed(impressions=min(round(RATE * seconds), MOST_IMPRESSIONS))
        self._generator = Generator(self.shape)
        self._cluster = Cluster(services.kafka.address)
        self._topics = ensure_topics(self._cluster)
        campaigns = self._generator.campaigns()
        Catalogue(self._cluster, self._topics).apply(lambda _: campaigns)
        with Publisher(self._cluster) as publisher:
            for report in history_reports(self._generator.batches(-1)):
                publisher.send(self._topics.reports, encode_report(report), partition=0)
        self._board = Scoreboard(campaigns, greedy_wins(self._generator))
        self._warm_kafka()

    def _warm_kafka(self) -> None:
        """A new broker is several times slower until its JVM has compiled what it runs most."""
        topic, admin = "warm-up", Admin(self._cluster)
        admin.create([NewTopic(topic, _WARM_UP_PARTITIONS)])
        consumer = self._consumer({topic: _WARM_UP_PARTITIONS})
        with closing(consumer), Publisher(self._cluster, linger_ms=0) as publisher:
            for _ in range(_WARM_UP_ROUNDS):
                for partition in range(_WARM_UP_PARTITIONS):
                    publisher.send(topic, bytes(1000), partition=partition)
                publisher.flush()
                consumer.consume(100, 0)

    def run(self, show: Callable[[Score], None]) -> Summary:
        """Send the day and read every answer. `show` gets the score a few times a second."""
        board, began = self._board, time.monotonic()
        show_at = heard_at = began

        topics = self._topics
        followed = {topic: topics.partitions[topic] for topic in (topics.allocations, topics.prices)}
        with closing(self._consumer(followed)) as consumer, Publisher(self._cluster) as publisher:

            def listen(seconds: float) -> None:
                nonlocal show_at, heard_at
                for message in consumer.consume(5_000, seconds):
                    if message.error():
                        continue  # The client retries by itself, and `check` notices if Kafka has gone.
                    if message.topic() == self._topics.prices:
                        board.note_price(message.value() or b"")
                    else:
                        board.note_answer(message.key(), message.value() or b"", message.timestamp()[1])
                        heard_at = time.monotonic()
                if time.monotonic() >= show_at:
                    show_at = time.monotonic() + _SHOW_S
                    self._services.check()
                    show(board.score())

            schedule = Schedule(self.shape.flight_ms / 1000 / self._seconds, listen)
            for part in due_parts(self._generator.batches(), schedule):
                ids = map(part.id_of, range(part.size))
                board.unanswered.update(dict.fromkeys(ids, time.time_ns() // 1_000_000))
                send(part, self._topics.impressions, publisher)
                listen(0)
            heard_at = time.monotonic()
            while board.unanswered:
                listen(0.01)
                if time.monotonic() - heard_at > _SILENCE_S:
                    raise DualpaceError(
                        f"{len(board.unanswered):,} impressions got no answer in {_SILENCE_S} s"
                    )
            return board.summary(time.monotonic() - began)

    def _consumer(self, partitions: dict[str, int]) -> Consumer:
        settings = {"group.id": "demo", "enable.auto.commit": False, "fetch.wait.max.ms": 50}
        consumer = Consumer(self._cluster.librdkafka_settings() | settings)
        consumer.assign(
            [
                TopicPartition(topic, partition, OFFSET_BEGINNING)
                for topic, count in partitions.items()
                for partition in range(count)
            ]
        )
        return consumer
