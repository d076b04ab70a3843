"""The last step of Admit: gathering what a fetch brought, and appending one entry to each shard's log."""

import time
from collections.abc import Mapping

from pipeline.engine import format1
from pipeline.engine.batch import Batch
from pipeline.engine.entries import Entry, Source
from pipeline.engine.routing import route_outcomes, route_together
from pipeline.engine.rules import Rule
from pipeline.streaming.intake.lockstep import Lockstep
from pipeline.streaming.intake.partition_queue import Part
from pipeline.streaming.outlets import Outlets

_ENOUGH_BIDS = 8000  # for each shard. With more, an entry's fixed cost is less than that of gathering.


class Appender:
    def __init__(self, outlets: Outlets, lockstep: Lockstep, rule: Rule) -> None:
        self._outlets, self._topics, self._lockstep, self._rule = outlets, outlets.topics, lockstep, rule
        self._gathered: list[tuple[Source, Batch]] = []
        self._bids = 0

    def add(self, part: Part) -> None:
        """Call `flush` before giving the event loop back, since a bookmark may then pass these records."""
        source, records, topics = part.source, part.records, self._topics
        if is_old := self._outlets.format == format1.FORMAT:
            source = Source(*source.without_epoch)
        if not isinstance(records, Batch):
            self.flush()
            self._append(route_outcomes(source, records, topics.shards, generation=topics.generation))
            return
        self._gathered.append((source, format1.without_optional_fields(records) if is_old else records))
        self._bids += len(records.cost)
        # An entry of format 1 has one source.
        if is_old or self._bids >= _ENOUGH_BIDS * topics.shards:
            self.flush()

    def flush(self) -> None:
        if parts := self._gathered:
            self._gathered, self._bids, topics = [], 0, self._topics
            wall_ms = time.time_ns() // 1_000_000
            self._append(
                route_together(parts, self._rule, topics.shards, wall_ms, generation=topics.generation)
            )

    def _append(self, entries: Mapping[int, Entry]) -> None:
        for shard, entry in entries.items():
            self._lockstep.note_appended(shard, self._outlets.append(shard, entry))
