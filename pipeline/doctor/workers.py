"""Who is in the workers' group, and whether every partition has an owner."""

import time
from collections.abc import Iterator

from pipeline.doctor.findings import Finding, ok, problem, warning
from pipeline.doctor.subject import Subject, named
from pipeline.engine.entries import FORMAT_VERSION
from pipeline.kafka.admin import Member, Place
from pipeline.prefix.upgrade import newest_format_of

REBALANCE_S = 10.0  # While the group rebalances, Kafka shows no partition as owned.


def check_owners(subject: Subject) -> Iterator[Finding]:
    topics = subject.topics
    inputs, logs = topics.places(topics.impressions, topics.outcomes), topics.places(topics.log)
    members = _settled_members(subject)
    if not members:
        yield problem(
            "No worker is running, so nothing is answered.",
            remedy="Start one with: dualpace worker. If one has exited, the end of its log says why.",
        )
        return
    owned = owned_by(members)
    if not owned:
        yield problem(
            f"The group has been rebalancing for {REBALANCE_S:.0f} s, and no partition has an owner.",
            remedy="If this lasts, look for a worker that keeps leaving, short of memory or processor time.",
        )
        return
    if unread := [place for place in inputs if place not in owned]:
        yield problem(
            f"No worker reads these partitions: {named(unread)}.",
            remedy="Run a worker without --role allocate. A partition that was just added takes up to 30 s.",
        )
    if idle := [str(number) for topic, number in logs if (topic, number) not in owned]:
        yield problem(
            f"These shards have no worker: {', '.join(idle)}.",
            remedy="Run a worker without --role intake.",
        )
    if not (unread or idle):
        yield ok(f"Every input partition and shard has an owner. Workers: {_described(members)}.")


def check_releases(subject: Subject) -> Iterator[Finding]:
    members = subject.admin.members(subject.topics.group)
    if older := [member for member in members if newest_format_of(member) < FORMAT_VERSION]:
        yield warning(
            f"Workers of an older release, which cannot read format {FORMAT_VERSION}: {_described(older)}.",
            remedy="Replace them with this release, one at a time.",
        )
    if newer := [member for member in members if newest_format_of(member) > FORMAT_VERSION]:
        yield warning(
            f"Workers of a newer release than this command: {_described(newer)}.",
            remedy="Install that release here before the prefix is upgraded.",
        )


def owned_by(members: list[Member]) -> set[Place]:
    return {place for member in members for place in member.partitions}


def _settled_members(subject: Subject) -> list[Member]:
    deadline = time.monotonic() + REBALANCE_S
    while True:
        members = subject.admin.members(subject.cluster.group)
        if not members or owned_by(members) or time.monotonic() > deadline:
            return members
        time.sleep(0.3)


def _described(members: list[Member]) -> str:
    return f"{len(members)}, at {', '.join(sorted({member.host for member in members}))}"
