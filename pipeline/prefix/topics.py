"""The topics under one prefix: created by whichever command runs first, and checked by every other."""

import logging
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from confluent_kafka.admin import NewTopic

from pipeline.engine.bounds import MAX_SHARDS
from pipeline.engine.entries import Upgrade
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin, Place, SettingsRefused, has_leader, keep_asking
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES, Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.prefix.layout import (
    BY_GENERATION,
    Generation,
    Layout,
    read_layout,
    topic_of,
    unfinished_reshard,
)
from pipeline.prefix.stored_shards import refuse_if_campaigns_are_lost
from pipeline.prefix.topic_plan import TopicPlan, plan_topics
from pipeline.storage.log import encode_entry

log = logging.getLogger(__name__)

DEFAULT_SHARDS = 4
NAMES = tuple(plan_topics(1, 1))
_ADDED_BY_FORMAT_2 = ("settlements", "progress", "delivery", "layout", "snapshot")
FORMAT_1_NAMES = tuple(name for name in NAMES if name not in _ADDED_BY_FORMAT_2)
_UNCLEAN = "unclean.leader.election.enable"


class EarlierLog(NamedTuple):
    """The log of a generation that is over. Each partition ends at its first full Seal, whatever follows."""

    name: str  # Retention empties the topic, and an operator may then delete it.
    generation: int
    shards: int


@dataclass(frozen=True)
class Topics:
    """`log`, `ledger` and `journal` are those of the present generation."""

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
    delivery: str
    layout: str
    snapshot: str
    group: str
    shards: int
    generation: int  # 0 until the first reshard. Numbers rise, and may skip.
    earlier_logs: list[EarlierLog]  # oldest first
    moving_to: int | None  # the number of shards of a reshard that has begun and not finished
    # These two are by full name, as in `topics.partitions[topics.log]`, and have only the topics that exist.
    partitions: dict[str, int]
    ids: dict[str, str]  # A topic that is deleted and made again gets a new id.
    warnings: list[str]  # about settings that put records at risk, each with its remedy

    def places(self, *topics: str) -> list[Place]:
        return [(topic, number) for topic in topics for number in range(self.partitions[topic])]


def ensure_topics(
    cluster: Cluster, *, newest: bool = False, restoring: bool = False, serving: bool = False
) -> Topics:
    """Create what is missing, check what is there, and return once every partition has a leader.

    The topics that format 2 added are created only for a new prefix, or with `newest`. A campaigns topic
    that has been lost is an error, except with `restoring`. With `serving`, so is an unfinished reshard.
    """
    inventory = Inventory(cluster, Admin(cluster))
    inventory.wait_for_leaders([topic for topic, each in inventory.found.items() if not _is_led(each)])
    inventory.refuse_if_generation_is_lost()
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
    if topics.moving_to and serving:
        raise DualpaceError(unfinished_reshard(topics.moving_to))
    if topics.moving_to:
        log.warning("Warning: %s", unfinished_reshard(topics.moving_to))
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
    inventory.refuse_if_generation_is_lost()
    if not inventory.has_records("campaigns"):
        inventory.refuse_if_campaigns_are_lost()
    if missing := inventory.missing(*FORMAT_1_NAMES):
        raise DualpaceError(
            f"Kafka at {cluster.servers} has no topic {', '.join(missing)}. A worker creates what is "
            "missing, but first see 'Deleted topics' in the manual's page on operating."
        )
    return inventory.checked()


def logs_in_use(cluster: Cluster) -> list[Place]:
    """The logs that an edit must reach, asked for after it is stored. There may have been a reshard.

    A reshard that is under way creates its log before it passes on the stored edits. So it gets this one
    either from here or by itself.
    """
    inventory = Inventory(cluster, admin := Admin(cluster))
    if missing := inventory.missing("log"):
        raise DualpaceError(f"The edit is stored, but Kafka at {cluster.servers} has no topic {missing[0]}.")
    logs = {inventory.topic("log"): inventory.found[inventory.topic("log")]}
    if moving := inventory.layout.moving:
        logs |= admin.describe([topic_of(cluster, "log", moving.new.number)])
    return [(log, partition.id) for log, each in logs.items() for partition in each.partitions]


class Inventory:
    """The topics of a prefix that exist. Below, a `name` is without the prefix and a `topic` has it."""

    def __init__(self, cluster: Cluster, admin: Admin) -> None:
        self._cluster, self._admin = cluster, admin
        self.layout = Layout()
        # The layout is read after the topics, so a topic that a reshard has just deleted never seems lost.
        while True:
            self.found = admin.describe(map(self.topic, NAMES))  # the TopicDescription of each topic
            described = self.layout.generation
            # Asking first means that nobody needs the right to read the layout until there is a reshard.
            if self.has_records("layout"):
                self.layout = read_layout(cluster)
            if self.layout.generation == described:
                break

    def topic(self, name: str) -> str:
        return topic_of(self._cluster, name, self.layout.generation)

    def missing(self, *names: str) -> list[str]:
        return [topic for topic in map(self.topic, names) if topic not in self.found]

    def has_records(self, *names: str) -> bool:
        """Whether any record has ever been written to one of these."""
        topics = self.found.keys() & map(self.topic, names)
        places = [(topic, partition.id) for topic in topics for partition in self.found[topic].partitions]
        return any(self._admin.offsets(places, end=True).values())

    def is_unused(self) -> bool:
        """Whether the prefix can start in the newest format. Its topics may have been made by hand."""
        if self.layout.generation or self.has_records("log", "ledger"):
            return False
        if self.missing("log", "campaigns"):
            return True
        # The first release may be using topics that are still empty, but only if they take its large records.
        (settings,) = self._admin.settings([self.topic("log")]).values()
        return int(settings.get("max.message.bytes", 0)) < FORMAT_1_RECORD_BYTES

    def refuse_if_campaigns_are_lost(self) -> None:
        if not self.missing("log", "ledger"):
            topics = self.unchecked(shards=self._shards(), warnings=[])
            refuse_if_campaigns_are_lost(self._cluster, topics, records=0)

    def refuse_if_generation_is_lost(self) -> None:
        """A later generation begins with its checkpoints, so its topics cannot be made again empty."""
        if not (missing := self.missing(*BY_GENERATION)):
            return
        if not self.layout.generation:
            later = re.compile(re.escape(self.topic("ledger")) + r"\.[0-9]+")
            if (
                not self.found
                or self.layout.moving
                or not any(map(later.fullmatch, self._admin.topic_names()))
            ):
                return
            missing = [self.topic("layout")]
        raise DualpaceError(
            f"the prefix has been resharded, and {', '.join(missing)} has since been deleted or emptied, so "
            "spend cannot be known. See 'Deleted topics' in the manual's page on operating."
        )

    def prefixes(self) -> list[str]:
        """All the prefixes in the cluster."""
        topics = self._admin.topic_names()
        ledgers = filter(None, (re.fullmatch(r"(.+)\.ledger(\.[0-9]+|)", topic) for topic in topics))
        return sorted({each[1] for each in ledgers if f"{each[1]}.log{each[2]}" in topics})

    def unchecked(self, *, shards: int, warnings: list[str]) -> Topics:
        return Topics(
            **{name: self.topic(name) for name in NAMES},
            group=self._cluster.group,
            shards=shards,
            generation=self.layout.generation,
            moving_to=self.layout.moving.new.shards if self.layout.moving else None,
            earlier_logs=[
                EarlierLog(topic_of(self._cluster, "log", move.old.number), *move.old)
                for move in self.layout.done
            ],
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
        if self._cluster.shards not in (None, shards := self._shards()):
            warnings.append(
                f"--shards {self._cluster.shards} is ignored, as the prefix now has {shards} shard(s). "
                "Leave it out."
            )
        return self.unchecked(shards=shards, warnings=warnings)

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

    def create_generation(self, generation: Generation) -> None:
        """Create the topics of a generation that is to come, with as many replicas as the present log."""
        plans = plan_topics(generation.shards, 1)
        wanted = {topic_of(self._cluster, name, generation.number): plans[name] for name in BY_GENERATION}
        replication = self._cluster.replication or len(self.found[self.topic("log")].partitions[0].replicas)
        _create(self._admin, replace(self._cluster, replication=replication), wanted)
        self.wait_for_leaders(list(wanted))
        places = [(topic, number) for topic in wanted for number in range(generation.shards)]
        self._admin.offsets(places, end=True)  # As in `create`, each leader must have answered once.

    def wait_for_leaders(self, topics: list[str]) -> None:
        def with_leaders(left: list[str]) -> dict[str, Any]:
            return {topic: each for topic, each in self._admin.describe(left).items() if _is_led(each)}

        self.found |= keep_asking(with_leaders, topics, complaint="a partition of {} has no leader")

    def _plans(self) -> dict[str, TopicPlan]:
        plans = plan_topics(shards := self._shards(), self._cluster.partitions or shards)
        return {self.topic(name): plan for name, plan in plans.items()}

    def _shards(self) -> int:
        asked, done = self._cluster.shards, self.layout.done
        if (topic := next(filter(self.found.get, map(self.topic, BY_GENERATION)), None)) is None:
            return asked or DEFAULT_SHARDS
        shards = done[-1].new.shards if done else len(self.found[topic].partitions)
        if shards > MAX_SHARDS:
            raise DualpaceError(
                f"the topic {topic} has {shards} partitions, one for each shard, and the most is "
                f"{MAX_SHARDS}. Delete it if it is still empty, or else use another --prefix."
            )
        earlier = [move.old.shards for move in done]
        # A number that was right before a reshard is still in scripts and settings, which must go on working.
        if asked not in (None, shards, self.layout.moving and self.layout.moving.new.shards, *earlier):
            raise DualpaceError(
                f"--shards {asked} does not match the {shards} shard(s) that {topic} was created "
                f"with. Leave --shards out, or change the number with: dualpace reshard --shards {asked}"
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
