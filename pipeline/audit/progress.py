"""Reads how far the workers have come: Admit's committed offsets, and the shards' checkpoints."""

from collections.abc import Iterable

from pipeline.audit.answers import Progress
from pipeline.audit.evidence import impressions_of
from pipeline.audit.totals import Booked
from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Source
from pipeline.engine.shard import Shard
from pipeline.engine.statement import statement_of
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.planning.status import statuses_of
from pipeline.prefix.topics import Topics


def impression_sources(topics: Topics) -> list[Source]:
    topic = topics.impressions
    return [Source(topic, partition, topics.ids[topic]) for partition in range(topics.partitions[topic])]


def read_committed(cluster: Cluster, topics: Topics) -> dict[Source, int] | None:
    """The offsets of the workers' group. None if Kafka will not give them."""
    try:
        offsets = Admin(cluster).committed(topics.group)
    except DualpaceError:
        return None
    return {each: offsets.get((each.topic, each.partition), 0) for each in impression_sources(topics)}


def progress_of(committed: dict[Source, int], shards: list[Shard], ledger: dict[str, Booked]) -> Progress:
    return Progress(
        committed,
        checkpointed={shard.number: shard.progress.position for shard in shards},
        waiting=[
            (waiting.source, offset, row)
            for shard in shards
            for waiting in shard.waiting
            for offset, row, *_ in impressions_of(waiting.batch)
        ],
        spend_micros={name: booked.spend_micros for name, booked in ledger.items()},
    )


def ledger_of(campaigns: Iterable[Campaign], shards: list[Shard]) -> dict[str, Booked]:
    statements = [statement_of(shard) for shard in shards]
    return {
        each.campaign.id: Booked(
            spend_micros=each.own.spend_micros, held_micros=each.own.held_micros, wins=each.own.wins
        )
        for each in statuses_of(list(campaigns), statements, {})
    }
