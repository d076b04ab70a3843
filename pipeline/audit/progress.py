"""Reading how far the workers have come: Admit's committed offsets, and the shards' checkpoints."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing

from confluent_kafka import Consumer, KafkaException, TopicPartition

from pipeline.audit.answers import Progress
from pipeline.audit.evidence import impressions_of
from pipeline.audit.totals import Booked
from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Source
from pipeline.engine.shard import Shard
from pipeline.engine.statement import statement_of
from pipeline.formats.checkpoint import Key, restore
from pipeline.planning.standings import standings_of
from pipeline.streaming.admin import CONNECT_SECONDS
from pipeline.streaming.cluster import Cluster
from pipeline.streaming.reading import SETTINGS, read_topic
from pipeline.streaming.topics import Topics


def impression_sources(topics: Topics) -> list[Source]:
    topic = topics.impressions
    return [Source(topic, partition, topics.ids[topic]) for partition in range(topics.partitions[topic])]


def read_committed(cluster: Cluster, topics: Topics) -> dict[Source, int] | None:
    """The offsets of the workers' group, which this never joins. None if Kafka will not give them."""
    sources = impression_sources(topics)
    places = [TopicPartition(source.topic, source.partition) for source in sources]
    with closing(
        Consumer({**cluster.librdkafka_settings(), **SETTINGS, "group.id": topics.group})
    ) as consumer:
        try:
            places = consumer.committed(places, CONNECT_SECONDS)
        except KafkaException:
            return None
    return {sources[place.partition]: max(place.offset, 0) for place in places}


def read_checkpoints(cluster: Cluster, topics: Topics) -> list[Shard]:
    """Each shard at its last checkpoint, without its journals."""
    stored: dict[int, dict[Key, bytes]] = defaultdict(dict)
    for message in read_topic(cluster, topics.ledger):
        key = Key.parse(message.key() or b"")
        if value := message.value():
            stored[key.shard][key] = value
        else:
            stored[key.shard].pop(key, None)
    return [restore(number, topics.shards, stored[number], journals=False) for number in range(topics.shards)]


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
        standing.campaign.id: Booked(standing.spend_micros, standing.held_micros, standing.wins)
        for standing in standings_of(list(campaigns), statements, {})
    }
