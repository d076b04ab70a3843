"""What this user may do, as Kafka itself says when asked. Nothing is tried out."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from pipeline.doctor.findings import CannotCheck, Finding, Level
from pipeline.doctor.subject import Subject
from pipeline.kafka.admin import ABSENT, CONNECT_SECONDS, REQUEST_SECONDS, refusal
from pipeline.prefix.topics import NAMES

_REFUSED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)
_GROUP = "workers"
_REMEDY = "See 'ACLs' in the manual's page on security."

Rights = dict[str, set[str]]  # operations, by the name of a topic or the group without its prefix


class Role(NamedTuple):
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()
    otherwise: str = "cannot run"  # what happens to the command without these rights


_WORKERS_OWN = ("log", "ledger", "journal", "reports", "sample", "progress", "prices")
# The everyday rows of the table in docs/security.md. Rights that a command can do without are left out.
ROLES = {
    "worker": Role(
        reads=("impressions", "outcomes", "campaigns", *_WORKERS_OWN, _GROUP),
        writes=(*_WORKERS_OWN, "allocations", "rejects"),
    ),
    "campaigns apply": Role(reads=("campaigns",), writes=("campaigns", "log")),
    "status": Role(reads=("ledger", "campaigns", "prices")),
    "doctor": Role(reads=("ledger", "campaigns", "prices"), otherwise="cannot make all its checks"),
    "audit": Role(reads=("impressions", "allocations", "rejects", "log", "ledger", "campaigns")),
    "publish": Role(writes=("impressions",)),
    "seed": Role(reads=("campaigns",), writes=("reports",)),
}


def check_rights(subject: Subject) -> Iterator[Finding]:
    rights = _read_rights(subject)
    if not rights.keys() - {_GROUP}:
        raise CannotCheck("Kafka gives the rights only on topics that exist")
    lacking = [_lacking(subject, rights, operation, NAMES) for operation in ("Describe", "DescribeConfigs")]
    if any(lacking):
        yield Finding(
            Level.PROBLEM,
            f"No command can run as this user, who lacks {_joined(lacking)}.",
            remedy=f"Grant both on every topic that starts with {subject.cluster.prefix}. {_REMEDY}",
        )
        return
    gaps = {
        name: _joined(
            [_lacking(subject, rights, "Read", role.reads), _lacking(subject, rights, "Write", role.writes)]
        )
        for name, role in ROLES.items()
    }
    if allowed := [name for name, gap in gaps.items() if not gap]:
        yield Finding(Level.OK, f"This user has the rights for: {', '.join(allowed)}.")
    for name, gap in gaps.items():
        if gap:
            yield Finding(
                Level.WARNING,
                f"`dualpace {name}` {ROLES[name].otherwise} as this user, who lacks {gap}.",
                remedy=f"Grant that if it should. {_REMEDY}",
            )
    if _GROUP not in rights and not gaps["worker"]:
        raise CannotCheck(f"Kafka gives the rights on the group {subject.group} once a worker has joined it")


def _lacking(subject: Subject, rights: Rights, operation: str, names: tuple[str, ...]) -> str:
    denied = [name for name in names if name in rights and operation not in rights[name]]
    if set(denied) == set(NAMES):
        return f"{operation} on all the topics"
    full_names = [f"the group {subject.group}" if n == _GROUP else subject.cluster.topic(n) for n in denied]
    return f"{operation} on {', '.join(full_names)}" if denied else ""


def _joined(gaps: list[str]) -> str:
    return ", and ".join(filter(None, gaps))


def _read_rights(subject: Subject) -> Rights:
    """A topic or a group that does not exist is left out."""
    cluster = subject.cluster
    subject.require_connection()
    client = AdminClient(cluster.librdkafka_settings())
    topics = client.describe_topics(
        TopicCollection([cluster.topic(name) for name in NAMES]),
        include_authorized_operations=True,
        request_timeout=CONNECT_SECONDS,
    )
    groups = client.describe_consumer_groups(
        [subject.group], include_authorized_operations=True, request_timeout=REQUEST_SECONDS
    )
    asked = {name: topics[cluster.topic(name)] for name in NAMES} | {_GROUP: groups[subject.group]}
    found = {name: _operations(cluster.topic(name), future) for name, future in asked.items()}
    return {name: operations for name, operations in found.items() if operations is not None}


def _operations(resource: str, description: Future[Any]) -> set[str] | None:
    """As Kafka's tools spell them, such as DescribeConfigs. None if Kafka does not say."""
    try:
        operations = description.result().authorized_operations
    except KafkaException as failure:
        error = failure.args[0]
        if error.code() in _REFUSED:
            return set()
        if error.code() in (*ABSENT, KafkaError.GROUP_ID_NOT_FOUND):
            return None
        raise refusal("describe", resource, error) from None
    # Whoever gets a description may at least describe, so an empty list is no answer either.
    return {each.name.title().replace("_", "") for each in operations} if operations else None
