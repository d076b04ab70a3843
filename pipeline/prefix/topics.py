"""The topics under one prefix: created by whichever command runs first, and checked by every other."""

import logging
import time
from dataclasses import dataclass
from typing import Any

from confluent_kafka.admin import NewTopic

from pipeline.engine.bounds import MAX_SHARDS
from pipeline.engine.entries import Upgrade
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import REQUEST_SECONDS, Admin, SettingsRefused, pause
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES, Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.prefix.stored_shards import refuse_if_campaigns_are_lost
from pipeline.prefix.topic_plan import TopicPlan, plan_topics
from pipeline.storage.log import encode_entry

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 4
NAMES = tuple(plan_topics(1, 1))
_SINCE_FORMAT_2 = ("progress",)
_UNCLEAN = "unclean.leader.election.enable"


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
    # Both by full name, as in `topics.partitions[topics.log]`, and only for the topics that exist.
    partitions: dict[str, int]
    ids: dict[str, str]  # A topic that is deleted and made again gets a new id.
    warnings: list[str]  # of settings that put records at risk, each with its remedy


def ensure_topics(cluster: Cluster, newest: bool = False, restoring: bool = False) -> Topics:
    """Create what is missing, check what is there, and return once every partition has a leader.

    A prefix in format 1 has no use for the later topics, so those are created only for a new prefix,
    or with `newest`. Only with `restoring` may the campaigns topic have been lost.
    """
    admin = Admin(cluster)
    found = admin.describe(map(cluster.topic, NAMES))
    if not all(map(_is_led, found.values())):
        found = _with_leaders(admin, list(found))
    has_campaigns = _has_records(admin, found, cluster.topic("campaigns"))
    is_new = not has_campaigns and _is_unused(admin, cluster, found)
    if not (has_campaigns or is_new or restoring):
        _refuse_if_campaigns_are_lost(admin, cluster, found)
    if not found and (others := _prefixes(admin)):
        log.warning("The prefix %s is new. This cluster also has: %s", cluster.prefix, ", ".join(others))
    needed = [cluster.topic(name) for name in NAMES if is_new or newest or name not in _SINCE_FORMAT_2]
    if set(needed) - found.keys():
        # Commands that race agree on the shards by creating the log alone and reading back who won.
        for wanted in ([cluster.topic("log")], needed):
            _checked(admin, cluster, found)
            plans = _plans(cluster, found)
            _create(admin, cluster, {topic: plans[topic] for topic in wanted if topic not in found})
            found |= _with_leaders(admin, wanted)
        # Metadata names a leader a moment before that broker takes requests for the partition.
        admin.offsets([(topic, part.id) for topic in found for part in found[topic].partitions], end=True)
    topics = _checked(admin, cluster, found)
    if is_new:
        with Publisher(cluster) as publisher:
            publisher.store(topics.campaigns, encode_entry(Upgrade()))
    for warning in topics.warnings:
        log.warning("Warning: %s", warning)
    return topics


def find_topics(cluster: Cluster) -> Topics:
    """Check the topics of a prefix that must exist already. This changes nothing."""
    admin = Admin(cluster)
    found = admin.describe(map(cluster.topic, NAMES))
    if not found:
        others = _prefixes(admin)
        raise DualpaceError(
            f"Kafka at {cluster.servers} has no topics under the prefix {cluster.prefix!r}. "
            + (f"It has the prefixes: {', '.join(others)}" if others else "It shows no prefix at all.")
        )
    if not _has_records(admin, found, cluster.topic("campaigns")):
        _refuse_if_campaigns_are_lost(admin, cluster, found)
    needed = [cluster.topic(name) for name in NAMES if name not in _SINCE_FORMAT_2]
    if missing := [topic for topic in needed if topic not in found]:
        raise DualpaceError(
            f"Kafka at {cluster.servers} has no topic {', '.join(missing)}. A worker creates what is "
            "missing, but first see 'Deleted topics' in the manual's page on operating."
        )
    return _checked(admin, cluster, found)


def _refuse_if_campaigns_are_lost(admin: Admin, cluster: Cluster, found: dict[str, Any]) -> None:
    if cluster.topic("log") in found and cluster.topic("ledger") in found:
        refuse_if_campaigns_are_lost(cluster, admin, _shards(cluster, found), records=0)


def _prefixes(admin: Admin) -> list[str]:
    topics = admin.topic_names()
    prefixes = (topic.removesuffix(".ledger") for topic in topics if topic.endswith(".ledger"))
    return sorted(prefix for prefix in prefixes if f"{prefix}.log" in topics)


def _has_records(admin: Admin, found: dict[str, Any], topic: str) -> bool:
    """Whether any has ever been written to it."""
    places = [(topic, part.id) for part in found[topic].partitions] if topic in found else []
    return any(admin.offsets(places, end=True).values())


def _is_unused(admin: Admin, cluster: Cluster, found: dict[str, Any]) -> bool:
    """Whether the prefix is free to start in the newest format, though its topics may be made by hand."""
    topic = cluster.topic("log")
    if _has_records(admin, found, topic) or _has_records(admin, found, cluster.topic("ledger")):
        return False
    if not {topic, cluster.topic("campaigns")} <= found.keys():
        return True
    # The first release may be using topics that are still empty, but only if they take its large records.
    return int(admin.settings([topic])[topic].get("max.message.bytes", 0)) < FORMAT_1_RECORD_BYTES


def _plans(cluster: Cluster, found: dict[str, Any]) -> dict[str, TopicPlan]:
    shards = _shards(cluster, found)
    plans = plan_topics(shards, cluster.partitions or shards)
    return {cluster.topic(name): plan for name, plan in plans.items()}


def _checked(admin: Admin, cluster: Cluster, found: dict[str, Any]) -> Topics:
    plans, settings = _plans(cluster, found), admin.settings(found)
    partitions = {topic: len(found[topic].partitions) for topic in found}
    faults = [
        f"the topic {topic} {fault}"
        for topic in settings
        for fault in plans[topic].faults(partitions[topic], settings[topic])
    ]
    if faults:
        remedy = "To change a setting: kafka-configs.sh --alter --topic TOPIC --add-config NAME=VALUE"
        raise DualpaceError("\n".join([*faults, remedy] if any(" Set " in f for f in faults) else faults))
    unclean = sorted(topic for topic in settings if settings[topic].get(_UNCLEAN) == "true")
    return Topics(
        **{name: cluster.topic(name) for name in NAMES},
        group=f"{cluster.prefix}.workers",
        shards=_shards(cluster, found),
        partitions=partitions,
        # librdkafka prints standard base64, and Kafka's own tools the URL-safe kind.
        ids={topic: str(found[topic].topic_id).replace("+", "-").replace("/", "_") for topic in found},
        warnings=[
            f"the topic {topic} allows unclean leader elections, which lose records. Set {_UNCLEAN}=false."
            for topic in unclean
        ],
    )


def _shards(cluster: Cluster, found: dict[str, Any]) -> int:
    for name in ("log", "ledger", "journal"):
        topic = cluster.topic(name)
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

    def new_topic(topic: str, settings: dict[str, str]) -> NewTopic:
        return NewTopic(topic, plans[topic].partitions, replication, config=settings)

    try:
        admin.create([new_topic(topic, plan.settings(replication)) for topic, plan in plans.items()])
    except SettingsRefused:
        # Hosted clusters each refuse some settings. Find out which, and do without those that only tune.
        for topic in plans.keys() - admin.describe(plans).keys():
            settings = plans[topic].essential_settings()
            for name, value in plans[topic].settings(replication).items():
                if name not in settings and admin.would_create(new_topic(topic, settings | {name: value})):
                    settings[name] = value
            admin.create([new_topic(topic, settings)])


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
