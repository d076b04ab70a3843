"""Where a worker's records go: the shards' logs, and the topics that users read."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from pipeline.engine.entries import Entry, Source
from pipeline.formats.answers import Answers
from pipeline.formats.rejects import Reject, encode_reject
from pipeline.kafka.sender import Sender
from pipeline.monitor.metrics import Metrics
from pipeline.prefix.topics import Topics
from pipeline.storage.log import encode_in_parts
from pipeline.storage.pieces import cut_up
from pipeline.storage.reports import encode_report
from pipeline.traffic.sampler import Report


class Appended(NamedTuple):
    shard: int
    offset: int
    entry: Entry
    format: int


class Outlets:
    def __init__(self, topics: Topics, sender: Sender, metrics: Metrics, *, format: int) -> None:
        self.topics, self.sender, self.metrics = topics, sender, metrics
        self.format = format  # the prefix's format, as this worker last read it
        # These are called for each append once Kafka has stored it, which saves reading it back.
        self.listeners: list[Callable[[Appended], None]] = []

    def append(self, shard: int, entry: Entry, format: int | None = None) -> Entry:
        """Append an entry to a shard's log. An entry that a shard made gives that shard's `format`.

        An entry that is too large goes in parts. Returns the last part, or else the entry itself.
        """
        format = format or self.format
        for part, record in encode_in_parts(entry, format):
            on_stored = partial(self._tell, shard, part, format)
            self.sender.send(self.topics.log, record, partition=shard, on_stored=on_stored)
        return part

    def _tell(self, shard: int, entry: Entry, format: int, offset: int) -> None:
        appended = Appended(shard=shard, offset=offset, entry=entry, format=format)
        for listener in self.listeners:
            listener(appended)

    def report(self, report: Report, format: int) -> None:
        for record in cut_up(encode_report(report), format):
            self.sender.send(self.topics.reports, record, partition=0)

    def answer(self, shard: int, source: Source, answers: Answers) -> None:
        # A shard's answers stay in one partition, in the order in which they were decided.
        partition = shard % self.topics.partitions[self.topics.allocations]
        self.sender.send_all(self.topics.allocations, answers.values, keys=answers.keys, partition=partition)
        self.reject(source, answers.rejects)

    def reject(self, source: Source, rejects: Iterable[Reject]) -> None:
        for reject in rejects:
            # The position is the key, so that a repeat after a fault is plainly the same record.
            key = f"{source.topic}/{source.partition}/{reject.offset}/{reject.row or 0}".encode()
            self.sender.send(
                self.topics.rejects, encode_reject(reject, source.topic, source.partition), key=key
            )
            self.metrics.rejects.labels(reject.reason).inc()
