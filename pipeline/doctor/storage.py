"""Whether the topics can keep what is written to them: their replicas, their settings and the format."""

from collections.abc import Iterator

from pipeline.doctor.findings import Finding, Level
from pipeline.doctor.subject import Subject, named
from pipeline.engine.entries import FORMAT_VERSION
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.topic_plan import plan_topics
from pipeline.prefix.topics import find_topics

_UPGRADE = "Once all workers are of this release, run: dualpace upgrade"


def check_replicas(subject: Subject) -> Iterator[Finding]:
    settings = subject.admin.settings(subject.descriptions)
    unwritable, lagging, single = [], [], []
    for topic, description in subject.descriptions.items():
        needed = int(settings[topic].get("min.insync.replicas") or 1)
        for partition in description.partitions:
            place, replicas, in_sync = (topic, partition.id), len(partition.replicas), len(partition.isr)
            has_leader = partition.leader is not None and partition.leader.id >= 0
            if not has_leader or in_sync < min(needed, replicas):
                unwritable.append(place)
            elif in_sync < replicas:
                lagging.append(place)
            elif replicas == 1 and subject.admin.brokers > 1:
                single.append(place)
    if unwritable:
        yield Finding(
            Level.PROBLEM,
            f"These partitions have no leader, or too few replicas in sync: {named(unwritable)}.",
            remedy="Bring back the brokers that are down.",
        )
    if lagging:
        yield Finding(
            Level.WARNING,
            f"These partitions have a replica that is out of sync: {named(lagging)}.",
            remedy="Look for a broker that is down or slow.",
        )
    if single:
        yield Finding(
            Level.WARNING,
            f"These partitions have one replica, and would go with its disk: {named(single)}.",
            remedy="Add replicas with kafka-reassign-partitions.sh.",
        )


def check_settings(subject: Subject) -> Iterator[Finding]:
    subject.require_connection()
    topics = find_topics(subject.cluster)
    for warning in topics.warnings:
        yield Finding(Level.WARNING, warning)
    if not topics.warnings:
        yield Finding(Level.OK, f"The settings of all {len(topics.partitions)} topics are safe.")


def check_format(subject: Subject) -> Iterator[Finding]:
    format = Catalogue(subject.cluster, subject.topics).refresh().format
    if format == FORMAT_VERSION:
        yield Finding(Level.OK, f"The prefix is in format {format}, the newest.")
    elif small := _too_small_for_format_1(subject):
        yield Finding(
            Level.PROBLEM,
            f"The prefix is in format {format}, whose records can reach {FORMAT_1_RECORD_BYTES >> 20} MiB, "
            f"and these topics would refuse one so large: {', '.join(small)}.",
            remedy=_UPGRADE,
        )
    else:
        message = f"The prefix is in format {format}, and the newest is {FORMAT_VERSION}."
        yield Finding(Level.WARNING, message, remedy=_UPGRADE)


def _too_small_for_format_1(subject: Subject) -> list[str]:
    plans = plan_topics(shards=1, input_partitions=1)
    # Format 1 does not use the progress topic.
    internal = [name for name, plan in plans.items() if plan.internal and name != "progress"]
    settings = subject.admin.settings(map(subject.cluster.topic, internal))
    limits = {topic: each.get("max.message.bytes") for topic, each in settings.items()}
    return sorted(topic for topic, limit in limits.items() if limit and int(limit) < FORMAT_1_RECORD_BYTES)
