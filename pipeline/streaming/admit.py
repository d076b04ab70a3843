"""Admit: checks users' records, and appends them in packed batches to the logs of their shards.

It keeps no state. It may repeat itself after a fault, since a shard drops a position that it has seen.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from pipeline.engine.batch import Batch, take
from pipeline.engine.entries import Source
from pipeline.engine.routing import route_impressions, route_outcomes
from pipeline.engine.rules import Rule
from pipeline.formats.arrow import decode_arrow
from pipeline.formats.impressions import decode_json
from pipeline.formats.outcomes import decode_outcomes
from pipeline.formats.records import ARROW_CONTENT_TYPE
from pipeline.formats.rejects import Reject
from pipeline.streaming.faust_internals import Run
from pipeline.streaming.outlets import Outlets

# Compressed records can expand far beyond a fetch, and a log entry must stay well under Kafka's limit.
_MAX_PART_BYTES = 2 << 20
_MAX_ENTRY_BIDS, _MAX_ENTRY_ROWS = 500_000, 10_000

_value, _offset, _timestamp, _headers = map(attrgetter, ("value", "offset", "timestamp", "headers"))


class Admit:
    def __init__(self, outlets: Outlets, rule: Rule) -> None:
        self._outlets, self._topics, self._rule = outlets, outlets.topics, rule

    def admit(self, run: Run) -> None:
        source, shards = Source(*run.tp, self._topics.ids[run.tp.topic]), self._topics.shards
        if source.topic == self._topics.outcomes:
            for columns in _parts(run.records):
                rows, rejects = decode_outcomes(*columns)
                self._outlets.reject(source, rejects)
                for shard, outcomes in route_outcomes(source, rows, shards).items():
                    self._outlets.append(shard, outcomes)
            return
        for batch, rejects in _decode(run.records):
            self._outlets.reject(source, rejects)
            for piece in _bounded(batch):
                for shard, impressions in route_impressions(source, self._rule, piece, shards).items():
                    self._outlets.append(shard, impressions)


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
