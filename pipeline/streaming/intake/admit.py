"""Admit: checks users' records, and appends them in packed batches to the logs of their shards.

It holds records only to merge its partitions by time, and commits no offset past one that it holds. It may
repeat itself after a fault, since a shard drops a position that it has seen.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

from faust.types import TP

from pipeline.engine.batch import Batch
from pipeline.engine.entries import Entry, Source
from pipeline.engine.routing import route_impressions, route_outcomes
from pipeline.engine.rules import Rule
from pipeline.formats.arrow.records import decode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.records import is_marked_as_arrow
from pipeline.formats.rejects import Reject
from pipeline.storage import format1
from pipeline.streaming.faust_internals import Run, RunApp
from pipeline.streaming.intake.bookmarks import Bookmark, Bookmarks
from pipeline.streaming.intake.lockstep import Lockstep
from pipeline.streaming.intake.merge import Merge
from pipeline.streaming.intake.partition_queue import Part, Records
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.progress import Progress

_MAX_PART_BYTES = 2 << 20  # decoded at once, since compressed records can expand far beyond a fetch
_TURN_S = 0.01  # of merging, before the rest of the worker gets the event loop
_RETRY_S = 0.002

_value, _offset, _timestamp, _headers = map(attrgetter, ("value", "offset", "timestamp", "headers"))


class Admit:
    def __init__(
        self, app: RunApp, outlets: Outlets, progress: Progress, bookmarks: Bookmarks, rule: Rule
    ) -> None:
        self._app, self._outlets, self._topics, self._rule = app, outlets, outlets.topics, rule
        self._bookmarks = bookmarks
        self.lockstep = Lockstep(self._topics, progress, needs_plans=rule != Rule.GREEDY)
        self._merge = Merge(self._topics.outcomes, self._has_unread, self._append, self.lockstep)
        outlets.listeners.append(self.lockstep.steps.note_stored)
        self._retry: asyncio.TimerHandle | None = None
        self._committed: dict[TP, Bookmark] = {}
        self.full: set[TP] = set()  # partitions that are not to be fetched until their queues shorten
        self.on_full_changed: Callable[[], None] = lambda: None

    def adopt(self, assigned: set[TP]) -> None:
        inputs = {tp for tp in assigned if tp.topic in (self._topics.impressions, self._topics.outcomes)}
        self._app.consumer.inputs = inputs
        self._bookmarks.adopt(inputs)
        self._merge.adopt(inputs)
        self.lockstep.adopt(inputs)
        self._advance_in(_RETRY_S)

    def give_up_partitions(self) -> dict[TP, Bookmark]:
        """Drop all that is queued, and return the bookmarks from which it must be read again."""
        bookmarks = self.take_bookmarks()
        if self._retry is not None:
            self._retry.cancel()
        self._bookmarks.adopt(())
        self._merge.adopt(())
        self.lockstep.give_up_partitions()
        self._committed, self.full = {}, set()
        return bookmarks

    def admitted_to(self) -> dict[TP, Bookmark]:
        """For each partition, the first record that has not been appended to the logs."""
        bookmarks = dict(self._bookmarks.read_to)
        for tp, queue in self._merge.queues.items():
            if len(queue):
                source, offset = queue.first_record
                bookmarks[tp] = Bookmark(offset, source.topic_id, source.leader_epoch)
        return bookmarks

    def take_bookmarks(self) -> dict[TP, Bookmark]:
        """Those that have moved, to commit once all that has been sent so far is acknowledged."""
        moved = {tp: mark for tp, mark in self.admitted_to().items() if mark != self._committed.get(tp)}
        self._committed |= moved
        return moved

    def admit(self, run: Run) -> None:
        consumer = self._app.consumer
        # Admitting a run from before a rebalance would skip the records that were dropped from the queue.
        if not consumer.accept(run) or (source := self._bookmarks.advance(run)) is None:
            return
        self._outlets.reject(source, run.unreadable)
        is_outcomes = source.topic == self._topics.outcomes
        for records, rejects in (_decode_outcomes if is_outcomes else _decode_impressions)(run.records):
            self._outlets.reject(source, rejects)
            self._merge.add(run.tp, Part(source, records, run.records[0].timestamp))
        if not consumer.on_the_way:
            self._advance()
        else:
            self._advance_in(_RETRY_S)  # The rest of the same fetch follows, and its last run advances.

    def _advance(self) -> None:
        until, sender = time.monotonic() + _TURN_S, self._outlets.sender
        is_unfinished = self._merge.advance(lambda: not sender.is_full and time.monotonic() < until)
        self.lockstep.announce()
        if is_unfinished or self.lockstep.is_catching_up:
            self._advance_in(_RETRY_S)
        elif self._retry is not None:
            self._retry.cancel()
        if (full := {tp for tp, queue in self._merge.queues.items() if queue.is_full}) != self.full:
            self.full = full
            self.on_full_changed()

    def _advance_in(self, seconds: float) -> None:
        if self._retry is not None:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(seconds, self._advance)

    def _has_unread(self, tp: TP) -> bool:
        return tp in self._bookmarks.in_doubt or self._app.consumer.has_unread(tp)

    def _append(self, part: Part) -> None:
        source, records, shards = part.source, part.records, self._topics.shards
        if self._outlets.format == format1.FORMAT:
            source = Source(*source.without_epoch)
        entries: Mapping[int, Entry]
        if isinstance(records, Batch):
            entries = route_impressions(source, self._rule, records, shards, time.time_ns() // 1_000_000)
        else:
            entries = route_outcomes(source, records, shards)
        for shard, entry in entries.items():
            self.lockstep.note_appended(shard, self._outlets.append(shard, entry))


def _decode_outcomes(records: Sequence[Any]) -> Iterator[tuple[Records, list[Reject]]]:
    return (decode_outcomes(*columns) for columns in _parts(records))


def _decode_impressions(records: Sequence[Any]) -> Iterator[tuple[Records, list[Reject]]]:
    groups: Iterable[tuple[bool, Iterable[Any]]] = [(False, records)]
    if any(map(_headers, records)):
        groups = groupby(records, lambda record: is_marked_as_arrow(record.headers))
    for is_arrow, group in groups:
        if is_arrow:
            yield from (
                decode_arrow(record.value or b"", record.offset, record.timestamp) for record in group
            )
        else:
            yield from (decode_json(*columns) for columns in _parts(list(group)))


def _parts(records: Sequence[Any]) -> Iterator[tuple[list[bytes | None], list[int], list[int]]]:
    values = list(map(_value, records))
    if len(records) > 1 and sum(map(len, filter(None, values))) > _MAX_PART_BYTES:
        yield from _parts(records[: len(records) // 2])
        yield from _parts(records[len(records) // 2 :])
    elif records:
        yield values, list(map(_offset, records)), list(map(_timestamp, records))
