"""Where a worker's records go: the shards' logs, and the topics that users read."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pipeline.engine.entries import Entry, Source
from pipeline.formats.answers import Answers
from pipeline.formats.log import encode_entry
from pipeline.formats.rejects import Reject, encode_reject
from pipeline.streaming.metrics import Metrics
from pipeline.streaming.sender import Sender
from pipeline.streaming.topics import Topics


class Appended(NamedTuple):
    shard: int
    offset: int
    entry: Entry
    format: int


class Outlets:
    def __init__(self, topics: Topics, sender: Sender, metrics: Metrics, format: int) -> None:
        self.topics, self.sender, self._metrics = topics, sender, metrics
        self.format = format  # the prefix's, as far as this worker knows
        # Each is told of every append once it is stored, which saves reading it back.
        self.listeners: list[Callable[[Appended], None]] = []

    def append(self, shard: int, entry: Entry, format: int | None = None) -> None:
        """In the prefix's format, unless it comes from a shard and is in that shard's."""
        format = format or self.format

        def tell(offset: int) -> None:
            appended = Appended(shard, offset, entry, format)
            for listener in self.listeners:
                listener(appended)

        self.sender.send(self.topics.log, shard, encode_entry(entry, format), then=tell)

    def answer(self, shard: int, source: Source, answers: Answers) -> None:
        # A shard's answers stay in one partition, in the order in which they were decided.
        partition = shard % self.topics.partitions[self.topics.allocations]
        self.sender.send_all(self.topics.allocations, partition, answers.keys, answers.values)
        self.reject(source, answers.rejects)

    def reject(self, source: Source, rejects: Iterable[Reject]) -> None:
        for reject in rejects:
            # The position is the key, so that a repeat after a fault is plainly the same record.
            key = f"{source.topic}/{source.partition}/{reject.offset}/{reject.row or 0}".encode()
            self.sender.send(
                self.topics.rejects, -1, encode_reject(reject, source.topic, source.partition), key
            )
            self._metrics.rejects.labels(reject.reason).inc()
