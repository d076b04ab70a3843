"""Every check in order, each run so that its failure does not stop the others."""

from collections.abc import Callable, Iterator

from pipeline.doctor import lag, planning, rights, storage, workers
from pipeline.doctor.findings import CannotCheck, Finding, Level, ok, problem, unchecked
from pipeline.doctor.subject import Subject
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster

Check = Callable[[Subject], Iterator[Finding]]


def check_connection(subject: Subject) -> Iterator[Finding]:
    subject.connect()
    cluster, security = subject.cluster, subject.cluster.security
    user = f" as {security.username}" if security.username else ""
    yield ok(
        f"Kafka at {cluster.servers} answers over {security.protocol}{user}. "
        f"Live brokers: {subject.admin.brokers}.",
    )


CHECKS: tuple[tuple[str, Check], ...] = (
    ("connection", check_connection),
    ("rights", rights.check_rights),
    ("topics", storage.check_replicas),
    ("topics", storage.check_settings),
    ("format", storage.check_format),
    ("shards", storage.check_layout),
    ("workers", workers.check_owners),
    ("workers", workers.check_releases),
    ("lag", lag.check_inputs),
    ("lag", lag.check_shards),
    ("clock", planning.check_clock),
    ("solver", planning.check_plans),
    ("solver", planning.check_cbc),
)


def examine(cluster: Cluster) -> Iterator[tuple[str, Finding]]:
    """Each finding with the name of its check, as soon as it is made."""
    subject = Subject(cluster)
    said: set[tuple[str, Finding]] = set()
    problems: set[Finding] = set()
    for name, check in CHECKS:
        for finding in _findings_of(check, subject):
            if finding in problems:
                finding = unchecked("Not checked: a problem above stops this check too.")
            elif finding.level == Level.PROBLEM:
                problems.add(finding)
            if (name, finding) not in said:  # Two parts of one check may be stopped by the same thing.
                said.add((name, finding))
                yield name, finding


def _findings_of(check: Check, subject: Subject) -> Iterator[Finding]:
    try:
        yield from check(subject)
    except CannotCheck as reason:
        yield unchecked(f"Not checked: {reason}.")
    except DualpaceError as error:
        # These messages include their remedies. A missing right is no fault of the prefix.
        if str(error).startswith("not authorized"):
            yield unchecked(f"Not checked: {error}.")
        else:
            yield problem(str(error))
    except Exception as error:
        yield problem(
            f"The check failed with {type(error).__name__}: {error}",
            remedy="Run it again. If it fails in the same way, report it as a fault in dualpace.",
        )
