"""The audit of a live prefix. Workers may be running: the ledger is read before and after the allocations."""

import time
from collections import defaultdict
from typing import NamedTuple

from pipeline.audit.tally import Booked, Finding, Tally
from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Edit
from pipeline.streaming.admin import Admin
from pipeline.streaming.catalogue import Catalogue
from pipeline.streaming.cluster import Cluster
from pipeline.streaming.overview import read_overview
from pipeline.streaming.reading import read_topic
from pipeline.streaming.topics import Topics

_CHECKPOINT_WAIT_S = 5.0


class Audit(NamedTuple):
    tally: Tally
    findings: list[Finding]
    notes: list[str]


def audit_topics(cluster: Cluster, topics: Topics) -> Audit:
    ledger = _read_ledger(cluster, topics)
    # Its end is fixed now, so the campaigns read next include every version that it can reflect.
    allocations = read_topic(cluster, topics.allocations)
    versions = _read_versions(cluster, topics)
    tally = Tally(versions)
    for message in allocations:
        tally.add(
            message.key(), message.value(), f"at partition {message.partition()}, offset {message.offset()}"
        )

    findings = tally.findings()
    notes = [
        f"{name!r} has spent more than its present budget, which was cut from a larger one."
        for name, booked in ledger.items()
        if versions[name][-1].budget_micros
        < booked.spend_micros
        <= max(v.budget_micros for v in versions[name])
    ]
    places = [(topics.allocations, partition) for partition in range(topics.partitions[topics.allocations])]
    if any(Admin(cluster).offsets(places, end=False).values()):
        notes.append("Retention has removed the oldest allocations, so only the rest were checked.")
    else:
        findings += tally.unanswered_in(ledger)

    deadline = time.monotonic() + _CHECKPOINT_WAIT_S
    while (unbooked := list(tally.unbooked_in(ledger))) and time.monotonic() < deadline:
        time.sleep(0.3)
        ledger = {name: booked for name, booked in _read_ledger(cluster, topics).items() if name in versions}
    if unbooked:
        notes.append("If a worker was killed, the ledger lacks its last answers until a worker runs again.")
    return Audit(tally, findings + unbooked, notes)


def _read_ledger(cluster: Cluster, topics: Topics) -> dict[str, Booked]:
    return {
        standing.campaign.id: Booked(standing.spend_micros, standing.held_micros, standing.wins)
        for standing in read_overview(cluster, topics).standings()
    }


def _read_versions(cluster: Cluster, topics: Topics) -> dict[str, list[Campaign]]:
    versions = defaultdict(list)

    def note(edit: Edit) -> None:
        for change in edit.changes:
            versions[change.campaign.id].append(change.campaign)

    Catalogue(cluster, topics).refresh(note)
    return dict(versions)
