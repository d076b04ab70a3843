"""The client's connections to Kafka: a producer for each input topic, and a reader of one partition.

librdkafka reconnects by itself. Opening and closing block, and the callbacks run in the link's own threads.
"""

import random
import threading
import time
from collections.abc import Callable
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)

from pipeline.errors import DualpaceError
from pipeline.kafka.admin import CONNECT_SECONDS, Admin, refusal
from pipeline.kafka.cluster import QUICK_TO_RECONNECT, Cluster
from pipeline.kafka.reading import groupless_settings

_POLL_S = 0.1
_FLUSH_S = 5.0

_PRODUCER = {
    "linger.ms": 0,
    "queue.buffering.max.kbytes": 16 << 10,
    "queue.buffering.max.messages": 100_000,
    "enable.sparse.connections": False,  # Connect to every broker now, and not within a request's deadline.
}
# A late impression is of no use, and a second copy would be rejected.
_IMPRESSIONS = {"retries": 0, "message.timeout.ms": 5000}
# An outcome is tried for as long as it takes. A shard applies only the first copy.
_OUTCOMES = {"message.timeout.ms": 0}
_CONSUMER = {
    "enable.partition.eof": True,  # The first such event shows that reading has begun.
    "auto.offset.reset": "latest",
    "queued.max.messages.kbytes": 4 << 10,
    "fetch.queue.backoff.ms": 5,
}
# librdkafka looks up the group's coordinator. A refusal does no harm, as no group is used.
_HARMLESS = (KafkaError._PARTITION_EOF, KafkaError.GROUP_AUTHORIZATION_FAILED)


class Link:
    def __init__(
        self,
        cluster: Cluster,
        reply_partition: int | None,
        *,
        on_answer: Callable[[bytes | None, bytes | None], None],
        on_trouble: Callable[[str], None],
    ) -> None:
        """Return once every answer that is published from now on will reach `on_answer`, by key and value."""
        self._on_answer, self._on_trouble = on_answer, on_trouble
        self._topics = {name: cluster.topic(name) for name in ("impressions", "outcomes", "allocations")}
        self.faults = 0
        count = self._count_reply_partitions(cluster)
        self.partition = random.randrange(count) if reply_partition is None else reply_partition % count

        shared = QUICK_TO_RECONNECT | {"error_cb": self._on_error}
        producing = cluster.librdkafka_settings() | shared | _PRODUCER
        self._producers = {
            "impressions": Producer(producing | _IMPRESSIONS),
            "outcomes": Producer(producing | _OUTCOMES),
        }
        self._consumer = Consumer(groupless_settings(cluster) | shared | _CONSUMER)
        try:
            self._get_ready()
        except BaseException:
            self._consumer.close()
            raise
        self._closing = threading.Event()
        self._threads = [self._repeat(self._read)]
        self._threads += (self._repeat(producer.poll) for producer in self._producers.values())

    def _count_reply_partitions(self, cluster: Cluster) -> int:
        topic = self._topics["allocations"]
        if (found := Admin(cluster).describe([topic]).get(topic)) is None or not found.partitions:
            raise DualpaceError(
                f"Kafka at {cluster.servers} has no topic {topic}. Check the prefix, or create the topics by "
                "applying campaigns or starting a worker."
            )
        return len(found.partitions)

    def _get_ready(self) -> None:
        topic = self._topics["allocations"]
        self._consumer.assign([TopicPartition(topic, self.partition, OFFSET_END)])
        for name, producer in self._producers.items():
            try:
                producer.poll(0)  # With a token, this is when it signs in.
                producer.list_topics(self._topics[name], timeout=CONNECT_SECONDS)
            except KafkaException as error:
                raise refusal("describe", self._topics[name], error.args[0]) from None
        until = time.monotonic() + CONNECT_SECONDS
        while time.monotonic() < until:
            if (message := self._consumer.poll(_POLL_S)) is None:
                continue
            if (fault := message.error()) is None or fault.code() == KafkaError._PARTITION_EOF:
                return
            if fault.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise refusal("read", topic, fault)
        raise DualpaceError(f"no broker answers for partition {self.partition} of {topic}")

    def _repeat(self, poll: Callable[[float], object]) -> threading.Thread:
        def keep_polling() -> None:
            while not self._closing.is_set():
                poll(_POLL_S)

        thread = threading.Thread(target=keep_polling, name="dualpace-client", daemon=True)
        thread.start()
        return thread

    def _read(self, seconds: float) -> None:
        if (message := self._consumer.poll(seconds)) is None:
            return
        if (error := message.error()) is None:
            self._on_answer(message.key(), message.value())
        elif error.code() not in _HARMLESS:
            self._on_trouble(str(refusal("read", self._topics["allocations"], error)))

    def _on_error(self, error: KafkaError) -> None:
        self.faults += 1
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self._on_trouble("no Kafka broker answers")

    def send(self, name: str, value: bytes, on_done: Callable[[DualpaceError | None], None]) -> None:
        """Queue a record for `impressions` or `outcomes`. Raises BufferError if that queue is full."""
        topic = self._topics[name]

        def on_delivery(error: KafkaError | None, message: Message) -> None:
            on_done(None if error is None else refusal("write to", topic, error))

        try:
            self._producers[name].produce(topic, value, on_delivery=on_delivery)
        except KafkaException as error:
            on_done(refusal("write to", topic, error.args[0]))

    def use_password(self, username: str, password: str) -> None:
        clients: list[Any] = [self._consumer, *self._producers.values()]
        for client in clients:
            client.set_sasl_credentials(username, password)

    def close(self) -> None:
        """Give outcomes a last chance to be stored. Every record's `on_done` has been called on return."""
        self._producers["outcomes"].flush(_FLUSH_S)
        self._closing.set()
        for thread in self._threads:
            thread.join()
        for producer in self._producers.values():
            producer.purge()
            producer.flush(_POLL_S)
        self._consumer.close()
        self._producers.clear()  # Their connections close as they are freed.
