"""Whether the records that are waiting get taken.

Some are always waiting while traffic flows, so one look tells nothing. These checks note where each
partition ends, and then watch whether its reader gets there.
"""

import time
from collections.abc import Callable, Iterator

from pipeline.doctor.findings import Finding, ok, problem, warning
from pipeline.doctor.subject import Subject, named
from pipeline.doctor.workers import owned_by
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Place
from pipeline.prefix.stored_shards import read_checkpoints

WATCH_S = 15.0  # Many times the usual gap between commits, and between checkpoints.
_STEP_S = 1.0

Offsets = dict[Place, int]


def check_inputs(subject: Subject) -> Iterator[Finding]:
    admin, topics = subject.admin, subject.topics
    places = topics.places(topics.impressions, topics.outcomes)
    # The order of these three matters: in any other, a healthy reader could seem outside the partition.
    starts = admin.offsets(places, end=False)
    committed = admin.committed(topics.group)
    ends = admin.offsets(places, end=True)
    if lost := [place for place in places if committed.get(place, starts[place]) < starts[place]]:
        count = sum(starts[place] - committed[place] for place in lost)
        yield problem(
            f"Input records were removed before they were read: {count:,}, in {named(lost)}.",
            remedy="Publish them again if you have them, and keep inputs for longer than any outage.",
        )
    if rewound := [place for place in places if committed.get(place, 0) > ends[place]]:
        yield warning(
            f"These partitions were made again, or have lost their newest records: {named(rewound)}.",
            remedy="Nothing, if that was meant. A running worker finds its place in them by itself.",
        )

    def positions_of(committed: Offsets) -> Offsets:
        return {place: max(committed.get(place, 0), starts[place]) for place in places}

    first = positions_of(committed)
    yield _watch(
        subject, "input records", lambda: positions_of(admin.committed(topics.group)), first=first, ends=ends
    )


def check_shards(subject: Subject) -> Iterator[Finding]:
    admin, topics = subject.admin, subject.topics

    def read_positions() -> Offsets:
        shards = read_checkpoints(subject.cluster, topics)
        return {(topics.log, shard.number): shard.progress.position for shard in shards}

    places = topics.places(topics.log)
    starts = admin.offsets(places, end=False)
    first = read_positions()
    ends = admin.offsets(places, end=True)
    if lost := [place for place in places if not starts[place] <= first[place] <= ends[place]]:
        yield problem(
            f"Entries that the shards need are gone from {named(lost)}, so spend cannot be known.",
            remedy="See 'Lost log' in the manual's page on operating.",
        )
        return
    yield _watch(subject, "entries of the shards' logs", read_positions, first=first, ends=ends)


def _watch(
    subject: Subject, what: str, read: Callable[[], Offsets], *, first: Offsets, ends: Offsets
) -> Finding:
    positions, deadline = first, time.monotonic() + WATCH_S
    owned = _owned(subject, list(ends))
    while any(positions[place] < ends[place] for place in owned) and time.monotonic() < deadline:
        time.sleep(_STEP_S)
        positions = read()
    behind = [place for place in ends if positions[place] < ends[place]]
    if not behind:
        return ok(f"No {what} are kept waiting.")
    waiting = f"Waiting {what}: {sum(ends[place] - positions[place] for place in behind):,}."
    if unowned := [place for place in behind if place not in owned]:
        return problem(f"{waiting} No worker reads {named(unowned)}.", remedy="Start a worker.")
    stalled = [place for place in behind if positions[place] == first[place]]
    # In a backlog, partitions are merged by time, so one may wait while another catches up.
    if stalled == behind:
        return problem(
            f"{waiting} None was taken from {named(stalled)} in {WATCH_S:.0f} s.",
            remedy="Read /readyz and the log of each worker. One that is starting needs only time.",
        )
    unit = "shard" if behind[0][0] == subject.topics.log else "partition"
    beyond = " For more shards, see: dualpace reshard --help" if unit == "shard" else ""
    return warning(
        f"{waiting} The workers are taking them, but are over {WATCH_S:.0f} s behind in {named(behind)}.",
        remedy=f"If the number does not fall, add workers, up to one for each {unit}.{beyond}",
    )


def _owned(subject: Subject, places: list[Place]) -> list[Place]:
    """The partitions that have a worker. All are assumed to, if this user may not see the group."""
    try:
        owned = owned_by(subject.admin.members(subject.cluster.group))
    except DualpaceError:
        return places
    return [place for place in places if place in owned]
