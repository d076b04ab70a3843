"""Faust's consumer, changed to fetch only the changelogs, and to tell the worker what else is its own."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from functools import cached_property
from typing import Any, NoReturn, Protocol

import aiokafka
from aiokafka import TopicPartition
from faust.transport.consumer import Consumer
from faust.types import TP
from faust.types.tuples import ConsumerMessage

from pipeline.kafka.fetcher import Fetcher, Run
from pipeline.streaming.faust_internals.member import Member


class Host(Protocol):
    """What the consumer needs from the worker. It goes on serving through a rebalance."""

    def spawn(self, work: Coroutine[Any, Any, None]) -> None: ...

    def fail(self, error: BaseException) -> NoReturn: ...

    async def on_assigned(self, kept: set[TP], *, is_handover: bool) -> None:
        """Stop serving all but these. In a handover nobody else has had the rest, so it is worth saving."""

    async def on_recovered(self, new: set[TP]) -> Callable[[], None]:
        """Make ready to serve these too, and return what starts that. A new rebalance may come first."""


class _Listener(aiokafka.abc.ConsumerRebalanceListener):
    def __init__(self, consumer: "RunConsumer") -> None:
        self._consumer = consumer

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> Awaitable[None]:
        self._consumer.begin_rebalance()
        return self._consumer.on_partitions_revoked({TP(*tp) for tp in revoked})

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> Awaitable[None]:
        return self._consumer.take_assignment({TP(*tp) for tp in assigned})


class RunConsumer(Consumer):
    app: Any  # a RunApp
    is_settled = False  # True from the end of recovery until the next rebalance
    is_joining = True  # Meanwhile a commit would reach Kafka too late, and set off another rebalance.
    _rebalances = 0  # how many have begun
    _assigned_in = -1  # the number of the rebalance that gave the present assignment
    _identity = "", 0  # the member's at the last assignment

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.served: set[TP] = set()  # the partitions that the worker serves, with those of their changelogs

    @cached_property
    def member(self) -> Member:
        return Member(self.app.cluster, self.app.assignor)

    @cached_property
    def changelogs(self) -> Fetcher:
        return Fetcher(
            self.member.client,
            "changelogs",
            deliver=self._pass_to_recovery,
            is_wanted=self._is_recovering,
            spawn=self.app.host.spawn,
        )

    def _is_recovering(self, tp: TP) -> bool:
        return (
            self._assigned_in == self._rebalances and self.flow_active and tp in self._get_active_partitions()
        )

    async def on_start(self) -> None:
        await self.member.start()

    async def leave(self) -> None:
        """Leave the group, so that the others need not wait for the session to time out."""
        self._stopped.set()
        await self.member.stop()

    def begin_rebalance(self) -> None:
        self._rebalances += 1
        self.is_settled, self.is_joining = False, True
        self.changelogs.keep_only(())
        self.app.on_rebalance_start()

    async def take_assignment(self, assigned: set[TP]) -> None:
        (old_id, old_generation), self._identity = self._identity, self.member.identity
        self.app.consumer_generation_id = generation = self._identity[1]
        # After a generation that this worker missed, others may have had any of its partitions.
        is_handover = self._identity == (old_id, old_generation + 1)
        kept = self.served & assigned if is_handover else set()
        self.is_joining = False
        try:
            await self.app.host.on_assigned(kept, is_handover=is_handover)
        except Exception as error:
            self.app.host.fail(error)  # aiokafka would only log it.
        self.served, self._assigned_in = kept, self._rebalances
        self.app.tables.recovery.active_highwaters.clear()
        await self.on_partitions_assigned(assigned, generation)
        if not assigned:  # Faust would never call this for a spare worker.
            self.app.host.spawn(self.perform_seek())

    async def perform_seek(self) -> None:
        """Start serving. Faust calls this after each recovery, even one that a new rebalance cut short."""
        rebalances, assigned = self._rebalances, self.assignment()
        if rebalances != self._assigned_in or self.app.tables.recovery.is_unfinished(assigned - self.served):
            return
        start = await self.app.host.on_recovered(assigned - self.served)
        if rebalances == self._rebalances and not self.is_settled:
            self.served, self.is_settled = assigned, True
            self.changelogs.keep_only(())
            start()

    def resume_partitions(self, tps: Iterable[TP]) -> None:
        super().resume_partitions(tps)
        self.changelogs.wake()

    def resume_flow(self) -> None:
        super().resume_flow()
        self.changelogs.wake()

    async def _pass_to_recovery(self, runs: list[Run]) -> None:
        rebalances, queue = self._rebalances, self.app.tables.changelog_queue
        for run in runs:
            if rebalances == self._rebalances:
                await self.callback(_message_of(run, self.app.consumer_generation_id))
        while self.flow_active and not queue.empty():
            await asyncio.sleep(0)

    # The rest is what Faust requires of any consumer.

    async def _drain_messages(self, fetcher: Any) -> None:
        await self._stopped.wait()

    async def subscribe(self, topics: Iterable[str]) -> None:
        self.member.subscribe([*topics, *self.app.streams], listener=_Listener(self))

    async def seek_wait(self, partitions: Mapping[TP, int]) -> None:
        for tp, offset in partitions.items():
            self.changelogs.seek(tp, offset)

    async def earliest_offsets(self, *partitions: TP) -> Mapping[TP, int]:
        return await _look_up(self.member.beginning_offsets, partitions)

    async def highwaters(self, *partitions: TP) -> Mapping[TP, int]:
        return await _look_up(self.member.end_offsets, partitions)

    def assignment(self) -> set[TP]:
        return {TP(*tp) for tp in self.member.assignment()}

    def _unused(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("only parts of Faust that are replaced or unused call this")

    _getmany = _to_message = _commit = _seek = seek_to_committed = position = highwater = _unused
    create_topic = key_partition = topic_partitions = _new_topicpartition = _unused


def _message_of(run: Run, generation: int) -> ConsumerMessage:
    return ConsumerMessage(
        topic=run.tp.topic,
        partition=run.tp.partition,
        offset=run.end - 1,
        timestamp=run.records[-1].timestamp / 1000,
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
