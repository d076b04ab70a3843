"""The worker's one producer: ordered, idempotent, and fatal on any send that fails."""

import asyncio
import logging
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, repeat
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import QUICK_TO_RECONNECT, Cluster
from pipeline.kafka.publishing import BY_KEY, ORDERED

log = logging.getLogger(__name__)

_FULL_BYTES = 24 << 20
_RECORD_OVERHEAD_BYTES = 200
# Acknowledgements are collected on the event loop. A thread would take the interpreter for every record.
_POLL_S, _IDLE_POLL_S = 0.001, 0.5


class Sender:
    def __init__(
        self, cluster: Cluster, *, fail: Callable[[BaseException], None], on_room: Callable[[], None]
    ) -> None:
        """`on_room` is called when the sender stops being full."""
        self._loop, self._fail, self._on_room = asyncio.get_running_loop(), fail, on_room
        settings = {
            "linger.ms": 0,
            "message.timeout.ms": 0,  # A record is tried for as long as it takes.
            "queue.buffering.max.messages": 0,  # `is_full` bounds the queue.
            "error_cb": self._on_error,
        }
        self._producer = Producer(cluster.librdkafka_settings() | ORDERED | QUICK_TO_RECONNECT | settings)
        self.faults = 0
        self._tickets = count()
        # Bytes by ticket, oldest first. A plain dict would step over every removed key to find its first.
        self._pending: OrderedDict[int, int] = OrderedDict()
        self.pending_bytes = 0
        self._barriers: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._timer = self._loop.call_later(_IDLE_POLL_S, self._poll)

    @property
    def is_full(self) -> bool:
        return self.pending_bytes > _FULL_BYTES

    @property
    def oldest_ticket(self) -> int | None:
        """The serial number of the oldest send that is not acknowledged."""
        return next(iter(self._pending), None)

    def send(
        self,
        topic: str,
        value: bytes | None,
        *,
        key: bytes | None = None,
        partition: int = BY_KEY,
        on_stored: Callable[[int], None] | None = None,
    ) -> None:
        """Queue a record. `on_stored` gets its offset, on the event loop."""
        on_delivery = self._track(len(value or b"") + _RECORD_OVERHEAD_BYTES, on_stored)
        self._producer.produce(topic, value, key, partition, on_delivery)

    def send_all(self, topic: str, values: Sequence[bytes], *, keys: Sequence[bytes], partition: int) -> None:
        """Queue records for one partition. They are acknowledged in order, so only the last is tracked."""
        if values:
            deque(map(self._producer.produce, repeat(topic), values[:-1], keys, repeat(partition)), 0)
            on_delivery = self._track(len(values) * (len(values[-1]) + _RECORD_OVERHEAD_BYTES), None)
            self._producer.produce(topic, values[-1], keys[-1], partition, on_delivery)

    def _track(self, size: int, on_stored: Callable[[int], None] | None) -> Callable[..., Any]:
        """Count a send as pending, and return the callback for its delivery."""
        if not self._pending:
            self._poll_in(_POLL_S)
        self._pending[ticket := next(self._tickets)] = size
        self.pending_bytes += size
        return partial(self._loop.call_soon, partial(self._on_delivery, ticket, on_stored))

    async def barrier(self) -> None:
        """Wait until all that has been queued so far is acknowledged."""
        if self._pending:
            self._barriers.append((next(self._tickets), passed := self._loop.create_future()))
            await passed

    def broker_answers(self) -> bool:
        """Whether any broker answers. This blocks for up to a second."""
        try:
            self._producer.list_topics(timeout=1)
        except Exception:
            return False
        return True

    def count_partitions(self, topic: str) -> int:
        """Have the producer look a topic up again, since it refuses a partition that it has not heard of.

        This blocks for up to a second, and returns 0 if no broker answers.
        """
        try:
            return len(self._producer.list_topics(topic, timeout=1).topics[topic].partitions)
        except KafkaException:
            return 0

    def use_password(self, username: str, password: str) -> None:
        self._producer.set_sasl_credentials(username, password)

    def _poll_in(self, seconds: float) -> None:
        self._timer.cancel()
        self._timer = self._loop.call_later(seconds, self._poll)

    def _poll(self) -> None:
        self._poll_in(_POLL_S if self._pending else _IDLE_POLL_S)
        try:
            self._producer.poll(0)
        except Exception as error:
            self._fail(DualpaceError(f"Kafka refused a record, and the producer has stopped: {error}"))

    def _on_error(self, error: KafkaError) -> None:
        self.faults += 1
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            log.warning("No Kafka broker answers. Nothing is lost; still trying.")

    def _on_delivery(
        self, ticket: int, on_stored: Callable[[int], None] | None, error: KafkaError | None, message: Message
    ) -> None:
        if error is not None:
            raise DualpaceError(f"Kafka refused a record for {message.topic()}: {error.str()}")
        was_full = self.is_full
        self.pending_bytes -= self._pending.pop(ticket)
        if on_stored is not None:
            on_stored(message.offset())  # type: ignore[arg-type]
        while self._barriers and next(iter(self._pending), self._barriers[0][0]) >= self._barriers[0][0]:
            _, passed = self._barriers.popleft()
            if not passed.done():
                passed.set_result(None)
        if was_full and not self.is_full:
            self._on_room()
