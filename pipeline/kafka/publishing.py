"""A blocking producer for commands. Leaving its block without an error means that all is stored."""

from typing import Any, Self

from confluent_kafka import KafkaError, Message, Producer

from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster

# With these settings no record succeeds after one has failed. So an acknowledgement also covers all earlier
# records of its partition.
ORDERED = {"enable.idempotence": True, "enable.gapless.guarantee": True}
BY_KEY = -1  # the partition to give when the client should choose one


class Publisher:
    def __init__(self, cluster: Cluster, linger_ms: int = 1) -> None:
        settings = {
            "linger.ms": linger_ms,
            "message.timeout.ms": 30_000,
            "queue.buffering.max.kbytes": 80 << 10,
        }
        self._producer = Producer({**cluster.librdkafka_settings(), **ORDERED, **settings})
        self.cluster = cluster
        self._failure: str | None = None
        self._last_offset = -1
        self._stored = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.flush()

    def send(
        self,
        topic: str,
        value: bytes | None,
        *,
        key: bytes | None = None,
        partition: int = BY_KEY,
        headers: Any = None,
    ) -> None:
        while True:
            try:
                self._producer.produce(topic, value, key, partition, self._on_delivery, headers=headers)
                return
            except BufferError:
                self.poll(0.05)

    def store(self, topic: str, value: bytes) -> int:
        """Send one record to partition 0 and return its offset."""
        self.send(topic, value, partition=0)
        self.flush()
        return self._last_offset

    def poll(self, seconds: float = 0) -> None:
        self._producer.poll(seconds)
        if self._failure:
            raise DualpaceError(f"{self._failure} ({self._stored:,} records were stored)")

    def flush(self) -> None:
        while self._producer.flush(0.2):
            self.poll()
        self.poll()

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error is None:
            self._stored += 1
            self._last_offset = message.offset() or 0
        elif self._failure is None:
            self._failure = f"Kafka did not take a record for {message.topic()}: {error.str()}"
