"""Where a worker's records go: the shards' logs, and the topics that users read."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from faust.types import TP

from pipeline.engine.entries import Entry, Source
from pipeline.engine.settling import Settled
from pipeline.engine.shard import Effects, Shard
from pipeline.formats.answers import Answers, AnswerWriter
from pipeline.formats.rejects import Reject, encode_reject
from pipeline.formats.settlements import write_settlements
from pipeline.kafka import leaders
from pipeline.kafka.sender import Sender
from pipeline.monitor.metrics import Metrics
from pipeline.prefix.topics import Topics
from pipeline.storage.envelope import Kind, seal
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
        # Before an upgrade there is no settlements topic. Its first partition serves until they are counted.
        self._partitions = {
            topic: topics.partitions.get(topic, 1) for topic in (topics.allocations, topics.settlements)
        }

    async def follow_partitions(self, client: Any) -> None:
        """Start using any partitions that have been added. `client` is the consumer's aiokafka client."""
        for topic, state in (await leaders.describe(client, self._partitions)).items():
            if state:
                self._partitions[topic] = max(self._partitions[topic], len(state.leaders))

    def append(self, shard: int, entry: Entry, format: int | None = None) -> Entry:
        """Append an entry to a shard's log. An entry that a shard made gives that shard's `format`.

        An entry that is too large goes in parts. Returns the last part, or else the entry itself.
        """
        format = format or self.format
        for part, record in encode_in_parts(entry, format):
            on_stored = partial(self._tell, shard, part, format)
            self.sender.hurry(TP(self.topics.log, shard), [record], keys=[None], on_stored=on_stored)
        return part

    def _tell(self, shard: int, entry: Entry, format: int, offset: int) -> None:
        appended = Appended(shard=shard, offset=offset, entry=entry, format=format)
        for listener in self.listeners if offset >= 0 else ():
            listener(appended)

    def publish(self, shard: Shard, effects: Effects, writer: AnswerWriter) -> None:
        """Send all that applying one entry gave."""
        for transfer in effects.transfers:
            self.append(transfer.receiver, transfer, shard.format)
        for decided in effects.decided:
            self.answer(shard.number, decided.source, writer.write(decided))
        if effects.settled:
            self.settle(shard, effects.settled)
        for closing in effects.closings:
            record = seal(Kind.CLOSING, closing, shard.format, compress=True)
            self.sender.send(self.topics.delivery, record, partition=0)

    def report(self, report: Report, format: int) -> None:
        for record in cut_up(encode_report(report), format):
            self.sender.send(self.topics.reports, record, partition=0)

    def answer(self, shard: int, source: Source, answers: Answers) -> None:
        """Answers that ask for no partition go to the shard's own. Each partition gets them in order."""
        topic = self.topics.allocations
        partitions = self._partitions[topic]
        if answers.reply_to:
            by_partition = defaultdict(list)
            for j, reply_to in enumerate(answers.reply_to):
                by_partition[(reply_to - 1 if reply_to else shard) % partitions].append(j)
            for partition, chosen in by_partition.items():
                keys, values = [answers.keys[j] for j in chosen], [answers.values[j] for j in chosen]
                self.sender.hurry(TP(topic, partition), values, keys=keys)
        else:
            self.sender.hurry(TP(topic, shard % partitions), answers.values, keys=answers.keys)
        self.reject(source, answers.rejects)

    def settle(self, shard: Shard, settled: Settled) -> None:
        topic = self.topics.settlements
        keys, values = write_settlements(shard, settled)
        self.sender.hurry(TP(topic, shard.number % self._partitions[topic]), values, keys=keys)

    def reject(self, source: Source, rejects: Iterable[Reject]) -> None:
        for reject in rejects:
            # The position is the key, so that a repeat after a fault is plainly the same record.
            key = f"{source.topic}/{source.partition}/{reject.offset}/{reject.row or 0}".encode()
            self.sender.send(
                self.topics.rejects, encode_reject(reject, source.topic, source.partition), key=key
            )
            self.metrics.rejects.labels(reject.reason).inc()
