"""Checking this user's rights. Kafka is asked which operations it allows, and none is attempted."""

from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from pipeline.doctor.findings import CannotCheck, Finding, ok, problem, warning
from pipeline.doctor.subject import Subject
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import ABSENT, CONNECT_SECONDS, REQUEST_SECONDS, refusal
from pipeline.kafka.cluster import Cluster
from pipeline.prefix.layout import topic_of
from pipeline.prefix.topics import NAMES

_REFUSED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)
_GROUP = "workers"
_REMEDY = "See 'ACLs' in the manual's page on security."

Rights = dict[str, set[str]]  # operations, by the name of a topic or the group without its prefix


class Role(NamedTuple):
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()
    otherwise: str = "cannot run"  # what happens to the command without these rights


_WORKERS_OWN = ("log", "ledger", "journal", "reports", "sample", "progress", "prices", "snapshot")
# The everyday rows of the table in docs/security.md. Rights that a command can do without are left out.
ROLES = {
    "worker": Role(
        reads=("impressions", "outcomes", "campaigns", *_WORKERS_OWN, _GROUP),
        writes=(*_WORKERS_OWN, "allocations", "settlements", "rejects", "delivery"),
    ),
    "campaigns apply": Role(reads=("campaigns",), writes=("campaigns", "log")),
    "status": Role(reads=("ledger", "campaigns", "prices")),
    "doctor": Role(reads=("ledger", "campaigns", "prices"), otherwise="cannot make all its checks"),
    "audit": Role(
        reads=("impressions", "allocations", "settlements", "rejects", "log", "ledger", "campaigns")
    ),
    "delivery": Role(reads=("delivery", "ledger")),
    "publish": Role(writes=("impressions",)),
    "seed": Role(reads=("campaigns",), writes=("reports",)),
}


def check_rights(subject: Subject) -> Iterator[Finding]:
    cluster = subject.cluster
    try:
        layout = subject.inventory.layout
    except DualpaceError:  # If a missing right is the cause, it is named below.
        layout = None
    topics = {name: topic_of(cluster, name, layout.generation if layout else 0) for name in NAMES}
    rights = _read_rights(cluster, topics, subject.admin.client)
    lacking_of = partial(_lacking, topics | {_GROUP: f"the group {cluster.group}"}, rights)
    if not rights.keys() - {_GROUP}:
        raise CannotCheck("Kafka gives the rights only on topics that exist")
    if lacking := lacking_of(Describe=NAMES, DescribeConfigs=NAMES):
        yield problem(
            f"No command can run as this user, who lacks {lacking}.",
            remedy=f"Grant both on every topic that starts with {cluster.prefix}. {_REMEDY}",
        )
        return
    if layout is None and (lacking := lacking_of(Read=("layout",))):
        yield problem(
            f"No command can run as this user, who lacks {lacking}.",
            remedy=f"Grant it: every command needs it once a prefix has been resharded. {_REMEDY}",
        )
        return
    gaps = {name: lacking_of(Read=role.reads, Write=role.writes) for name, role in ROLES.items()}
    if allowed := [name for name, gap in gaps.items() if not gap]:
        yield ok(f"This user has the rights for: {', '.join(allowed)}.")
    for name, gap in gaps.items():
        if gap:
            yield warning(
                f"`dualpace {name}` {ROLES[name].otherwise} as this user, who lacks {gap}.",
                remedy=f"Grant that if it should. {_REMEDY}",
            )
    if _GROUP not in rights and not gaps["worker"]:
        raise CannotCheck(f"Kafka gives the rights on the group {cluster.group} once a worker has joined it")


def _lacking(full_names: dict[str, str], rights: Rights, **needed: tuple[str, ...]) -> str:
    """Say which of the needed rights are missing, or "" if none is. Each keyword is an operation."""
    gaps = []
    for operation, names in needed.items():
        if denied := [name for name in names if name in rights and operation not in rights[name]]:
            listed = ", ".join(full_names[name] for name in denied)
            gaps.append(f"{operation} on {'all the topics' if set(denied) == set(NAMES) else listed}")
    return ", and ".join(gaps)


def _read_rights(cluster: Cluster, topics: dict[str, str], client: AdminClient) -> Rights:
    """Ask Kafka for the rights. A topic or a group that does not exist is left out."""
    described = client.describe_topics(
        TopicCollection(list(topics.values())),
        include_authorized_operations=True,
        request_timeout=CONNECT_SECONDS,
    )
    groups = client.describe_consumer_groups(
        [cluster.group], include_authorized_operations=True, request_timeout=REQUEST_SECONDS
    )
    asked = {name: described[topic] for name, topic in topics.items()} | {_GROUP: groups[cluster.group]}
    found = {name: _operations(cluster.topic(name), future) for name, future in asked.items()}
    return {name: operations for name, operations in found.items() if operations is not None}


def _operations(resource: str, description: Future[Any]) -> set[str] | None:
    """The allowed operations, spelled as Kafka's tools do (DescribeConfigs). None if Kafka does not say."""
    try:
        operations = description.result().authorized_operations
    except KafkaException as failure:
        error = failure.args[0]
        if error.code() in _REFUSED:
            return set()
        if error.code() in (*ABSENT, KafkaError.GROUP_ID_NOT_FOUND):
            return None
        raise refusal("describe", resource, error) from None
    # A user who got a description has at least Describe, so an empty list means that Kafka did not say.
    return {each.name.title().replace("_", "") for each in operations} if operations else None
