"""Keeping a worker's place in its input partitions, whatever is done to them.

An offset alone does not name a record: a topic can be made anew, and a partition can lose its newest
records and give their offsets to others. So a bookmark also has the topic's id and the leader epoch, and
is committed with them.

A partition is *in doubt* when it has just been assigned, after a fetch from it has failed, and when a fetch
does not carry on from its bookmark. Nothing is read from it until its leader has said which offsets it
holds, and the bookmark has been corrected.

A new topic can also carry on from the old one's bookmark, if it was made and filled between two fetches.
So after a gap in fetching, a run waits until the broker that sent it has confirmed the topic's id.
"""

import asyncio
import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from aiokafka import OffsetAndMetadata
from faust.types import TP

from pipeline.engine.entries import NO_EPOCH, Source
from pipeline.kafka import leaders
from pipeline.kafka.fetcher import Run
from pipeline.monitor.metrics import Metrics
from pipeline.prefix.topics import Topics
from pipeline.streaming.faust_internals.member import Member

log = logging.getLogger(__name__)

_CHECK_S = 5.0  # An idle or paused partition gives no sign of a change, so all are checked this often.
_RETRY_S = 0.1
_PATIENCE_S = 5.0


class Bookmark(NamedTuple):
    offset: int  # the next one to read
    topic_id: str = ""
    leader_epoch: int = NO_EPOCH  # that of the record at or before the offset

    @property
    def as_committed(self) -> OffsetAndMetadata:
        return OffsetAndMetadata(self.offset, f"{self.topic_id}/{self.leader_epoch}" if self.topic_id else "")

    @classmethod
    def from_committed(cls, offset: int, metadata: str) -> "Bookmark":
        """An older release, or an operator who resets the group's offsets, gives the offset alone."""
        stated = re.fullmatch(r"([\w-]+)/(-?\d+)", metadata or "")
        return cls(offset, stated[1], int(stated[2])) if stated else cls(offset)


class Bookmarks:
    def __init__(
        self,
        member: Member,
        topics: Topics,
        metrics: Metrics,
        *,
        seek: Callable[[TP, int], None],
        on_doubt: Callable[[TP], None],
    ) -> None:
        """`seek` is called as a partition comes out of doubt, with the offset from which to read it."""
        self._member, self._topics, self._metrics = member, topics, metrics
        self._seek, self._on_doubt = seek, on_doubt
        self._has_doubts = asyncio.Event()
        self.read_to: dict[TP, Bookmark] = {}
        self.in_doubt: dict[TP, float] = {}  # when each came into doubt
        self._just_checked: set[TP] = set()

    def adopt(self, inputs: set[TP]) -> None:
        """Follow exactly these partitions. Those that are new start in doubt."""
        new = inputs - self.read_to.keys() - self.in_doubt.keys()
        self.read_to = {tp: mark for tp, mark in self.read_to.items() if tp in inputs}
        self.in_doubt = {tp: since for tp, since in self.in_doubt.items() if tp in inputs}
        self.in_doubt |= dict.fromkeys(new, time.monotonic())
        self._has_doubts.set()

    def doubt(self, tp: TP) -> None:
        if tp in self.read_to and tp not in self.in_doubt:
            self.in_doubt[tp] = time.monotonic()
            self._has_doubts.set()
            self._on_doubt(tp)

    async def confirm_topics(self, node: int, tps: set[TP]) -> None:
        """Doubt each partition whose topic a broker does not know by the bookmark's id."""
        if inputs := tps & self.read_to.keys():
            topics = await leaders.describe(self._member.client, {tp.topic for tp in inputs}, node)
            for tp in inputs & self.read_to.keys():  # A rebalance may have begun meanwhile.
                topic = topics.get(tp.topic)
                if topic is None or topic.id not in (None, self.read_to[tp].topic_id):
                    self.doubt(tp)

    def advance(self, run: Run) -> Source | None:
        """Move the bookmark past a run and say where it is from. None if it must be fetched again."""
        mark = self.read_to.get(run.tp)
        if mark is None or run.tp in self.in_doubt:
            return None
        has_new_leader = run.leader_epoch != mark.leader_epoch and run.tp not in self._just_checked
        if run.start != mark.offset or has_new_leader:
            self.doubt(run.tp)
            return None
        self._just_checked.discard(run.tp)
        self.read_to[run.tp] = Bookmark(run.end, mark.topic_id, run.leader_epoch)
        return Source(run.tp.topic, run.tp.partition, mark.topic_id, run.leader_epoch)

    @property
    def problem(self) -> str | None:
        """Why some input is not being read, if so. Thread-safe."""
        for tp, since in sorted(self.in_doubt.copy().items()):
            if time.monotonic() - since > _PATIENCE_S:
                return f"no broker answers for partition {tp.partition} of {tp.topic}"
        return None

    async def keep_checking(self) -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_doubts.wait(), _RETRY_S if self.in_doubt else _CHECK_S)
            self._has_doubts.clear()
            if self.read_to or self.in_doubt:
                await self._check()

    async def _check(self) -> None:
        client, adopted = self._member.client, self.read_to
        doubted, marks = set(self.in_doubt), dict(self.read_to)
        if new := doubted - marks.keys():
            if (committed := await self._member.committed_offsets(new)) is None:
                return
            marks |= {tp: Bookmark.from_committed(*committed[tp]) for tp in new}
        topics = await leaders.describe(client, {tp.topic for tp in marks})
        spans = await leaders.spans(client, topics, {tp: m.leader_epoch for tp, m in marks.items()})
        if self.read_to is not adopted:
            return  # The assignment has changed.
        for tp, span in spans.items():
            topic = topics[tp.topic]
            topic_id = (topic and topic.id) or self._topics.ids[tp.topic]
            if tp in doubted:
                self.read_to[tp] = self._corrected(tp, marks[tp], topic_id, span)
                del self.in_doubt[tp]
                self._just_checked.add(tp)
                self._seek(tp, self.read_to[tp].offset)
            elif marks[tp].topic_id != topic_id or not span.start <= marks[tp].offset <= span.intact_until:
                self.doubt(tp)

    def _corrected(self, tp: TP, mark: Bookmark, topic_id: str, span: leaders.Span) -> Bookmark:
        place = f"Partition {tp.partition} of {tp.topic}"
        if mark.topic_id not in ("", topic_id):
            log.warning("%s was deleted and made again. Reading it from its start.", place)
            self._metrics.input_rewinds.inc()
            mark = Bookmark(0)
        elif mark.offset > span.intact_until:
            log.warning(
                "%s has lost its newest %d records, as after an unclean leader election. "
                "Reading on from offset %d. Answers to the lost records stand.",
                *(place, mark.offset - span.intact_until, span.intact_until),
            )
            self._metrics.input_rewinds.inc()
            mark = mark._replace(offset=span.intact_until)
        if (lost := span.start - mark.offset) > 0:
            log.error(
                "%s has lost %d records before they were read, to retention or a deletion: "
                "offsets %d to %d get no answer.",
                *(place, lost, mark.offset, span.start - 1),
            )
            self._metrics.note_lost_inputs(lost)
            mark = Bookmark(span.start)
        return mark._replace(topic_id=topic_id)
