"""All that a worker writes: ordered in each partition, idempotent, and fatal on any send that fails.

What an answer waits for goes by `Express`. The rest goes through librdkafka, on connections of its own, so
that no answer queues behind a checkpoint. One barrier covers both.
"""

import asyncio
import logging
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

from confluent_kafka import KafkaError, Message, Producer
from faust.types import TP

from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import QUICK_TO_RECONNECT, Cluster
from pipeline.kafka.express import Express
from pipeline.kafka.publishing import BY_KEY, ORDERED

log = logging.getLogger(__name__)

_FULL_BYTES = 24 << 20
_RECORD_OVERHEAD_BYTES = 200
# Acknowledgements are collected on the event loop. A thread would take the interpreter for every record.
_POLL_S, _IDLE_POLL_S = 0.005, 0.5


class Sender:
    def __init__(
        self, cluster: Cluster, *, fail: Callable[[BaseException], None], on_room: Callable[[], None]
    ) -> None:
        """`on_room` is called when the sender stops being full."""
        self._loop, self._fail, self._on_room = asyncio.get_running_loop(), fail, on_room
        settings = {
            "linger.ms": 2,
            "message.timeout.ms": 0,  # A record is tried for as long as it takes.
            "queue.buffering.max.messages": 0,  # `is_full` bounds the queue.
            "error_cb": self._on_error,
        }
        self._producer = Producer(cluster.librdkafka_settings() | ORDERED | QUICK_TO_RECONNECT | settings)
        self.faults = 0
        self._tickets = count()
        self.express: Express | None = None  # A command has none, as it is in no hurry.
        # Bytes by ticket, oldest first. A plain dict is slow to find its first key after many have left it.
        self._pending: OrderedDict[int, int] = OrderedDict()
        self._in_librdkafka = 0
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
        if not self._in_librdkafka:
            self._poll_in(_POLL_S)
        self._in_librdkafka += 1
        on_delivery = partial(self._on_delivery, self._track(len(value or b""), 1, on_stored))
        on_the_loop: Callable[..., Any] = partial(self._loop.call_soon, on_delivery)
        self._producer.produce(topic, value, key, partition, on_the_loop)

    def hurry(
        self,
        tp: TP,
        values: Sequence[bytes],
        *,
        keys: Sequence[bytes | None],
        on_stored: Callable[[int], None] | None = None,
    ) -> None:
        """As `send`, for records that somebody waits for. `on_stored` gets the last one's offset, or -1.

        Write to a topic with one of the two only: there is no order between them.
        """
        if self.express is None:
            for left, (key, value) in enumerate(zip(keys, values, strict=True), 1 - len(values)):
                self.send(
                    tp.topic, value, key=key, partition=tp.partition, on_stored=None if left else on_stored
                )
        elif values:
            size = len(values) * len(values[-1])
            self.express.send(tp, keys, values, self._track(size, len(values), on_stored))

    def _track(
        self, size: int, records: int, on_stored: Callable[[int], None] | None
    ) -> Callable[[int], None]:
        """Count a send as pending, and return what to call with its offset."""
        size += records * _RECORD_OVERHEAD_BYTES
        self._pending[ticket := next(self._tickets)] = size
        self.pending_bytes += size
        return partial(self._note_stored, ticket, on_stored)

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

    def use_password(self, username: str, password: str) -> None:
        self._producer.set_sasl_credentials(username, password)

    def _poll_in(self, seconds: float) -> None:
        self._timer.cancel()
        self._timer = self._loop.call_later(seconds, self._poll)

    def _poll(self) -> None:
        self._poll_in(_POLL_S if self._in_librdkafka else _IDLE_POLL_S)
        try:
            self._producer.poll(0)
        except Exception as error:
            self._fail(DualpaceError(f"Kafka refused a record, and the producer has stopped: {error}"))

    def _on_error(self, error: KafkaError) -> None:
        self.faults += 1
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            log.warning("No Kafka broker answers. Nothing is lost; still trying.")

    def _on_delivery(self, note: Callable[[int], None], error: KafkaError | None, message: Message) -> None:
        if error is not None:
            raise DualpaceError(f"Kafka refused a record for {message.topic()}: {error.str()}")
        self._in_librdkafka -= 1
        note(message.offset())  # type: ignore[arg-type]

    def _note_stored(self, ticket: int, on_stored: Callable[[int], None] | None, offset: int) -> None:
        was_full = self.is_full
        self.pending_bytes -= self._pending.pop(ticket)
        if on_stored is not None:
            on_stored(offset)
        while self._barriers and next(iter(self._pending), self._barriers[0][0]) >= self._barriers[0][0]:
            _, passed = self._barriers.popleft()
            if not passed.done():
                passed.set_result(None)
        if was_full and not self.is_full:
            self._on_room()
