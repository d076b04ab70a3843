"""Whether the topics can keep what is written to them: their replicas, their settings and the format."""

from collections.abc import Iterator

from pipeline.doctor.findings import Finding, ok, problem, warning
from pipeline.doctor.subject import Subject, named
from pipeline.engine.entries import FORMAT_VERSION
from pipeline.kafka.admin import has_leader
from pipeline.kafka.cluster import FORMAT_1_RECORD_BYTES
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.layout import unfinished_reshard
from pipeline.prefix.topic_plan import plan_topics
from pipeline.prefix.topics import FORMAT_1_NAMES, find_topics

_UPGRADE = "Once all workers are of this release, run: dualpace upgrade"


def check_replicas(subject: Subject) -> Iterator[Finding]:
    settings = subject.admin.settings(subject.inventory.found)
    unwritable, lagging, single = [], [], []
    for topic, description in subject.inventory.found.items():
        needed = int(settings[topic].get("min.insync.replicas") or 1)
        for partition in description.partitions:
            place, replicas, in_sync = (topic, partition.id), len(partition.replicas), len(partition.isr)
            if not has_leader(partition) or in_sync < min(needed, replicas):
                unwritable.append(place)
            elif in_sync < replicas:
                lagging.append(place)
            elif replicas == 1 and subject.admin.brokers > 1:
                single.append(place)
    if unwritable:
        yield problem(
            f"These partitions have no leader, or too few replicas in sync: {named(unwritable)}.",
            remedy="Bring back the brokers that are down.",
        )
    if lagging:
        yield warning(
            f"These partitions have a replica that is out of sync: {named(lagging)}.",
            remedy="Look for a broker that is down or slow.",
        )
    if single:
        yield warning(
            f"These partitions have one replica, and would go with its disk: {named(single)}.",
            remedy="Add replicas with kafka-reassign-partitions.sh.",
        )


def check_settings(subject: Subject) -> Iterator[Finding]:
    topics = find_topics(subject.cluster, subject.admin)
    yield from map(warning, topics.warnings)
    if not topics.warnings:
        yield ok(f"The settings of all {len(topics.partitions)} topics are safe.")


def check_format(subject: Subject) -> Iterator[Finding]:
    format = Catalogue(subject.cluster, subject.topics).refresh().format
    if format == FORMAT_VERSION:
        yield ok(f"The prefix is in format {format}, the newest.")
    elif small := _too_small_for_format_1(subject):
        yield problem(
            f"The prefix is in format {format}, whose records can reach {FORMAT_1_RECORD_BYTES >> 20} MiB, "
            f"and these topics would refuse one so large: {', '.join(small)}.",
            remedy=_UPGRADE,
        )
    else:
        yield warning(
            f"The prefix is in format {format}, and the newest is {FORMAT_VERSION}.", remedy=_UPGRADE
        )


def check_layout(subject: Subject) -> Iterator[Finding]:
    topics = subject.topics
    if topics.moving_to:
        yield problem(unfinished_reshard(topics.moving_to))
    elif topics.earlier_logs:
        yield ok(f"The last reshard, from {topics.earlier_logs[-1].shards} to {topics.shards}, has finished.")
    else:
        yield ok("No reshard has been begun.")


def _too_small_for_format_1(subject: Subject) -> list[str]:
    plans = plan_topics(shards=1, input_partitions=1)
    internal = [name for name in FORMAT_1_NAMES if plans[name].internal]
    settings = subject.admin.settings(map(subject.cluster.topic, internal))
    limits = {topic: each.get("max.message.bytes") for topic, each in settings.items()}
    return sorted(topic for topic, limit in limits.items() if limit and int(limit) < FORMAT_1_RECORD_BYTES)
