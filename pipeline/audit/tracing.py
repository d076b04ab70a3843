"""Traces each answer to its impression in a shard's log, and finds where there it can have been decided.

An impression is decided at its own entry in the shard's log, unless it waits for money from other shards.
Then it is decided at a later turn. No record says which impressions waited, so each is given the last turn
that it could have waited for, and may have been decided under any version up to there.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from typing import NamedTuple

from pipeline.audit.evidence import NEVER, Evidence
from pipeline.audit.shard_log import ShardLog
from pipeline.engine.bounds import MAX_WAITING_IMPRESSIONS

MOST_ROUNDS = 8  # No impression or click waits through more rounds of requests than this.


class Traced(NamedTuple):
    """An answer joined to its impression's entry in the log. `shard` is None if no entry is reliable."""

    id: bytes
    user: bytes
    time_ms: int
    campaign: str
    value_micros: int
    cost_micros: int
    reason: str
    published_ms: int
    copies: int
    shard: int | None
    first_position: int  # The two differ if the same impression was accepted more than once.
    last_position: int
    rounds: int
    latest_ms: int
    format: int | None
    id_hash: int
    floor_micros: int | None
    exclusion_hash: int | None
    uses_of_id: int  # How many impressions with this id were accepted. It is at least 1.


_COLUMNS = ", ".join(Traced._fields)


class Span(NamedTuple):
    """The positions of a shard's log between which something was decided. With no log, it is anywhere."""

    log: ShardLog | None
    first: int = 0
    last: int = NEVER
    latest_ms: int = NEVER  # The latest time that the log had shown by the last.


def trace_answers(evidence: Evidence, logs: Sequence[ShardLog]) -> None:
    """Make the table `traced`. `is_ranked` marks the answers whose place in their topic can be relied on."""
    whole = ", ".join(str(log.shard) for log in logs if log.is_whole)
    # In a log that has lost its start, an answer may belong to a removed input that was sent again later.
    # That is ruled out once the later one is known to have neither a reject nor an answer of its own.
    evidence.query(
        f"""CREATE TABLE traced AS
        SELECT a.id, a.user, a.time_ms, a.campaign, a.value_micros, a.cost_micros, a.reason,
            a.published_ms, a.copies, a.part, a.sequence,
            iif(
                min(i.shard IN ({whole}) OR (i.is_first AND i.is_due AND i.is_kept)) AND count(i.shard) >= (
                    SELECT count(*) FROM answers WHERE (id, user, time_ms) = (a.id, a.user, a.time_ms)
                ) AND min(i.shard) = max(i.shard),
                min(i.shard),
                NULL
            ) AS shard,
            min(i.position) AS first_position, max(i.position) AS last_position,
            max(i.rounds) AS rounds, max(i.latest_ms) AS latest_ms, min(i.format) AS format,
            min(i.id_hash) AS id_hash, min(i.floor_micros) AS floor_micros,
            iif(min(i.exclusion_hash) = max(i.exclusion_hash), i.exclusion_hash, NULL) AS exclusion_hash,
            min(i.is_overdue) AS is_overdue, max(i.is_overdue) AS may_be_overdue,
            max(
                (SELECT count(*) FROM accepted WHERE id = a.id),
                (SELECT count(*) FROM answers WHERE id = a.id)
            ) AS uses_of_id,
            count(i.shard) = 1 AND min(i.is_kept) AS is_ranked
        FROM answers a
        LEFT JOIN accepted i ON (i.id, i.user, i.time_ms) = (a.id, a.user, a.time_ms) AND i.shard IS NOT NULL
        GROUP BY a.rowid"""
    )
    evidence.query("CREATE INDEX traced_in_order ON traced (shard, is_ranked, sequence)")


def traced_wins(evidence: Evidence, logs: Sequence[ShardLog]) -> Iterator[tuple[Traced, Span]]:
    """Yield each answer that has a winner, with the span in which it was decided."""
    for row in evidence.query(f"SELECT {_COLUMNS} FROM traced WHERE shard IS NULL AND campaign IS NOT NULL"):
        yield Traced(*row), Span(None)
    for log in logs:
        for win, bound in _bounded_by_order(evidence, log.shard):
            if win.campaign is not None:
                turn = last_turn(evidence, log, after=win.last_position, rounds=win.rounds, bound=bound)
                yield win, Span(log, win.first_position, *(turn or (win.last_position, win.latest_ms)))


def _bounded_by_order(evidence: Evidence, shard: int) -> Iterator[tuple[Traced, int]]:
    """Yield each answer of a shard, with a position in the log by which it had been decided.

    A shard publishes answers as it decides them, and at most MAX_WAITING_IMPRESSIONS wait at once. So its
    nth answer was decided no later than the entry of impression n + MAX_WAITING_IMPRESSIONS.
    """
    ranked = "FROM traced WHERE shard = ? AND is_ranked = 1"
    (partitions,) = evidence.query(f"SELECT count(DISTINCT part) {ranked}", shard).fetchone()
    positions = evidence.query(f"SELECT last_position {ranked} ORDER BY 1", shard) if partitions == 1 else ()
    bounds = chain(islice(positions, MAX_WAITING_IMPRESSIONS, None), repeat((NEVER,)))
    answers = evidence.query(f"SELECT {_COLUMNS} {ranked} ORDER BY sequence", shard)
    for row, (bound,) in zip(answers, bounds, strict=False):
        yield Traced(*row), bound
    for row in evidence.query(f"SELECT {_COLUMNS} FROM traced WHERE shard = ? AND is_ranked = 0", shard):
        yield Traced(*row), NEVER


def last_turn(
    evidence: Evidence, log: ShardLog, *, after: int, rounds: int, bound: int = NEVER
) -> tuple[int, int] | None:
    """The position and `latest_ms` of the last turn that an entry can have waited for, if there is one."""
    if not log.has_turns:
        return None
    return evidence.query(
        """SELECT position, latest_ms FROM turns
        WHERE shard = :shard AND position > :after AND position <= min(:bound, (
            SELECT position FROM turns WHERE shard = :shard AND rounds <= :rounds
            ORDER BY rounds DESC, position DESC LIMIT 1
        ))
        ORDER BY position DESC LIMIT 1""",
        shard=log.shard,
        after=after,
        bound=bound,
        rounds=rounds + MOST_ROUNDS,
    ).fetchone()
