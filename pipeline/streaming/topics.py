"""The topics under one prefix: created by whichever command runs first, and checked by every other."""

import time
from dataclasses import dataclass
from typing import Any

from confluent_kafka.admin import NewTopic

from pipeline.engine.entries import Upgrade
from pipeline.engine.limits import MAX_SHARDS
from pipeline.errors import DualpaceError
from pipeline.formats.log import encode_entry
from pipeline.streaming.admin import REQUEST_SECONDS, Admin, pause
from pipeline.streaming.cluster import Cluster
from pipeline.streaming.publishing import Publisher
from pipeline.streaming.topic_plan import TopicPlan, plan_topics

DEFAULT_SHARDS = 4
NAMES = tuple(plan_topics(1, 1))
_SINCE_FORMAT_2 = ("progress",)


@dataclass(frozen=True)
class Topics:
    impressions: str
    outcomes: str
    allocations: str
    rejects: str
    prices: str
    campaigns: str
    log: str
    ledger: str
    journal: str
    reports: str
    sample: str
    progress: str
    group: str
    shards: int
    # Both by full name, as in `topics.partitions[topics.log]`.
    partitions: dict[str, int]
    ids: dict[str, str]  # A topic that is deleted and made again gets a new id.


def ensure_topics(cluster: Cluster, newest: bool = False) -> Topics:
    """Create what is missing, check what is there, and return once every partition has a leader.

    A prefix in format 1 has no use for the later topics, so those are created only for a new prefix,
    or with `newest`.
    """
    admin = Admin(cluster)
    names = {name: f"{cluster.prefix}.{name}" for name in NAMES}
    found = admin.describe(names.values())
    is_new = names["campaigns"] not in found and names["ledger"] not in found
    needed = [topic for name, topic in names.items() if is_new or newest or name not in _SINCE_FORMAT_2]
    if set(needed) - found.keys():
        # Commands that race agree on the shards by creating the log alone and reading back who won.
        for wanted in ([names["log"]], needed):
            plans = _checked_plans(admin, cluster, found)
            _create(admin, cluster, {topic: plans[topic] for topic in wanted if topic not in found})
            found |= _with_leaders(admin, wanted)
        # Metadata names a leader a moment before that broker takes requests for the partition.
        admin.offsets([(topic, part.id) for topic in found for part in found[topic].partitions], end=True)
        if is_new:
            with Publisher(cluster) as publisher:
                publisher.store(names["campaigns"], encode_entry(Upgrade()))
    elif not all(map(_is_led, found.values())):
        found = _with_leaders(admin, list(found))
    _checked_plans(admin, cluster, found)
    partitions = {topic: len(found[topic].partitions) for topic in found}
    return Topics(
        **names,
        group=f"{cluster.prefix}.workers",
        shards=partitions[names["log"]],
        partitions=partitions,
        # librdkafka prints standard base64, and Kafka's own tools the URL-safe kind.
        ids={topic: str(found[topic].topic_id).replace("+", "-").replace("/", "_") for topic in partitions},
    )


def _checked_plans(admin: Admin, cluster: Cluster, found: dict[str, Any]) -> dict[str, TopicPlan]:
    shards = _shards(cluster, found)
    plans = {
        f"{cluster.prefix}.{name}": plan
        for name, plan in plan_topics(shards, cluster.partitions or shards).items()
    }
    faults = [
        f"the topic {topic} {fault}"
        for topic, settings in admin.settings(found).items()
        for fault in plans[topic].faults(len(found[topic].partitions), settings)
    ]
    if faults:
        remedy = "To change a setting: kafka-configs.sh --alter --topic TOPIC --add-config NAME=VALUE"
        raise DualpaceError("\n".join([*faults, remedy] if any(" Set " in f for f in faults) else faults))
    return plans


def _shards(cluster: Cluster, found: dict[str, Any]) -> int:
    for name in ("log", "ledger", "journal"):
        topic = f"{cluster.prefix}.{name}"
        if topic not in found:
            continue
        shards = len(found[topic].partitions)
        if shards > MAX_SHARDS:
            raise DualpaceError(
                f"the topic {topic} has {shards} partitions, one for each shard, and the most is "
                f"{MAX_SHARDS}. Delete it if it is still empty, or else use another --prefix."
            )
        if cluster.shards not in (None, shards):
            raise DualpaceError(
                f"--shards {cluster.shards} does not match the {shards} shard(s) that {topic} was created "
                "with. Each shard holds its own users' caps and its own part of every budget, so the number "
                "cannot change. Leave --shards out, or start afresh under another --prefix."
            )
        return shards
    return cluster.shards or DEFAULT_SHARDS


def _create(admin: Admin, cluster: Cluster, plans: dict[str, TopicPlan]) -> None:
    if not plans:
        return
    replication = cluster.replication or min(3, admin.brokers)
    if replication > admin.brokers:
        raise DualpaceError(
            f"--replication {replication} needs as many brokers, and {cluster.servers} has {admin.brokers}"
        )
    admin.create(
        [
            NewTopic(topic, plan.partitions, replication, config=plan.settings(replication))
            for topic, plan in plans.items()
        ]
    )


def _is_led(description: Any) -> bool:
    leaders = [partition.leader for partition in description.partitions]
    return bool(leaders) and all(leader is not None and leader.id >= 0 for leader in leaders)


def _with_leaders(admin: Admin, topics: list[str]) -> dict[str, Any]:
    deadline = time.monotonic() + REQUEST_SECONDS
    while True:
        found = admin.describe(topics)
        waiting = [topic for topic in topics if topic not in found or not _is_led(found[topic])]
        if not waiting:
            return found
        pause(deadline, f"a partition of {waiting[0]} has no leader")
