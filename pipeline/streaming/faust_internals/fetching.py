"""aiokafka's consumer, changed to hand over whole fetches and to say when one cannot be trusted."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import aiokafka
from aiokafka import OffsetAndMetadata, TopicPartition
from aiokafka.consumer.fetcher import FetchResult
from aiokafka.protocol.fetch import FetchRequest
from faust.types import TP

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import SESSION_TIMEOUT_MS, Cluster
from pipeline.kafka.unpacking import Unpacked, unpack

_COORDINATOR_S = 5.0
# A fetch knows a topic by its name alone. If two in a row span more than this, there may have been time
# to delete the topic, make it again and fill it, with neither fetch failing. A script needs about 0.2 s.
_GAP_S = 0.05


@dataclass
class Run(Unpacked):
    """The records that one fetch brought of one partition, from `start` up to `end`. There may be none."""

    tp: TP
    start: int
    rebalances: int  # how many had begun when it was fetched


class _FetchedBytes(NamedTuple):
    """Takes the place of aiokafka's reader of a fetch, and keeps the bytes for `unpack`."""

    data: bytes

    def has_next(self) -> bool:
        return bool(self.data)

    def size_in_bytes(self) -> int:
        return len(self.data)


class RunFetcher(aiokafka.AIOKafkaConsumer):
    def __init__(
        self,
        cluster: Cluster,
        *,
        assignor: Any,
        on_fetch_failed: Callable[[TP], None],
        on_fetch_gap: Callable[[int, set[TP]], Awaitable[None]],
    ) -> None:
        super().__init__(
            **cluster.aiokafka_settings(),
            group_id=cluster.group,
            client_id=f"dualpace-format-{FORMAT_VERSION}",  # for `dualpace upgrade` to read
            partition_assignment_strategy=[assignor],
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            # Each broker gets one long poll at a time, so a partition that is resumed may wait this long.
            fetch_max_wait_ms=50,
            max_partition_fetch_bytes=1 << 20,
            session_timeout_ms=SESSION_TIMEOUT_MS,
            heartbeat_interval_ms=400,
            rebalance_timeout_ms=30_000,
            metadata_max_age_ms=5_000,  # New partitions are noticed within this time.
        )
        self._on_fetch_failed, self._on_fetch_gap = on_fetch_failed, on_fetch_gap
        self._followed_to: dict[TP, float] = {}  # until when each partition was fetched with no gap
        self.client = self._client  # the connections to the brokers

    async def start(self) -> None:
        aiokafka.consumer.fetcher.MemoryRecords = _FetchedBytes
        await super().start()
        self._fetcher._proc_fetch_request = partial(self._fetch, self._fetcher._proc_fetch_request)
        self.client.send = partial(self._send, self.client.send)
        # Fetch nothing while a run lies unread. A long poll for the idle partitions would block the busy one.
        self._fetcher._prefetch_backoff = 3600

    async def _send(self, send: Callable[..., Any], node: int, request: Any, **options: Any) -> Any:
        """Keep back records that follow a gap until `on_fetch_gap` has returned. Idling costs no call."""
        started = time.monotonic()
        response = await send(node, request, **options)
        if isinstance(request, FetchRequest):
            data = {
                TP(topic, each[0]): each[-1] for topic, partitions in response.topics for each in partitions
            }
            recently = time.monotonic() - _GAP_S
            after_gap = {tp for tp in data if self._followed_to.get(tp, 0) < recently}
            if with_records := {tp for tp in after_gap if data[tp]}:
                await self._on_fetch_gap(node, with_records)
            self._followed_to |= dict.fromkeys((data.keys() - after_gap) | with_records, started)
        return response

    async def _fetch(self, fetch: Callable[..., Any], assignment: Any, node: int, request: Any) -> bool:
        """Report a failed fetch, which aiokafka retries in silence. Its only sign is an old timestamp."""
        started_ms = time.time_ns() // 1_000_000
        has_records = await fetch(assignment, node, request)
        for topic, partitions in request.topics if assignment.active else ():
            for partition, offset, _ in partitions:
                state = assignment.state_value(TopicPartition(topic, partition))
                has_moved = state.has_valid_position and state.position != offset
                if (state.timestamp or 0) < started_ms and not has_moved:
                    self._on_fetch_failed(TP(topic, partition))
        return has_records

    def take_runs(self, *, inputs: Container[TP], rebalances: int) -> Iterator[Run]:
        """All that has been fetched. Only the runs of `inputs` may be empty, or have unreadable records."""
        self._coordinator.check_errors()
        if self._subscription.reassignment_in_progress or not self._fetcher._records:
            return
        with self._subscription.fetch_context():
            results = dict(self._fetcher._records)
            self._fetcher._records.clear()
            self._fetcher._notify(self._fetcher._wait_consume_future)
            for tp, result in results.items():
                if type(result) is not FetchResult:
                    result.check_raise()
                elif result.check_assignment(tp):
                    fetched, start = result._partition_records, result._partition_records.next_fetch_offset
                    found = unpack(fetched._records.data, start, fetched._aborted_transactions)
                    if found.unreadable and tp not in inputs:
                        place = f"{tp.topic}, partition {tp.partition}, offset {found.unreadable[0].offset}"
                        raise DualpaceError(f"{place}: {found.unreadable[0].detail}")
                    fetched.next_fetch_offset = found.end
                    result._update_position()
                    if found.records or tp in inputs:
                        yield Run(tp=TP(*tp), start=start, rebalances=rebalances, **vars(found))

    async def wait_for_records(self) -> None:
        # The wait ends each second, so that the coordinator's errors surface and it sees a live consumer.
        with self._subscription.fetch_context():
            waiter = self._fetcher._create_fetch_waiter()
            timer = self._loop.call_later(1, self._fetcher._notify, waiter)
            await waiter
            timer.cancel()

    def states(self) -> dict[TP, Any]:
        """aiokafka's state of each assigned partition. Its `lso` is where the committed records end."""
        assignment = self._subscription.subscription and self._subscription.subscription.assignment
        return assignment._tp_state if assignment else {}

    def has_unread(self, tp: TP) -> bool:
        """Whether the last fetch left committed records unread, or there has been no fetch yet."""
        state = self.states().get(tp)
        return not state or state.lso is None or not state.has_valid_position or state.position < state.lso

    async def commit_offsets(self, offsets: Mapping[TP, OffsetAndMetadata]) -> None:
        owned = self.assignment()
        # Without a timeout, aiokafka would try for ever to commit to a topic that has been deleted.
        async with asyncio.timeout(_COORDINATOR_S):
            await self.commit({TopicPartition(*tp): offset for tp, offset in offsets.items() if tp in owned})

    async def committed_offsets(self, tps: set[TP]) -> dict[TP, OffsetAndMetadata] | None:
        """The group's offsets, with 0 where it has none. None if Kafka does not answer."""
        try:
            async with asyncio.timeout(_COORDINATOR_S):
                found = await self._coordinator.fetch_committed_offsets(tps)
        except (TimeoutError, aiokafka.errors.UnknownTopicOrPartitionError):
            return None
        committed = {TP(*tp): each for tp, each in found.items() if each.offset >= 0}
        return dict.fromkeys(tps, OffsetAndMetadata(0, "")) | committed
