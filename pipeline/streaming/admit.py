"""Admit: checks users' records, and appends them in packed batches to the logs of their shards.

It holds records only to merge its partitions by time, and commits no offset past one that it holds. It may
repeat itself after a fault, since a shard drops a position that it has seen.
"""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
from faust.types import TP

from pipeline.engine.batch import Batch, take
from pipeline.engine.entries import Entry, Source
from pipeline.engine.routing import route_impressions, route_outcomes
from pipeline.engine.rules import Rule
from pipeline.formats.arrow import decode_arrow
from pipeline.formats.impressions import decode_json
from pipeline.formats.outcomes import decode_outcomes
from pipeline.formats.records import ARROW_CONTENT_TYPE
from pipeline.formats.rejects import Reject
from pipeline.streaming.faust_internals import Run, RunApp
from pipeline.streaming.lockstep import Lockstep
from pipeline.streaming.merge import Merge
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.partition_queue import Records
from pipeline.streaming.progress import Progress

# Compressed records can expand far beyond a fetch, and a log entry must stay well under Kafka's limit.
_MAX_PART_BYTES = 2 << 20
_MAX_ENTRY_BIDS, _MAX_ENTRY_ROWS = 500_000, 10_000
_TURN_S = 0.01  # of merging, before the rest of the worker gets the event loop
_RETRY_S = 0.002

_value, _offset, _timestamp, _headers = map(attrgetter, ("value", "offset", "timestamp", "headers"))


class Admit:
    def __init__(self, app: RunApp, outlets: Outlets, progress: Progress, rule: Rule) -> None:
        self._app, self._outlets, self._topics, self._rule = app, outlets, outlets.topics, rule
        self.lockstep = Lockstep(self._topics, progress, needs_plans=rule != Rule.GREEDY)
        self._merge = Merge(self._topics.outcomes, self._has_unread, self._append, self.lockstep)
        outlets.listeners.append(self.lockstep.steps.note_stored)
        self._retry: asyncio.TimerHandle | None = None
        self._committed: dict[TP, int] = {}
        self.full: set[TP] = set()  # partitions that are not to be fetched until their queues shorten
        self.on_full_changed: Callable[[], None] = lambda: None

    def adopt(self, assigned: set[TP]) -> None:
        inputs = {tp for tp in assigned if tp.topic in (self._topics.impressions, self._topics.outcomes)}
        self._app.consumer.watched = inputs
        self._merge.adopt(inputs)
        self.lockstep.adopt(inputs)
        self._advance_in(_RETRY_S)

    def give_up_partitions(self) -> dict[TP, int]:
        """Drop all that is queued, and return the offsets from which it must be read again."""
        offsets = self.take_offsets()
        if self._retry is not None:
            self._retry.cancel()
        self._merge.adopt(())
        self.lockstep.give_up_partitions()
        self._committed, self.full = {}, set()
        return offsets

    def take_offsets(self) -> dict[TP, int]:
        """The offsets that have moved, to commit once all that has been sent so far is acknowledged."""
        offsets = {tp: queue.resume_offset for tp, queue in self._merge.queues.items()}
        moved = {tp: at for tp, at in offsets.items() if at is not None and at != self._committed.get(tp)}
        self._committed |= moved
        return moved

    def queued(self) -> dict[TP, int]:
        """How many records of each partition have been fetched and not yet admitted."""
        queues = self._merge.queues.items()
        return {tp: (queue.read_to or 0) - (queue.resume_offset or 0) for tp, queue in queues}

    def admit(self, run: Run) -> None:
        consumer = self._app.consumer
        # Admitting a run from before a rebalance would skip the records that were dropped from the queue.
        if not consumer.accept(run) or run.tp not in self._merge.queues:
            return
        source, published_ms = self._source(run.tp), run.records[0].timestamp
        if source.topic == self._topics.outcomes:
            for columns in _parts(run.records):
                rows, rejects = decode_outcomes(*columns)
                self._outlets.reject(source, rejects)
                self._merge.add(run.tp, rows, published_ms)
        else:
            for batch, rejects in _decode(run.records):
                self._outlets.reject(source, rejects)
                for piece in _bounded(batch):
                    self._merge.add(run.tp, piece, published_ms)
        self._merge.queues[run.tp].read_to = run.records[-1].offset + 1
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
        return self._app.consumer.has_unread(tp)

    def _source(self, tp: TP) -> Source:
        return Source(*tp, self._topics.ids[tp.topic])

    def _append(self, tp: TP, records: Records) -> None:
        entries: Mapping[int, Entry]
        if isinstance(records, Batch):
            wall_ms = time.time_ns() // 1_000_000
            entries = route_impressions(self._source(tp), self._rule, records, self._topics.shards, wall_ms)
        else:
            entries = route_outcomes(self._source(tp), records, self._topics.shards)
        for shard, entry in entries.items():
            self._outlets.append(shard, entry)
            self.lockstep.note_appended(shard, entry)


def _is_arrow(record: Any) -> bool:
    return any(
        name.lower() == "content-type"
        and (value or b"").strip().lower().startswith(ARROW_CONTENT_TYPE.encode())
        for name, value in record.headers
    )


def _decode(records: Sequence[Any]) -> Iterator[tuple[Batch, list[Reject]]]:
    groups = groupby(records, _is_arrow) if any(map(_headers, records)) else [(False, records)]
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
    else:
        yield values, list(map(_offset, records)), list(map(_timestamp, records))


def _bounded(batch: Batch) -> Iterator[Batch]:
    if batch.size <= _MAX_ENTRY_ROWS and len(batch.cost) <= _MAX_ENTRY_BIDS:
        yield batch
        return
    for half in np.array_split(np.arange(batch.size), 2):
        yield from _bounded(take(batch, half))
