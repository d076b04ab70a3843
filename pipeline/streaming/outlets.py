"""Where a worker's records go: the shards' logs, and the topics that users read."""

from collections.abc import Callable, Iterable
from functools import partial

from pipeline.engine.entries import Entry, Source
from pipeline.formats.answers import Answers
from pipeline.formats.log import encode_entry
from pipeline.formats.rejects import Reject, encode_reject
from pipeline.streaming.metrics import Metrics
from pipeline.streaming.sender import Sender
from pipeline.streaming.topics import Topics


class Outlets:
    def __init__(self, topics: Topics, sender: Sender, metrics: Metrics) -> None:
        self.topics, self.sender, self._metrics = topics, sender, metrics
        # Told the shard, entry and offset of each append that is stored, which saves reading it back.
        self.on_appended: Callable[[int, Entry, int], None] = lambda shard, entry, offset: None

    def append(self, shard: int, entry: Entry) -> None:
        self.sender.send(
            self.topics.log, shard, encode_entry(entry), then=partial(self.on_appended, shard, entry)
        )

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
