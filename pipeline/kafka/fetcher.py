"""Fetching some partitions from their leaders, and handing over each fetch whole.

aiokafka's own fetcher stops for every rebalance, hides a failed fetch, and keeps all partitions of a broker
in one long poll. This one uses only its connections. It knows nothing of groups: its owner says what to read.
"""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from aiokafka.errors import KafkaError, OffsetOutOfRangeError, TopicAuthorizationFailedError
from aiokafka.protocol.fetch import FetchRequest
from faust.types import TP

from pipeline.engine.entries import NO_EPOCH
from pipeline.errors import DualpaceError
from pipeline.kafka import leaders
from pipeline.kafka.unpacking import Unpacked, unpack

_PARTITION_BYTES, _FETCH_BYTES = 1 << 20, 50 << 20
_READ_COMMITTED = 1
_RETRY_S = 0.1
# A fetch knows a topic by its name alone. If two in a row span more than this, there may have been time
# to delete the topic, make it again and fill it, with neither fetch failing. A script needs about 0.2 s.
_GAP_S = 0.05


@dataclass
class Run(Unpacked):
    """The records that one fetch brought of one partition, from `start` up to `end`."""

    tp: TP
    start: int


class Watcher(Protocol):
    """A reader of users' topics, to which anything may happen. It also gets empty and damaged runs."""

    def doubt(self, tp: TP) -> None:
        """A fetch has failed: the partition's leader or its topic has gone or changed."""

    async def confirm_topics(self, node: int, tps: set[TP]) -> None:
        """A broker has sent records of these partitions after a gap in fetching. They wait for this."""


@dataclass
class Place:
    offset: int  # the next one to fetch
    end: int | None = None  # of the committed records, as the last fetch saw it
    retry_at: float = 0.0
    followed_to: float = 0.0  # until when it has been fetched with no gap


class Fetcher:
    """It has one connection to each broker, and asks again only when the last answer has been handled."""

    def __init__(
        self,
        client: Any,
        name: str,
        *,
        deliver: Callable[[list[Run]], Awaitable[None]],
        is_wanted: Callable[[TP], bool],
        spawn: Callable[[Coroutine[Any, Any, None]], None],
        watcher: Watcher | None = None,
    ) -> None:
        """Call `wake` whenever `is_wanted` may have become true, and several times a second."""
        self._client, self._name, self._spawn = client, name, spawn
        self._deliver, self._is_wanted, self._watcher = deliver, is_wanted, watcher
        self.places: dict[TP, Place] = {}
        self.wait_ms = 100  # for records to come. A partition that becomes wanted may wait as long.
        self.answers = 0  # how often a leader has answered for a partition
        self._busy: set[int] = set()

    @property
    def is_idle(self) -> bool:
        return not any(map(self._is_wanted, self.places))

    def seek(self, tp: TP, offset: int) -> None:
        """Fetch a partition from here. Whatever is on its way from it is dropped."""
        self.places[tp] = Place(offset, self.places[tp].end if tp in self.places else None)
        self.wake()

    def skip_to(self, tp: TP, offset: int) -> None:
        """The owner has the records before this offset already."""
        self.places[tp].offset = max(self.places[tp].offset, offset)

    def keep_only(self, tps: Iterable[TP]) -> None:
        self.places = {tp: self.places[tp] for tp in self.places.keys() & tps}

    def wake(self) -> None:
        for node in {self._leader_of(tp) for tp in self._due()} - self._busy:
            if node is None or node < 0:
                self._client.force_metadata_update()
            else:
                self._busy.add(node)
                self._spawn(self._follow(node))

    def _leader_of(self, tp: TP) -> int | None:
        return self._client.cluster.leader_for_partition(tp)

    def _due(self) -> list[TP]:
        now = time.monotonic()
        return [tp for tp, place in self.places.items() if place.retry_at <= now and self._is_wanted(tp)]

    async def _follow(self, node: int) -> None:
        while asked := {tp: self.places[tp] for tp in self._due() if self._leader_of(tp) == node}:
            if runs := await self._fetch(node, asked):
                await self._deliver(runs)
        self._busy.discard(node)

    async def _fetch(self, node: int, asked: dict[TP, Place]) -> list[Run]:
        by_topic, started = defaultdict(list), time.monotonic()
        for tp, place in asked.items():
            by_topic[tp.topic].append((tp.partition, place.offset, _PARTITION_BYTES))
        request = FetchRequest(self.wait_ms, 1, _FETCH_BYTES, _READ_COMMITTED, list(by_topic.items()))
        try:
            response = await self._client.send(node, request, group=self._name)
        except KafkaError:
            for tp, place in asked.items():
                self._note_failure(tp, place)
            return []
        await leaders.respect_quota(response)
        fetched, list_of_aborted = {}, 5 if response.API_VERSION >= 5 else 4
        for topic, partitions in response.topics:
            for fields in partitions:
                if fields[1]:
                    await self._take_error(tp := TP(topic, fields[0]), asked[tp], fields[1])
                    continue
                self.answers += 1
                asked[tp := TP(topic, fields[0])].end = fields[3]
                fetched[tp] = fields[-1], fields[list_of_aborted]
        if self._watcher is not None:
            await self._watch_for_gaps(node, asked, {tp for tp in fetched if fetched[tp][0]}, started)
        current = (tp for tp in fetched if fetched[tp][0] and self.places.get(tp) is asked[tp])
        runs = [self._unpack(tp, *fetched[tp]) for tp in current if self._is_wanted(tp)]
        return [run for run in runs if run.records or (self._watcher and run.end > run.start)]

    async def _watch_for_gaps(
        self, node: int, asked: dict[TP, Place], filled: set[TP], started: float
    ) -> None:
        """Idling costs no call: a gap lasts until the first records after it have been confirmed."""
        assert self._watcher
        recently = time.monotonic() - _GAP_S
        if after_gap := {tp for tp in filled if asked[tp].followed_to < recently}:
            await self._watcher.confirm_topics(node, after_gap)
        for tp, place in asked.items():
            if place.followed_to >= recently or tp in after_gap:
                place.followed_to = started

    def _unpack(self, tp: TP, data: bytes, aborted: list[tuple[int, int]] | None) -> Run:
        place = self.places[tp]
        found = unpack(data, place.offset, sorted(aborted, key=lambda each: each[1]) if aborted else ())
        if found.unreadable and self._watcher is None:
            where = f"{tp.topic}, partition {tp.partition}, offset {found.unreadable[0].offset}"
            raise DualpaceError(f"{where}: {found.unreadable[0].detail}")
        start, place.offset = place.offset, found.end
        return Run(found.records, found.unreadable, found.end, found.leader_epoch, tp, start)

    async def _take_error(self, tp: TP, place: Place, code: int) -> None:
        if code == TopicAuthorizationFailedError.errno:
            raise TopicAuthorizationFailedError(tp.topic)
        if code == OffsetOutOfRangeError.errno and self._watcher is None:
            topics = await leaders.describe(self._client, [tp.topic])
            if span := (await leaders.spans(self._client, topics, {tp: NO_EPOCH})).get(tp):
                place.offset = span.start  # The owner sees the jump, and knows whether it matters.
        self._note_failure(tp, place)

    def _note_failure(self, tp: TP, place: Place) -> None:
        place.retry_at = time.monotonic() + _RETRY_S
        self._client.force_metadata_update()
        if self._watcher is not None and self.places.get(tp) is place:
            self._watcher.doubt(tp)
