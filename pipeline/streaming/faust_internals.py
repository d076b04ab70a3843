"""The overrides of the internals of Faust and aiokafka, whose versions are pinned for this file's sake.

Faust assigns partitions, runs the agents and recovers the tables. What changes:

- An event is a whole fetched run of one partition, since Faust costs hundreds of microseconds an event.
- The consumer runs on the event loop, not in a thread that would fight it for the interpreter.
- Faust commits and acknowledges nothing: it would commit past failed sends and exceptions. Where each
  partition resumes is up to a `Host`.
- Tables write through the one producer that carries everything else, so acknowledgements can be awaited.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Container, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol

import aiokafka
import faust
from aiokafka import TopicPartition
from aiokafka.consumer.fetcher import FetchResult
from faust.serializers.schemas import Schema
from faust.tables.manager import TableManager
from faust.tables.recovery import Recovery
from faust.transport import consumer as faust_consumer
from faust.transport.drivers import aiokafka as aiokafka_driver
from faust.types import TP, EventT
from faust.types.tuples import ConsumerMessage

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError
from pipeline.formats.rejects import Reject
from pipeline.kafka.cluster import SESSION_TIMEOUT_MS, Cluster
from pipeline.kafka.sender import Sender
from pipeline.kafka.unpacking import unpack
from pipeline.storage.pieces import cut_up

_HEARTBEAT_MS = 400
# One long poll at a time goes to each broker, so a partition that is resumed waits at most this long.
_FETCH_WAIT_MS = 50
_FETCH_BYTES = 1 << 20
_METADATA_MS = 5_000  # New partitions are noticed within this.
_COORDINATOR_S = 5.0


class Run(NamedTuple):
    """What one fetch brought of one partition. Between `start` and `end` there may be no records at all."""

    tp: TP
    records: list[Any]  # each with offset, timestamp, key, value and headers
    unreadable: list[Reject]
    start: int
    end: int
    leader_epoch: int
    epoch: int  # of rebalances, when it was fetched


class _FetchedBytes(NamedTuple):
    """Takes the place of aiokafka's reader of a fetch, and keeps the bytes for `unpack`."""

    data: bytes

    def has_next(self) -> bool:
        return bool(self.data)

    def size_in_bytes(self) -> int:
        return len(self.data)


class Host(Protocol):
    async def on_revoked(self) -> None:
        """All partitions are about to be dealt out again."""

    async def on_recovered(self, assigned: set[TP]) -> Mapping[TP, int]:
        """The tables are whole. Returns where to resume; other partitions resume at the group's offset."""

    def on_serving(self, assigned: set[TP]) -> None:
        """The partitions are in place, and fetching starts."""

    def on_fetch_failed(self, tp: TP) -> None:
        """The partition's leader has gone or changed, or its topic has."""


class _Listener(aiokafka.abc.ConsumerRebalanceListener):
    def __init__(self, consumer: "RunConsumer") -> None:
        self._consumer = consumer

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> Awaitable[None]:
        self._consumer.begin_rebalance()
        return self._consumer.on_partitions_revoked({TP(*tp) for tp in revoked})

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> Awaitable[None]:
        return self._consumer.take_assignment({TP(*tp) for tp in assigned})


class RunConsumer(faust_consumer.Consumer):
    app: "RunApp"
    serving = False  # the tables are recovered and the streams are in place
    # The partitions of users' records. `on_the_way` keeps track of their runs, which may be empty.
    inputs: Container[TP] = ()
    _client: Any = None
    _epoch = 0  # of rebalances
    _assigned_epoch = -1

    async def on_start(self) -> None:
        self._held: set[TP] = set()
        self._skipped: set[TP] = set()
        self.on_the_way: dict[TP, Run] = {}  # each partition's last run, until an agent accepts it
        self._client = aiokafka.AIOKafkaConsumer(
            **self.app.cluster.aiokafka_settings(),
            group_id=self.app.conf.id,
            client_id=f"dualpace-format-{FORMAT_VERSION}",  # for `dualpace upgrade` to read
            partition_assignment_strategy=[self.app.assignor],
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            max_partition_fetch_bytes=_FETCH_BYTES,
            session_timeout_ms=SESSION_TIMEOUT_MS,
            heartbeat_interval_ms=_HEARTBEAT_MS,
            rebalance_timeout_ms=30_000,
            metadata_max_age_ms=_METADATA_MS,
        )
        aiokafka.consumer.fetcher.MemoryRecords = _FetchedBytes
        await self._client.start()
        fetcher = self._client._fetcher
        fetcher._proc_fetch_request = partial(self._fetch, fetcher._proc_fetch_request)
        # While a run lies unread, no long poll may go out for the idle partitions and block the busy one.
        fetcher._prefetch_backoff = 3600

    @property
    def client(self) -> Any:
        """aiokafka's connections to the brokers."""
        return self._client._client

    async def _fetch(self, fetch: Callable[..., Any], assignment: Any, node: int, request: Any) -> bool:
        """aiokafka tries a failed fetch again in silence. All that shows it is an unchanged timestamp."""
        started_ms = time.time_ns() // 1_000_000
        has_records = await fetch(assignment, node, request)
        for topic, partitions in request.topics if assignment.active else ():
            for partition, offset, _ in partitions:
                state = assignment.state_value(TopicPartition(topic, partition))
                has_moved = state.has_valid_position and state.position != offset
                if (state.timestamp or 0) < started_ms and not has_moved:
                    self.app.host.on_fetch_failed(TP(topic, partition))
        return has_records

    async def leave(self) -> None:
        """Leave the group, so that the others need not wait for the session to time out."""
        if self._client is not None:
            self._stopped.set()
            await self._client.stop()

    def begin_rebalance(self) -> None:
        self._epoch += 1
        self.on_the_way = {}
        self.serving = False
        self.app.on_rebalance_start()

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        await self.app.host.on_revoked()
        await super().on_partitions_revoked(revoked)

    async def take_assignment(self, assigned: set[TP]) -> None:
        self._assigned_epoch = self._epoch
        self.app.consumer_generation_id = generation = self._client._coordinator.generation
        self._client.pause(*self._client.assignment())
        await self.on_partitions_assigned(assigned, generation)

    async def perform_seek(self) -> None:
        """Faust calls this after recovery, at times after one that a second rebalance cut short."""
        epoch = self._epoch
        if epoch != self._assigned_epoch or self.app.tables.recovery.need_recovery():
            return
        streams = {tp for tp in self.assignment() if not self._is_changelog_tp(tp)}
        offsets = dict(await self.app.host.on_recovered(streams))
        if epoch == self._epoch:
            for tp, offset in offsets.items():
                self.seek_to(tp, offset)
            self.serving, self._held, self._skipped = True, set(), set()
            self.app.host.on_serving(streams)
            self._follow_flow()

    def pause_partitions(self, tps: Iterable[TP]) -> None:
        super().pause_partitions(tps)
        self._follow_flow()

    def resume_partitions(self, tps: Iterable[TP]) -> None:
        super().resume_partitions(tps)
        self._follow_flow()

    def hold(self, tps: set[TP]) -> None:
        """Fetch nothing from these, and only these, of the streams."""
        if tps != self._held:
            self._held = tps
            self._follow_flow()

    def skip(self, tp: TP, resume_at: int | None) -> None:
        """With None, stop fetching a partition whose records are known already. With an offset, go on."""
        if resume_at is None:
            self._skipped.add(tp)
        else:
            self._skipped.discard(tp)
            self.seek_to(tp, resume_at)
        self._follow_flow()

    def seek_to(self, tp: TP, offset: int) -> None:
        self._client.seek(TopicPartition(*tp), offset)

    def is_skipped(self, tp: TP) -> bool:
        return tp in self._skipped

    def _follow_flow(self) -> None:
        """Faust only ignores a paused partition's records. Have aiokafka stop fetching them."""
        stopped = self._held | self._skipped
        for tp in self._client.assignment():
            flowing = self._is_changelog_tp(tp) or (self.serving and tp not in stopped)
            (self._client.resume if flowing and tp in self._get_active_partitions() else self._client.pause)(
                tp
            )

    async def _drain_messages(self, fetcher: Any) -> None:
        queues = [channel.queue for channel in self.app.topics]
        while not self.should_stop:
            if not self.flow_active:
                await self.can_resume_flow.wait()
            epoch, generation = self._epoch, self.app.consumer_generation_id
            runs = self._take_runs()
            self.on_the_way |= {run.tp: run for run in runs if run.tp in self.inputs}
            if not runs:
                await self._wait_for_records()
            for run in runs:
                if epoch == self._epoch:
                    await self.callback(self._to_message(run.tp, run, generation))
            # Nothing is taken from the broker faster than the agents deal with it.
            while self.flow_active and not all(queue.empty() for queue in queues):
                await asyncio.sleep(0)

    def _take_runs(self) -> list[Run]:
        fetcher = self._client._fetcher
        runs: list[Run] = []
        self._client._coordinator.check_errors()
        if self._client._subscription.reassignment_in_progress or not fetcher._records:
            return runs
        with self._client._subscription.fetch_context():
            results = dict(fetcher._records)
            fetcher._records.clear()
            fetcher._notify(fetcher._wait_consume_future)
            for tp, result in results.items():
                if type(result) is not FetchResult:
                    result.check_raise()
                elif result.check_assignment(tp):
                    run = self._run_of(TP(*tp), result._partition_records)
                    result._update_position()
                    if run.records or run.tp in self.inputs:
                        runs.append(run)
        return runs

    def _run_of(self, tp: TP, fetched: Any) -> Run:
        start = fetched.next_fetch_offset
        found = unpack(fetched._records.data, start, fetched._aborted_transactions)
        if found.unreadable and tp not in self.inputs:
            first = found.unreadable[0]
            raise DualpaceError(
                f"{tp.topic}, partition {tp.partition}, offset {first.offset}: {first.detail}"
            )
        fetched.next_fetch_offset = found.end
        return Run(tp=tp, start=start, epoch=self._epoch, **found._asdict())

    async def _wait_for_records(self) -> None:
        # The timer lets errors of the coordinator surface, and tells it that this consumer is alive.
        with self._client._subscription.fetch_context():
            waiter = self._client._fetcher._create_fetch_waiter()
            timer = self.loop.call_later(1, self._client._fetcher._notify, waiter)
            await waiter
            timer.cancel()

    def _to_message(self, tp: TP, record: Any, generation: int = 0) -> ConsumerMessage:
        return ConsumerMessage(
            *tp,
            record.end - 1,
            record.records[-1].timestamp / 1000 if record.records else 0,
            0,
            None,
            None,
            record,
            None,
            0,
            0,
            tp,
            generation_id=generation,
        )

    def accept(self, run: Run) -> bool:
        """Note that a run has reached its agent. False if a rebalance has begun since it was fetched."""
        if self.on_the_way.get(run.tp) is run:
            del self.on_the_way[run.tp]
        return run.epoch == self._epoch

    def has_unread(self, tp: TP) -> bool:
        """Whether the last fetch left committed records unread, or there has been no fetch yet."""
        subscription = self._client._subscription.subscription
        state = subscription.assignment and subscription.assignment.state_value(tp)
        if tp in self.on_the_way or not state or state.lso is None or not state.has_valid_position:
            return True
        return state.position < state.lso

    def fetched_spans(self) -> dict[TP, tuple[int, int]]:
        """For each stream, the offset to fetch next and where the last fetch saw the partition end."""
        return {
            TP(*tp): (state.position, state.lso or 0)
            for tp, state in self._states()
            if not self._is_changelog_tp(tp) and state.has_valid_position
        }

    def last_fetch_ms(self) -> int | None:
        """When the broker last answered a fetch, or None if this consumer has nothing to fetch."""
        if self.serving and all(state.paused for _, state in self._states()):
            return None
        return max((state.timestamp or 0 for _, state in self._states()), default=0)

    def _states(self) -> list[tuple[TopicPartition, Any]]:
        subscription = self._client and self._client._subscription.subscription
        assignment = subscription and subscription.assignment
        return [(tp, assignment.state_value(tp)) for tp in assignment.tps] if assignment else []

    async def commit_offsets(self, offsets: Mapping[TP, tuple[int, str]]) -> None:
        """Each offset goes with its metadata."""
        owned = self._client.assignment()
        # aiokafka would go on for ever trying to commit to a topic that has been deleted.
        async with asyncio.timeout(_COORDINATOR_S):
            await self._client.commit(
                {TopicPartition(*tp): offset for tp, offset in offsets.items() if tp in owned}
            )

    async def committed(self, tps: set[TP]) -> dict[TP, tuple[int, str]] | None:
        """The group's offsets, where it has any, with their metadata. None if Kafka does not answer."""
        try:
            async with asyncio.timeout(_COORDINATOR_S):
                found = await self._client._coordinator.fetch_committed_offsets(tps)
        except (TimeoutError, aiokafka.errors.UnknownTopicOrPartitionError):
            return None
        return {TP(*tp): (offset, text or "") for tp, (offset, text) in found.items() if offset >= 0}

    async def subscribe(self, topics: Iterable[str]) -> None:
        self._client.subscribe(list(topics), listener=_Listener(self))

    async def seek_wait(self, partitions: Mapping[TP, int]) -> None:
        for tp, offset in partitions.items():
            await self._seek(tp, offset)

    async def _seek(self, partition: TP, offset: int) -> None:
        self.seek_to(partition, offset)

    async def earliest_offsets(self, *partitions: TP) -> Mapping[TP, int]:
        return await self._look_up(self._client.beginning_offsets, partitions)

    async def highwaters(self, *partitions: TP) -> Mapping[TP, int]:
        return await self._look_up(self._client.end_offsets, partitions)

    async def _look_up(self, method: Callable[..., Any], partitions: Iterable[TP]) -> dict[TP, int]:
        while wanted := [TopicPartition(*tp) for tp in partitions]:
            try:
                return {TP(*tp): offset for tp, offset in (await method(wanted)).items()}
            except aiokafka.errors.KafkaError as error:
                if not error.retriable and not isinstance(error, aiokafka.errors.KafkaTimeoutError):
                    raise
                await asyncio.sleep(0.2)
        return {}

    async def position(self, tp: TP) -> int | None:
        return await self._client.position(TopicPartition(*tp))

    def assignment(self) -> set[TP]:
        return {TP(*tp) for tp in self._client.assignment()} if self._client else set()

    def highwater(self, tp: TP) -> int:
        return self._client.highwater(TopicPartition(*tp))

    def _new_topicpartition(self, topic: str, partition: int) -> TP:
        return TP(topic, partition)

    def _unused(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("only Faust's own fetch loop, commits and table writes call this")

    _getmany = _commit = seek_to_committed = create_topic = key_partition = topic_partitions = _unused


class _Transport(aiokafka_driver.Transport):
    Consumer = RunConsumer


class _RunSchema(Schema):
    def loads_value(self, app: Any, message: Any, **options: Any) -> Any:
        return message.value


class RunTable(faust.Table):
    """A table of bytes that any partition of its changelog can be written to, with no current event."""

    app: "RunApp"

    def __init__(self, *args: Any, parse_key: Callable[[bytes], Any], **kwargs: Any) -> None:
        # A buffer of 1 would mean something else to Faust: a table that follows its changelog for ever.
        super().__init__(*args, recovery_buffer_size=2, **kwargs)
        self._parse_key = parse_key
        self._by_partition: dict[int, set[Any]] = {}

    def entries(self, partition: int) -> dict[Any, bytes]:
        return {key: self.data[key] for key in self._by_partition.get(partition, ())}

    def keys_in(self, partition: int) -> set[Any]:
        return self._by_partition.get(partition, set())

    def write(self, partition: int, key: Any, value: bytes | None, format: int) -> None:
        """Set a key, or with None delete it, here and in the changelog.

        A large value goes in pieces, numbered in the key's field `piece`. The first is written last, so
        that the key itself is there only if all of them are.
        """
        records = [None] if value is None else cut_up(value, format)
        writes = [(key._replace(piece=key.piece + at), record) for at, record in enumerate(records)][::-1]
        while (leftover := key._replace(piece=key.piece + len(writes))) in self.data:
            writes.append((leftover, None))
        for piece_key, record in writes:
            self.app.sender.send(self.changelog_topic_name, partition, record, bytes(piece_key))
            self._store_locally(partition, piece_key, record)

    def _store_locally(self, partition: int, key: Any, value: bytes | None) -> None:
        keys = self._by_partition.setdefault(partition, set())
        if value is None:
            keys.discard(key)
            self.data.pop(key, None)
        else:
            keys.add(key)
            self.data[key] = value

    def apply_changelog_batch(self, batch: Iterable[EventT]) -> None:
        for event in batch:
            run: Any = event.value
            for record in run.records:
                self._store_locally(run.tp.partition, self._parse_key(record.key), record.value)

    async def on_rebalance(self, assigned: set[TP], revoked: set[TP], *args: Any, **kwargs: Any) -> None:
        for topic, partition in revoked:
            for key in self._by_partition.pop(partition, ()) if topic == self.changelog_topic_name else ():
                del self.data[key]


class _Recovery(Recovery):
    async def _wait(self, coro: Any, timeout: Any = None) -> None:
        # Faust sets and clears its end signal in one step, and hangs if it was not yet waiting for it.
        if getattr(coro, "__qualname__", "") == "Event.wait":
            coro.close()
            coro = self._caught_up()
        # No timeout: Faust would take it for success, or crash, in what may be only a broker outage.
        await super()._wait(coro)

    async def _caught_up(self) -> None:
        while self.need_recovery():
            await asyncio.sleep(0.005)
        self.flush_buffers()


class _TableManager(TableManager):
    @property
    def recovery(self) -> Recovery:
        if self._recovery is None:
            self._recovery = _Recovery(self.app, self, beacon=self.beacon, loop=self.loop)
        return self._recovery

    async def on_start(self) -> None:
        # Faust sleeps a second here in case more tables are declared.
        await self._update_channels()
        await self.recovery.start()


class RunApp(faust.App):
    consumer: RunConsumer
    tables: _TableManager
    host: Host

    class BootStrategy(faust.app.BootStrategy):
        enable_kafka_producer = False
        enable_web = False

    def __init__(self, cluster: Cluster, group: str, sender: Sender) -> None:
        self.cluster, self.sender = cluster, sender
        super().__init__(
            group,
            store="memory://",
            Table=RunTable,
            TableManager=_TableManager,
            table_standby_replicas=0,  # the memory store gains nothing from standbys
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_recovery_delay=0,
            stream_wait_empty=False,
            web_enabled=False,
        )

    def runs(self, *topics: str) -> Any:
        """A channel whose values are Runs."""
        return self.topic(*topics, schema=_RunSchema(), acks=False)

    def run_table(self, changelog: str, parse_key: Callable[[bytes], Any], window: Any = None) -> RunTable:
        table = RunTable(
            self,
            name=changelog,
            changelog_topic=self.runs(changelog),
            parse_key=parse_key,
            window=window,
            beacon=self.tables.beacon,
        )
        self.tables.add(table)
        return table

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """A worker keeps nothing on disk."""
