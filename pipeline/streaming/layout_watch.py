"""Keeping a worker from serving a generation of shards that is over, or is being sealed.

A reshard records its claim before it seals any log. So if the layout still has no claim after a worker's
appends are stored, they lie before every Seal, and their inputs may be committed. The group cannot be relied
on for this: once it is empty, Kafka takes a commit from a worker that it has expelled.
"""

import asyncio
from contextlib import suppress

from faust.types import TP

from pipeline.engine.entries import NO_EPOCH
from pipeline.errors import DualpaceError
from pipeline.kafka import leaders
from pipeline.kafka.cluster import Cluster
from pipeline.prefix.layout import Layout, read_layout, unfinished_reshard
from pipeline.prefix.topics import Topics
from pipeline.streaming.faust_internals.consumer import RunConsumer

_WATCH_S, _RETRY_S = 3.0, 0.2


class LayoutWatch:
    def __init__(self, cluster: Cluster, topics: Topics, consumer: RunConsumer) -> None:
        self._cluster, self._topics, self._consumer = cluster, topics, consumer
        self._records = 0  # how many of the layout's records have been judged

    async def confirm(self) -> bool:
        """True if this worker may go on, and False if Kafka does not answer. Raises if it must stop."""
        if (end := await self._end()) is None:
            return False
        if end != self._records:
            layout = await asyncio.to_thread(read_layout, self._cluster)
            if reason := self._reason_to_stop(layout):
                raise reason
            self._records = layout.records
        return True

    async def wait_until_confirmed(self) -> None:
        while not await self.confirm():
            await asyncio.sleep(_RETRY_S)

    async def keep_watching(self) -> None:
        """This also ends a worker that waits for ever to recover tables which a reshard has deleted."""
        while True:
            await asyncio.sleep(_WATCH_S)
            await self.confirm()

    def cause_of(self, error: BaseException) -> BaseException:
        """The reshard, if one lies behind a fatal error such as a deleted topic. This blocks."""
        with suppress(Exception):
            return self._reason_to_stop(read_layout(self._cluster)) or error
        return error

    def _reason_to_stop(self, layout: Layout) -> DualpaceError | None:
        if layout.moving:
            return DualpaceError(unfinished_reshard(layout.moving.new.shards))
        if layout.generation != self._topics.generation:
            return DualpaceError(
                "The prefix has been resharded since this worker started, so it stops. "
                "Nothing is lost: start it again."
            )
        return None

    async def _end(self) -> int | None:
        client, tp = self._consumer.member.client, TP(self._topics.layout, 0)
        topics = await leaders.describe(client, [tp.topic])
        if tp.topic in topics and topics[tp.topic] is None:
            return 0  # A prefix in format 1 has no such topic.
        span = (await leaders.spans(client, topics, {tp: NO_EPOCH})).get(tp)
        return span.end if span else None
