"""Admit: checks users' records, and appends them in packed batches to the logs of their shards.

It queues records only to merge its partitions by time, and commits no offset past a queued one. After a fault
it may append a record twice. That is safe, since a shard drops a position that it has seen.
"""

import asyncio
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, starmap
from operator import attrgetter
from typing import Any

from faust.types import TP

from pipeline.engine.batch import Batch
from pipeline.engine.entries import Entry, Source
from pipeline.engine.format1 import without_optional_fields
from pipeline.engine.routing import route_impressions, route_outcomes
from pipeline.engine.rules import Rule
from pipeline.formats.arrow.records import decode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.records import is_marked_as_arrow
from pipeline.formats.registry.frames import explain_framing
from pipeline.formats.rejects import Reject, malformed
from pipeline.kafka.registry import RegistrySettings
from pipeline.storage import format1
from pipeline.streaming.faust_internals.consumer import RunConsumer
from pipeline.streaming.faust_internals.fetching import Run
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

_value, _offset, _timestamp, _headers = map(attrgetter, ("value", "offset", "timestamp", "headers"))


class Admit:
    def __init__(
        self,
        consumer: RunConsumer,
        outlets: Outlets,
        progress: Progress,
        *,
        rule: Rule,
        registry: RegistrySettings | None,
        fail: Callable[[BaseException], None],
        on_block: Callable[[], None],
    ) -> None:
        self._consumer, self._outlets, self._topics, self._rule = consumer, outlets, outlets.topics, rule
        self._on_block = on_block
        self.bookmarks = Bookmarks(consumer, self._topics, outlets.metrics, on_change=self._on_doubts_changed)
        self._translation = Translation(
            SchemaCache(registry) if registry else None,
            fail=fail,
            release=self._admit_translated,
            on_room=on_block,
        )
        self.lockstep = Lockstep(self._topics, progress, needs_plans=rule != Rule.GREEDY)
        self._merge = Merge(
            self._topics.outcomes, self.lockstep, has_unread=self._has_unread, release=self._append
        )
        outlets.listeners.append(self.lockstep.steps.note_stored)
        self._retry: asyncio.TimerHandle | None = None
        self._committed: dict[TP, Bookmark] = {}
        self._full: set[TP] = set()  # the partitions whose queues are full

    @property
    def blocked(self) -> set[TP]:
        """The partitions that must not be fetched now. `on_block` is called whenever they change."""
        return self._full | self._translation.full | self.bookmarks.in_doubt.keys()

    @property
    def problem(self) -> str | None:
        """Why some input is not being admitted, if so. Thread-safe."""
        return self.bookmarks.problem or self._translation.problem

    def _on_doubts_changed(self) -> None:
        # A partition in doubt is fetched again from its bookmark, and may hold other records by then.
        self._translation.drop(self.bookmarks.in_doubt)
        self._on_block()

    def adopt(self, assigned: set[TP]) -> None:
        inputs = {tp for tp in assigned if tp.topic in (self._topics.impressions, self._topics.outcomes)}
        self._consumer.inputs = inputs
        self._translation.drop()
        self.bookmarks.adopt(inputs)
        self._merge.adopt(inputs)
        self.lockstep.adopt(inputs)
        self._set_retry(True)

    def give_up_partitions(self) -> dict[TP, Bookmark]:
        """Drop all that is queued, and return the bookmarks from which it must be read again."""
        bookmarks = self.take_bookmarks()
        self._set_retry(False)
        self._translation.drop()
        self.bookmarks.adopt(())
        self._merge.adopt(())
        self.lockstep.give_up_partitions()
        self._committed, self._full = {}, set()
        return bookmarks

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

    def admit(self, run: Run) -> None:
        # Admitting a run from before a rebalance would skip the records that were dropped from the queue.
        if self._consumer.accept(run) and run.tp not in self.bookmarks.in_doubt:
            self._translation.add(run)

    def _admit_translated(self, run: Run) -> None:
        if (source := self.bookmarks.advance(run)) is None:
            return
        self._outlets.reject(source, run.unreadable)
        for records, rejects in _decode(run.records, are_outcomes=source.topic == self._topics.outcomes):
            self._outlets.reject(source, _explained(rejects, run.records))
            self._merge.add(run.tp, Part(source, records, run.records[0].timestamp))
        if not self._consumer.on_the_way:
            self._advance()
        else:
            self._set_retry(True)  # The rest of the same fetch follows, and its last run advances.

    def _advance(self) -> None:
        until, sender = time.monotonic() + _TURN_S, self._outlets.sender
        is_unfinished = self._merge.advance(lambda: not sender.is_full and time.monotonic() < until)
        self.lockstep.announce()
        self._set_retry(is_unfinished or self.lockstep.is_catching_up)
        if (full := {tp for tp, queue in self._merge.queues.items() if queue.is_full}) != self._full:
            self._full = full
            self._on_block()

    def _set_retry(self, wanted: bool) -> None:
        if self._retry is not None:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY_S, self._advance) if wanted else None

    def _has_unread(self, tp: TP) -> bool:
        is_pending = tp in self.bookmarks.in_doubt or tp in self._consumer.on_the_way
        return is_pending or self._translation.has_records_of(tp) or self._consumer.fetcher.has_unread(tp)

    def _append(self, part: Part) -> None:
        source, records = part.source, part.records
        shards, generation = self._topics.shards, self._topics.generation
        if self._outlets.format == format1.FORMAT:
            source = Source(*source.without_epoch)
        entries: Mapping[int, Entry]
        if isinstance(records, Batch):
            if self._outlets.format == format1.FORMAT:
                records = without_optional_fields(records)
            wall_ms = time.time_ns() // 1_000_000
            entries = route_impressions(source, self._rule, records, shards, wall_ms, generation=generation)
        else:
            entries = route_outcomes(source, records, shards, generation=generation)
        for shard, entry in entries.items():
            self.lockstep.note_appended(shard, self._outlets.append(shard, entry))


def _decode(records: Sequence[Any], *, are_outcomes: bool) -> Iterator[tuple[Records, list[Reject]]]:
    """Outcomes are always JSON. Impressions are Arrow where a header says so."""
    groups: Iterable[tuple[bool, Iterable[Any]]] = [(False, records)]
    if not are_outcomes and any(map(_headers, records)):
        groups = groupby(records, lambda record: is_marked_as_arrow(record.headers))
    for is_arrow, group in groups:
        if is_arrow:
            for record in group:
                yield decode_arrow(record.value or b"", record.offset, record.timestamp)
        else:
            yield from starmap(decode_outcomes if are_outcomes else decode_json, _parts(list(group)))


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
