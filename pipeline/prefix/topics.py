"""The topics under one prefix: created by whichever command runs first, and checked by every other."""

import logging
from dataclasses import dataclass
from typing import Any

from confluent_kafka.admin import NewTopic

from pipeline.engine.bounds import MAX_SHARDS
from pipeline.engine.entries import Upgrade
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin, Place, SettingsRefused, has_leader, keep_asking
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES, Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.prefix.stored_shards import refuse_if_campaigns_are_lost
from pipeline.prefix.topic_plan import TopicPlan, plan_topics
from pipeline.storage.log import encode_entry

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 4
NAMES = tuple(plan_topics(1, 1))
FORMAT_1_NAMES = tuple(name for name in NAMES if name not in ("settlements", "progress"))
_UNCLEAN = "unclean.leader.election.enable"


@dataclass(frozen=True)
class Topics:
    impressions: str
    outcomes: str
    allocations: str
    settlements: str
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
    # These two are by full name, as in `topics.partitions[topics.log]`, and have only the topics that exist.
    partitions: dict[str, int]
    ids: dict[str, str]  # A topic that is deleted and made again gets a new id.
    warnings: list[str]  # about settings that put records at risk, each with its remedy

    def places(self, *topics: str) -> list[Place]:
        return [(topic, number) for topic in topics for number in range(self.partitions[topic])]


def ensure_topics(cluster: Cluster, *, newest: bool = False, restoring: bool = False) -> Topics:
    """Create what is missing, check what is there, and return once every partition has a leader.

    The topics that format 2 added are created only for a new prefix, or with `newest`. A campaigns topic
    that has been lost is an error, except with `restoring`.
    """
    inventory = Inventory(cluster, Admin(cluster))
    inventory.wait_for_leaders([topic for topic, each in inventory.found.items() if not _is_led(each)])
    has_campaigns = inventory.has_records("campaigns")
    is_new = not has_campaigns and inventory.is_unused()
    if not (has_campaigns or is_new or restoring):
        inventory.refuse_if_campaigns_are_lost()
    if not inventory.found and (others := inventory.prefixes()):
        log.warning("The prefix %s is new. This cluster also has: %s", cluster.prefix, ", ".join(others))
    inventory.create(NAMES if is_new or newest else FORMAT_1_NAMES)
    topics = inventory.checked()
    if is_new:
        with Publisher(cluster) as publisher:
            publisher.store(topics.campaigns, encode_entry(Upgrade()))
    for warning in topics.warnings:
        log.warning("Warning: %s", warning)
    return topics


def find_topics(cluster: Cluster, admin: Admin | None = None) -> Topics:
    """Check the topics of a prefix that must exist already. This changes nothing."""
    inventory = Inventory(cluster, admin or Admin(cluster))
    if not inventory.found:
        others = inventory.prefixes()
        raise DualpaceError(
            f"Kafka at {cluster.servers} has no topics under the prefix {cluster.prefix!r}. "
            + (f"It has the prefixes: {', '.join(others)}" if others else "It shows no prefix at all.")
        )
    if not inventory.has_records("campaigns"):
        inventory.refuse_if_campaigns_are_lost()
    if missing := inventory.missing(*FORMAT_1_NAMES):
        raise DualpaceError(
            f"Kafka at {cluster.servers} has no topic {', '.join(missing)}. A worker creates what is "
            "missing, but first see 'Deleted topics' in the manual's page on operating."
        )
    return inventory.checked()


class Inventory:
    """The topics of a prefix that exist. Below, a `name` is without the prefix and a `topic` has it."""

    def __init__(self, cluster: Cluster, admin: Admin) -> None:
        self._cluster, self._admin = cluster, admin
        self.found = admin.describe(map(cluster.topic, NAMES))  # the TopicDescription of each topic

    def missing(self, *names: str) -> list[str]:
        return [topic for topic in map(self._cluster.topic, names) if topic not in self.found]

    def has_records(self, *names: str) -> bool:
        """Whether any record has ever been written to one of these."""
        topics = self.found.keys() & map(self._cluster.topic, names)
        places = [(topic, partition.id) for topic in topics for partition in self.found[topic].partitions]
        return any(self._admin.offsets(places, end=True).values())

    def is_unused(self) -> bool:
        """Whether the prefix can start in the newest format. Its topics may have been made by hand."""
        if self.has_records("log", "ledger"):
            return False
        if self.missing("log", "campaigns"):
            return True
        # The first release may be using topics that are still empty, but only if they take its large records.
        (settings,) = self._admin.settings([self._cluster.topic("log")]).values()
        return int(settings.get("max.message.bytes", 0)) < FORMAT_1_RECORD_BYTES

    def refuse_if_campaigns_are_lost(self) -> None:
        if not self.missing("log", "ledger"):
            refuse_if_campaigns_are_lost(self._cluster, shards=self._shards(), records=0)

    def prefixes(self) -> list[str]:
        """All the prefixes in the cluster."""
        topics = self._admin.topic_names()
        prefixes = (topic.removesuffix(".ledger") for topic in topics if topic.endswith(".ledger"))
        return sorted(prefix for prefix in prefixes if f"{prefix}.log" in topics)

    def unchecked(self, *, shards: int, warnings: list[str]) -> Topics:
        return Topics(
            **{name: self._cluster.topic(name) for name in NAMES},
            group=self._cluster.group,
            shards=shards,
            partitions={topic: len(each.partitions) for topic, each in self.found.items()},
            # librdkafka prints standard base64, and Kafka's own tools the URL-safe kind.
            ids={t: str(each.topic_id).replace("+", "-").replace("/", "_") for t, each in self.found.items()},
            warnings=warnings,
        )

    def checked(self) -> Topics:
        """Raises DualpaceError if a topic's settings or partitions would lose data."""
        plans, settings = self._plans(), self._admin.settings(self.found)
        faults = [
            f"the topic {topic} {fault}"
            for topic in sorted(settings)
            for fault in plans[topic].faults(len(self.found[topic].partitions), settings[topic])
        ]
        if faults:
            remedy = "To change a setting: kafka-configs.sh --alter --topic TOPIC --add-config NAME=VALUE"
            raise DualpaceError("\n".join([*faults, remedy] if any(" Set " in f for f in faults) else faults))
        warnings = [
            f"the topic {topic} allows unclean leader elections, which lose records. Set {_UNCLEAN}=false."
            for topic in sorted(settings)
            if settings[topic].get(_UNCLEAN) == "true"
        ]
        return self.unchecked(shards=self._shards(), warnings=warnings)

    def create(self, names: tuple[str, ...]) -> None:
        if not self.missing(*names):
            return
        # The log is created first and read back, so that commands that race agree on the number of shards.
        for wanted in (["log"], names):
            self.checked()
            plans, missing = self._plans(), self.missing(*wanted)
            if missing:
                _create(self._admin, self._cluster, {topic: plans[topic] for topic in missing})
                self.wait_for_leaders(missing)
        # Metadata names a leader a moment before that broker takes requests, so wait for each to answer one.
        self.has_records(*NAMES)

    def wait_for_leaders(self, topics: list[str]) -> None:
        def with_leaders(left: list[str]) -> dict[str, Any]:
            return {topic: each for topic, each in self._admin.describe(left).items() if _is_led(each)}

        self.found |= keep_asking(with_leaders, topics, complaint="a partition of {} has no leader")

    def _plans(self) -> dict[str, TopicPlan]:
        plans = plan_topics(shards := self._shards(), self._cluster.partitions or shards)
        return {self._cluster.topic(name): plan for name, plan in plans.items()}

    def _shards(self) -> int:
        asked, by_shard = self._cluster.shards, map(self._cluster.topic, ("log", "ledger", "journal"))
        if (topic := next(filter(self.found.get, by_shard), None)) is None:
            return asked or DEFAULT_SHARDS
        shards = len(self.found[topic].partitions)
        if shards > MAX_SHARDS:
            raise DualpaceError(
                f"the topic {topic} has {shards} partitions, one for each shard, and the most is "
                f"{MAX_SHARDS}. Delete it if it is still empty, or else use another --prefix."
            )
        if asked not in (None, shards):
            raise DualpaceError(
                f"--shards {asked} does not match the {shards} shard(s) that {topic} was created "
                "with. Each shard holds its own users' caps and its own part of every budget, so the number "
                "cannot change. Leave --shards out, or start afresh under another --prefix."
            )
        return shards


def _create(admin: Admin, cluster: Cluster, plans: dict[str, TopicPlan]) -> None:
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
    return bool(description.partitions) and all(map(has_leader, description.partitions))
