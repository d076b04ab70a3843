"""An idempotent producer for the records that an answer waits for: log entries and the answers themselves.

librdkafka sends a request for each partition, and a broker serves them one after another. This sends all
that is queued for a broker in one request, and the next only when that is answered, so requests grow with
the load. aiokafka's producer does the same, but can stick after an outage and fails after 2**31 records. So
only its connections and its encoders are used here.

A partition has at most one batch on its way, and that is sent again unchanged until it is stored. So no
record overtakes another, and Kafka drops a repeat.
"""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count, repeat
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.transaction import InitProducerIdRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from faust.types import TP

from pipeline.errors import DualpaceError
from pipeline.kafka import leaders

log = logging.getLogger(__name__)

_BATCH_BYTES, _REQUEST_BYTES = 960 << 10, 4 << 20
_RECORD_OVERHEAD_BYTES = 16
_ALL_REPLICAS, _REPLICATION_MS = -1, 3000
_RETRY_S = 0.05
_MISSING_S = 10.0  # A broker that has just started may not know a topic yet.
_SEQUENCES = 1 << 31
_CONNECTION = "express"


class _Chunk(NamedTuple):
    """Records that go in one batch."""

    keys: Sequence[bytes | None]
    values: Sequence[bytes]
    size: int
    on_stored: Callable[[int], None] | None


@dataclass
class _Partition:
    queued: deque[_Chunk] = field(default_factory=deque)
    sent: list[_Chunk] = field(default_factory=list)  # those of `batch`
    batch: bytes = b""
    sequence: int = 0
    epoch: int = 0
    leader: int | None = None  # None until it has been looked up, and after a failure
    missing_since: float | None = None


class Express:
    def __init__(self, client: Any, spawn: Callable[[Coroutine[Any, Any, None]], None]) -> None:
        """`client` is aiokafka's. A refused record raises in one of the tasks that `spawn` starts."""
        self._client, self._spawn = client, spawn
        self._partitions: dict[TP, _Partition] = defaultdict(_Partition)
        self._due: dict[TP, _Partition] = {}  # those with anything unstored, the longest waiting first
        self._busy: set[int | None] = set()  # the brokers that a task serves. None is for the look-ups.
        self._producer: tuple[int, int] | None = None  # its id and epoch
        self._on_answer: list[asyncio.Future[None]] = []

    def send(
        self,
        tp: TP,
        keys: Sequence[bytes | None],
        values: Sequence[bytes],
        on_stored: Callable[[int], None] | None,
    ) -> None:
        """Queue records. `on_stored` gets the offset of the last one, or -1 if Kafka does not say."""
        size = (
            sum(map(len, values)) + sum(map(len, filter(None, keys))) + _RECORD_OVERHEAD_BYTES * len(values)
        )
        if size > _BATCH_BYTES and (half := len(values) // 2):
            self.send(tp, keys[:half], values[:half], None)
            self.send(tp, keys[half:], values[half:], on_stored)
            return
        partition = self._due[tp] = self._partitions[tp]
        partition.queued.append(_Chunk(keys, values, size, on_stored))
        self._wake(partition.leader)

    def next_answer(self, within_s: float) -> asyncio.Future[None]:
        """Done when a broker has next answered and its callbacks have run, or after so long."""
        loop = asyncio.get_running_loop()
        self._on_answer.append(answered := loop.create_future())
        timer = loop.call_later(within_s, _finish, answered)
        answered.add_done_callback(lambda _: timer.cancel())
        return answered

    def _wake(self, node: int | None) -> None:
        if node not in self._busy:
            self._busy.add(node)
            self._spawn(self._find_leaders() if node is None else self._serve(node))

    async def _serve(self, node: int) -> None:
        while sending := self._next_request(node):
            by_topic = defaultdict(list)
            for tp, partition in sending.items():
                by_topic[tp.topic].append((tp.partition, partition.batch))
            request = ProduceRequest(None, _ALL_REPLICAS, _REPLICATION_MS, list(by_topic.items()))
            try:
                response = await self._client.send(node, request, group=_CONNECTION)
            except errors.KafkaError:
                log.warning("A Kafka broker does not answer. Nothing is lost; still trying.")
                for partition in sending.values():
                    self._look_up_again(partition)
                continue
            for topic, results in response.topics:
                for number, code, offset, *_ in results:
                    self._take_result(TP(topic, number), code, offset)
            waiters, self._on_answer = self._on_answer, []
            for answered in waiters:
                _finish(answered)
            await leaders.respect_quota(response)
        self._busy.discard(node)

    def _next_request(self, node: int) -> dict[TP, _Partition]:
        sending, size = {}, 0
        for tp, partition in self._due.items():
            if partition.leader == node and size < _REQUEST_BYTES:
                partition.batch = partition.batch or self._next_batch(partition)
                sending[tp], size = partition, size + len(partition.batch)
        return sending

    def _next_batch(self, partition: _Partition) -> bytes:
        assert self._producer
        (producer_id, epoch), queued = self._producer, partition.queued
        builder = DefaultRecordBatchBuilder(
            2, 0, 0, producer_id, epoch + partition.epoch, partition.sequence, 1 << 30
        )
        now_ms, size, records = repeat(time.time_ns() // 1_000_000), 0, 0
        while queued and (not size or size + queued[0].size <= _BATCH_BYTES):
            partition.sent.append(chunk := queued.popleft())
            deque(map(builder.append, count(records), now_ms, chunk.keys, chunk.values, repeat([])), 0)
            size, records = size + chunk.size, records + len(chunk.values)
        return bytes(builder.build())

    def _take_result(self, tp: TP, code: int, offset: int) -> None:
        partition = self._partitions[tp]
        if code == errors.UnknownProducerId.errno:
            # The broker has forgotten a producer that was idle for long. A new epoch counts from 0 again.
            partition.queued.extendleft(reversed(partition.sent))
            partition.sent, partition.batch, partition.sequence = [], b"", 0
            partition.epoch += 1
        elif code in (0, errors.DuplicateSequenceNumber.errno):
            self._note_stored(tp, -1 if code else offset)
        elif errors.for_code(code).retriable:
            self._look_up_again(partition)
        else:
            raise _refused(tp, str(errors.for_code(code)()))

    def _note_stored(self, tp: TP, first_offset: int) -> None:
        partition = self._due.pop(tp)
        stored, partition.sent, partition.batch, records = partition.sent, [], b"", 0
        if partition.queued:
            self._due[tp] = partition
        for chunk in stored:
            records += len(chunk.values)
            if chunk.on_stored is not None:
                chunk.on_stored(first_offset + records - 1 if first_offset >= 0 else -1)
        partition.sequence = (partition.sequence + records) % _SEQUENCES

    def _look_up_again(self, partition: _Partition) -> None:
        partition.leader = None
        self._wake(None)

    async def _find_leaders(self) -> None:
        while lost := {tp: partition for tp, partition in self._due.items() if partition.leader is None}:
            if any(partition.batch for partition in lost.values()):
                self._client.force_metadata_update()  # for the brokers' addresses
                await asyncio.sleep(_RETRY_S)
            self._producer = self._producer or await self._new_producer()
            topics = await leaders.describe(self._client, {tp.topic for tp in lost}) if self._producer else {}
            for tp, partition in lost.items():
                if tp.topic in topics:
                    self._note_leader(tp, partition, topics[tp.topic])
            if any(partition.leader is None for partition in lost.values()):
                await asyncio.sleep(4 * _RETRY_S)
        self._busy.discard(None)

    def _note_leader(self, tp: TP, partition: _Partition, topic: leaders.TopicState | None) -> None:
        if topic is None or tp.partition not in topic.leaders:
            partition.missing_since = partition.missing_since or time.monotonic()
            if time.monotonic() > partition.missing_since + _MISSING_S:
                raise _refused(tp, f"its partition {tp.partition} has been deleted")
        elif topic.leaders[tp.partition] >= 0:
            partition.leader, partition.missing_since = topic.leaders[tp.partition], None
            self._wake(partition.leader)

    async def _new_producer(self) -> tuple[int, int] | None:
        """None if no broker can say yet."""
        with suppress(errors.KafkaError):
            response = await self._client.send(self._client.get_random_node(), InitProducerIdRequest(None, 0))
            if not response.error_code:
                return response.producer_id, response.producer_epoch
            if not (error := errors.for_code(response.error_code)).retriable:
                raise DualpaceError(f"Kafka refuses this worker as a producer: {error()}")
        return None


def _finish(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


def _refused(tp: TP, cause: str) -> DualpaceError:
    return DualpaceError(f"Kafka refused a record for {tp.topic}: {cause}")
