"""Admit: checks users' records, and appends them in packed batches to the logs of their shards.

It queues records only to merge its partitions by time, and commits no offset past a queued one. After a fault
it may append a record twice. That is safe, since a shard drops a position that it has seen.
"""

import asyncio
import time
from bisect import bisect_left
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

from faust.types import TP

from pipeline.engine.rules import Rule
from pipeline.formats.arrow.records import decode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.near_misses import NearMisses
from pipeline.formats.records import is_marked_as_arrow
from pipeline.formats.registry.frames import explain_framing
from pipeline.formats.rejects import Reject, malformed
from pipeline.kafka.fetcher import Fetcher, Run
from pipeline.kafka.registry import RegistrySettings
from pipeline.streaming.faust_internals.app import RunApp
from pipeline.streaming.intake.appender import Appender
from pipeline.streaming.intake.bookmarks import Bookmark, Bookmarks
from pipeline.streaming.intake.lockstep import Lockstep
from pipeline.streaming.intake.merge import Merge
from pipeline.streaming.intake.partition_queue import Part, Records
from pipeline.streaming.intake.schema_cache import SchemaCache
from pipeline.streaming.intake.translation import Translation
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.progress import Progress

_MAX_PART_BYTES = 2 << 20  # the most that is decoded at once, since a compressed fetch can expand a lot
_TURN_S = 0.01  # Merging gives the event loop back after this long.
_RETRY_S = 0.002
# After a fetch with so few records, the next is not asked for until so long after its arrival.
_FEW_RECORDS, _REST_S = 8, 0.004
_WAIT_MS, _BUSY_WAIT_MS = 50, 5

_value, _offset, _timestamp, _headers = map(attrgetter, ("value", "offset", "timestamp", "headers"))


class Admit:
    def __init__(
        self,
        app: RunApp,
        outlets: Outlets,
        progress: Progress,
        *,
        rule: Rule,
        registry: RegistrySettings | None,
    ) -> None:
        self._outlets, self._topics = outlets, outlets.topics
        self._translation = Translation(
            SchemaCache(registry) if registry else None,
            fail=app.host.fail,
            release=self._admit_translated,
            on_room=self._advance,
        )
        self.bookmarks = Bookmarks(
            app.consumer.member,
            self._topics,
            outlets.metrics,
            seek=lambda tp, offset: self._fetcher.seek(tp, offset),
            # It is fetched again from its bookmark, and may hold other records by then.
            on_doubt=lambda tp: self._translation.drop([tp]),
        )
        inputs = self._topics.impressions, self._topics.outcomes
        self._fetcher: Fetcher = app.add_agent(
            "admit", self._admit, *inputs, is_wanted=self._has_room_for, watcher=self.bookmarks
        )
        self.lockstep = Lockstep(self._topics, progress, needs_plans=rule != Rule.GREEDY)
        self._appender = Appender(outlets, self.lockstep, rule)
        self._merge = Merge(
            self._topics.outcomes,
            self.lockstep,
            has_unread=self._has_unread,
            release=self._appender.add,
            on_step_end=self._appender.flush,
        )
        outlets.listeners.append(self.lockstep.steps.note_stored)
        self._retry: asyncio.TimerHandle | None = None
        self._committed: dict[TP, Bookmark] = {}

    @property
    def problem(self) -> str | None:
        """Why some input is not being admitted, if so. Thread-safe."""
        return self.bookmarks.problem or self._translation.problem

    def adopt(self, served: set[TP]) -> None:
        """Admit exactly the inputs among these. What is queued of others is dropped, with their bookmarks."""
        inputs = {tp for tp in served if tp.topic in (self._topics.impressions, self._topics.outcomes)}
        self._translation.drop(self._merge.queues.keys() - inputs)
        self._committed = {tp: mark for tp, mark in self._committed.items() if tp in inputs}
        self._fetcher.keep_only(inputs)
        for part in (self.bookmarks, self._merge, self.lockstep):
            part.adopt(inputs)
        self._set_retry(True)

    def admitted_to(self) -> dict[TP, Bookmark]:
        """For each partition, the first record that has not been appended to the logs."""
        bookmarks = dict(self.bookmarks.read_to)
        for tp, queue in self._merge.queues.items():
            if len(queue):
                bookmarks[tp] = queue.first_record
        return bookmarks

    def take_bookmarks(self) -> dict[TP, Bookmark]:
        """The bookmarks that have moved. Commit them once all that has been sent so far is acknowledged."""
        moved = {tp: mark for tp, mark in self.admitted_to().items() if mark != self._committed.get(tp)}
        self._committed |= moved
        return moved

    def _has_room_for(self, tp: TP) -> bool:
        is_full = self._merge.queues[tp].is_full or self._translation.is_full(tp)
        return not (is_full or tp in self.bookmarks.in_doubt or self._outlets.sender.is_full)

    def _admit(self, runs: list[Run]) -> Awaitable[None]:
        started = time.monotonic()
        for run in runs:
            if run.tp in self._merge.queues and run.tp not in self.bookmarks.in_doubt:
                self._translation.add(run)
        self._advance()
        is_light = sum(len(run.records) for run in runs) < _FEW_RECORDS
        return self._pause(until=started + _REST_S * is_light)

    async def _pause(self, until: float) -> None:
        """Let the next fetch bring more, since most of the work is for each fetch and not for each record."""
        sender = self._outlets.sender
        if sender.express and sender.pending_bytes:
            await sender.express.next_answer(_TURN_S)
        if (rest_s := until - time.monotonic()) > 0:
            await asyncio.sleep(rest_s)

    def _admit_translated(self, run: Run) -> None:
        if (source := self.bookmarks.advance(run)) is None:
            return
        self._outlets.reject(source, run.unreadable)
        are_outcomes, near_misses = source.topic == self._topics.outcomes, self._outlets.metrics.near_misses
        for records, rejects in _decode(run.records, near_misses, are_outcomes=are_outcomes):
            if rejects:
                self._outlets.reject(source, _explained(rejects, run.records))
            self._merge.add(run.tp, Part(source, records, run.records[0].timestamp))

    def _advance(self) -> None:
        until, sender = time.monotonic() + _TURN_S, self._outlets.sender
        is_unfinished = self._merge.advance(lambda: not sender.is_full and time.monotonic() < until)
        self._appender.flush()
        self.lockstep.announce()
        self._set_retry(is_busy := is_unfinished or self.lockstep.is_catching_up)
        # A partition that has room again must not wait for a long poll of the idle ones to end.
        self._fetcher.wait_ms = _BUSY_WAIT_MS if is_busy else _WAIT_MS
        self._fetcher.wake()

    def _set_retry(self, wanted: bool) -> None:
        if self._retry is not None:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY_S, self._advance) if wanted else None

    def _has_unread(self, tp: TP) -> bool:
        """Whether committed records lie past the bookmark, or may do for all that is known."""
        if tp in self.bookmarks.in_doubt:
            return True
        end = self._fetcher.places[tp].end
        return end is None or self.bookmarks.read_to[tp].offset < end


def _decode(
    records: Sequence[Any], near_misses: NearMisses, *, are_outcomes: bool
) -> Iterator[tuple[Records, list[Reject]]]:
    """Outcomes are always JSON. Impressions are Arrow where a header says so."""
    groups: Iterable[tuple[bool, Iterable[Any]]] = [(False, records)]
    if not are_outcomes and any(map(_headers, records)):
        groups = groupby(records, lambda record: is_marked_as_arrow(record.headers))
    for is_arrow, group in groups:
        if is_arrow:
            for record in group:
                yield decode_arrow(
                    record.value or b"", record.offset, record.timestamp, near_misses=near_misses
                )
        else:
            for part in _parts(list(group)):
                yield (decode_outcomes if are_outcomes else decode_json)(*part, near_misses=near_misses)


def _explained(rejects: list[Reject], records: Sequence[Any]) -> Iterator[Reject]:
    """If a record was written for a schema registry, say so in place of what is wrong with it as JSON."""
    for reject in rejects:
        record = records[bisect_left(records, reject.offset, key=_offset)]
        if not is_marked_as_arrow(record.headers) and (
            detail := explain_framing(record.value, record.headers)
        ):
            reject = malformed(detail).at(reject.offset)
        yield reject


def _parts(records: Sequence[Any]) -> Iterator[tuple[list[bytes | None], list[int], list[int]]]:
    values = list(map(_value, records))
    if len(records) > 1 and sum(map(len, filter(None, values))) > _MAX_PART_BYTES:
        yield from _parts(records[: len(records) // 2])
        yield from _parts(records[len(records) // 2 :])
    elif records:
        yield values, list(map(_offset, records)), list(map(_timestamp, records))
