"""Faust's consumer, changed to deliver runs and to leave offsets to the worker."""

import asyncio
from collections.abc import Awaitable, Callable, Container, Iterable, Mapping
from functools import cached_property
from typing import Any, Protocol

import aiokafka
from aiokafka import TopicPartition
from faust.transport.consumer import Consumer
from faust.types import TP
from faust.types.tuples import ConsumerMessage

from pipeline.streaming.faust_internals.fetching import Run, RunFetcher


class Host(Protocol):
    """What the consumer needs from the worker."""

    async def on_revoked(self) -> None:
        """A rebalance has begun, and any partition may go to another worker."""

    async def on_recovered(self, assigned: set[TP]) -> Mapping[TP, int]:
        """The tables are recovered. Returns where to resume. Other partitions use the group's offset."""

    def on_serving(self, assigned: set[TP]) -> None:
        """Every partition is at its offset, and fetching starts."""

    def on_fetch_failed(self, tp: TP) -> None:
        """The partition's leader or its topic has gone or changed."""

    async def on_fetch_gap(self, node: int, tps: set[TP]) -> None:
        """A broker has sent records of these partitions after a gap in fetching. They wait for this."""


class _Listener(aiokafka.abc.ConsumerRebalanceListener):
    def __init__(self, consumer: "RunConsumer") -> None:
        self._consumer = consumer

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> Awaitable[None]:
        self._consumer.begin_rebalance()
        return self._consumer.on_partitions_revoked({TP(*tp) for tp in revoked})

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> Awaitable[None]:
        return self._consumer.take_assignment({TP(*tp) for tp in assigned})


class RunConsumer(Consumer):
    """A stream, here, is any assigned partition that is not a table's changelog."""

    app: Any  # a RunApp
    serving = False  # True from the end of recovery until the next rebalance
    inputs: Container[TP] = ()  # the partitions of users' records, which Admit reads
    _rebalances = 0  # how many have begun
    _assigned_in = -1  # the number of the rebalance that gave the present assignment

    @cached_property
    def fetcher(self) -> RunFetcher:
        app, host = self.app, self.app.host
        return RunFetcher(
            app.cluster,
            assignor=app.assignor,
            on_fetch_failed=host.on_fetch_failed,
            on_fetch_gap=host.on_fetch_gap,
        )

    async def on_start(self) -> None:
        self._held: set[TP] = set()
        self.skipped: set[TP] = set()
        self.on_the_way: dict[TP, Run] = {}  # each input partition's last run, until Admit accepts it
        await self.fetcher.start()

    async def leave(self) -> None:
        """Leave the group, so that the others need not wait for the session to time out."""
        self._stopped.set()
        await self.fetcher.stop()

    def begin_rebalance(self) -> None:
        self._rebalances += 1
        self.on_the_way = {}
        self.serving = False
        self.app.on_rebalance_start()

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        await self.app.host.on_revoked()
        await super().on_partitions_revoked(revoked)

    async def take_assignment(self, assigned: set[TP]) -> None:
        self._assigned_in = self._rebalances
        self.app.consumer_generation_id = generation = self.fetcher._coordinator.generation
        self.fetcher.pause(*self.fetcher.assignment())
        await self.on_partitions_assigned(assigned, generation)

    async def perform_seek(self) -> None:
        """Start serving. Faust calls this after each recovery, even one that a new rebalance cut short."""
        rebalances = self._rebalances
        if rebalances != self._assigned_in or self.app.tables.recovery.need_recovery():
            return
        streams = {tp for tp in self.assignment() if not self._is_changelog_tp(tp)}
        offsets = await self.app.host.on_recovered(streams)
        if rebalances == self._rebalances:
            await self.seek_wait(offsets)
            self.serving, self._held, self.skipped = True, set(), set()
            self.app.host.on_serving(streams)
            self._apply_pauses()

    def pause_partitions(self, tps: Iterable[TP]) -> None:
        super().pause_partitions(tps)
        self._apply_pauses()

    def resume_partitions(self, tps: Iterable[TP]) -> None:
        super().resume_partitions(tps)
        self._apply_pauses()

    def hold(self, tps: set[TP]) -> None:
        """Stop fetching these streams, and release any that were held before."""
        if tps != self._held:
            self._held = tps
            self._apply_pauses()

    def skip(self, tp: TP, *, resume_at: int | None) -> None:
        """Stop fetching a stream whose records the worker has already, or with an offset fetch it again."""
        if resume_at is None:
            self.skipped.add(tp)
        else:
            self.skipped.discard(tp)
            self.seek_to(tp, resume_at)
        self._apply_pauses()

    def seek_to(self, tp: TP, offset: int) -> None:
        self.fetcher.seek(TopicPartition(*tp), offset)

    def _apply_pauses(self) -> None:
        """Tell aiokafka what to fetch. Faust would go on fetching a paused partition, and ignore it."""
        stopped, active = self._held | self.skipped, self._get_active_partitions
        for tp in self.fetcher.assignment():
            is_wanted = self._is_changelog_tp(tp) or (self.serving and tp not in stopped)
            (self.fetcher.resume if is_wanted and tp in active() else self.fetcher.pause)(tp)

    async def _drain_messages(self, fetcher: Any) -> None:
        queues = [channel.queue for channel in self.app.topics]
        while not self.should_stop:
            if not self.flow_active:
                await self.can_resume_flow.wait()
            generation = self.app.consumer_generation_id
            runs = list(self.fetcher.take_runs(inputs=self.inputs, rebalances=self._rebalances))
            self.on_the_way |= {run.tp: run for run in runs if run.tp in self.inputs}
            if not runs:
                await self.fetcher.wait_for_records()
            for run in runs:
                if run.rebalances == self._rebalances:
                    await self.callback(_message_of(run, generation))
            # Wait for the agents, so that nothing is fetched faster than they handle it.
            while self.flow_active and not all(queue.empty() for queue in queues):
                await asyncio.sleep(0)

    def accept(self, run: Run) -> bool:
        """Note that a run has reached its agent. False if a rebalance has begun since it was fetched."""
        if self.on_the_way.get(run.tp) is run:
            del self.on_the_way[run.tp]
        return run.rebalances == self._rebalances

    def unfetched(self) -> dict[TP, range]:
        """For each stream, the offsets from the next one to fetch to the end that the last fetch saw."""
        return {
            TP(*tp): range(state.position, state.lso or 0)
            for tp, state in self.fetcher.states().items()
            if not self._is_changelog_tp(tp) and state.has_valid_position
        }

    def last_fetch_ms(self) -> int | None:
        """When the broker last answered a fetch, or None if this consumer has nothing to fetch."""
        states = self.fetcher.states().values()
        if self.serving and all(state.paused for state in states):
            return None
        return max((state.timestamp or 0 for state in states), default=0)

    # The rest is what Faust requires of any consumer.

    async def subscribe(self, topics: Iterable[str]) -> None:
        self.fetcher.subscribe(list(topics), listener=_Listener(self))

    async def seek_wait(self, partitions: Mapping[TP, int]) -> None:
        for tp, offset in partitions.items():
            self.seek_to(tp, offset)

    async def earliest_offsets(self, *partitions: TP) -> Mapping[TP, int]:
        return await _look_up(self.fetcher.beginning_offsets, partitions)

    async def highwaters(self, *partitions: TP) -> Mapping[TP, int]:
        return await _look_up(self.fetcher.end_offsets, partitions)

    def assignment(self) -> set[TP]:
        return {TP(*tp) for tp in self.fetcher.assignment()}

    def _unused(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("only parts of Faust that are replaced or unused call this")

    _getmany = _to_message = _commit = _seek = seek_to_committed = position = highwater = _unused
    create_topic = key_partition = topic_partitions = _new_topicpartition = _unused


def _message_of(run: Run, generation: int) -> ConsumerMessage:
    return ConsumerMessage(
        topic=run.tp.topic,
        partition=run.tp.partition,
        offset=run.end - 1,
        timestamp=run.records[-1].timestamp / 1000 if run.records else 0,
        timestamp_type=0,
        headers=None,
        key=None,
        value=run,  # type: ignore[arg-type]
        checksum=None,
        tp=run.tp,
        generation_id=generation,
    )


async def _look_up(offsets_of: Callable[..., Any], partitions: Iterable[TP]) -> dict[TP, int]:
    """Keep asking through an outage."""
    while wanted := [TopicPartition(*tp) for tp in partitions]:
        try:
            return {TP(*tp): offset for tp, offset in (await offsets_of(wanted)).items()}
        except aiokafka.errors.KafkaError as error:
            if not error.retriable and not isinstance(error, aiokafka.errors.KafkaTimeoutError):
                raise
            await asyncio.sleep(0.2)
    return {}
