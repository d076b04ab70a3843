"""Reads how far the workers have come: Admit's committed offsets, and the shards' checkpoints."""

from collections.abc import Iterable

import numpy as np

from pipeline.audit.answers import Progress, Settling
from pipeline.audit.evidence import NEVER, impressions_of
from pipeline.audit.totals import Booked
from pipeline.engine.batch import OUTCOME
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.entries import Source
from pipeline.engine.shard import Shard
from pipeline.engine.statement import statement_of
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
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
    settling, first = [], 0
    for earlier in shards[0].progress.earlier:
        settling += [Settling(named, range(first, end)) for named, end in enumerate(earlier.settlements)]
        first = max(earlier.settlements)
    positions = [NEVER] * len(settling) + [shard.progress.position for shard in shards]
    settling += [_settling_of(shard, first) for shard in shards]
    return Progress(
        committed,
        checkpointed=dict(enumerate(positions)),
        waiting=[
            (waiting.source, offset, row)
            for shard in shards
            for waiting in shard.waiting
            for offset, row, *_ in impressions_of(waiting.batch)
        ],
        spend_micros={name: booked.spend_micros for name, booked in ledger.items()},
        settling=dict(enumerate(settling)),
    )


def _settling_of(shard: Shard, first: int) -> Settling:
    clicks = np.array([click for waiting in shard.settler.waiting for click in waiting.outcomes], OUTCOME)
    return Settling(
        shard.number, range(first, shard.progress.settlements), shard.sure_ms, clicks["id_hash"].tolist()
    )


def ledger_of(campaigns: Iterable[Campaign], shards: list[Shard]) -> dict[str, Booked]:
    """The sums are Python's integers, which cannot overflow."""
    names = {campaign_key(campaign.id): campaign.id for campaign in campaigns}
    ledger = dict.fromkeys(names.values(), Booked())
    fields = ["key", "spend_micros", "held_micros", "wins", "below_spend_micros", "below_held_micros"]
    for shard in shards:
        for key, spend_micros, held_micros, wins, *below_micros in statement_of(shard).lines[fields].tolist():
            if key in names:
                booked = ledger[names[key]]
                ledger[names[key]] = Booked(
                    spend_micros=booked.spend_micros + spend_micros,
                    held_micros=booked.held_micros + held_micros,
                    wins=booked.wins + wins,
                    below_micros=booked.below_micros + sum(below_micros),
                )
    return ledger
