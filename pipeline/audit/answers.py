"""Checks that every input gets an allocation or a reject, and that no id gets two answers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pipeline.audit.evidence import MARGIN_MS, NEVER, Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.shard_log import ShardLog
from pipeline.engine.bounds import REPEAT_COUNT, REPEAT_MS
from pipeline.engine.entries import Source


class Settling(NamedTuple):
    """How far one shard's checkpoint has come with outcomes and holds."""

    named: int  # The `shard` in its settlements, which starts again from 0 in each generation.
    numbers: range  # Its settlements with these numbers are published.
    sure_ms: int = 0  # The time by which it expires holds, unless a reshard has passed them on.
    waiting_clicks: Sequence[int] = ()  # The id hashes of those that wait for money from other shards.


class Progress(NamedTuple):
    """How far the workers had come, read before any answer was."""

    committed: Mapping[Source, int] = {}  # Admit has passed on every input before this offset.
    checkpointed: Mapping[int, int] = {}  # By shard: the answers to all entries before this are published.
    waiting: Sequence[tuple[Source, int, int]] = ()  # The source, offset and row of those still undecided.
    spend_micros: Mapping[str, int] = {}  # By campaign. Leave it out if any allocation has been removed.
    settling: Mapping[int, Settling] = {}  # By shard. Leave it out if the settlements were not read.


def sure_ms_of(log: ShardLog, logs: Sequence[ShardLog], progress: Progress) -> int:
    """The time up to which the holds and early outcomes that began in a log have surely expired."""
    heirs = logs[-1].generation if log.is_earlier else [log.shard]
    sure_ms = min(progress.settling[each].sure_ms if each in progress.settling else 0 for each in heirs)
    # A new shard is given a clock, and expires nothing until its own traffic has moved that on.
    return 0 if log.is_earlier and sure_ms <= logs[-1].began_at_ms else sure_ms


def list_framed(evidence: Evidence, logs: Sequence[ShardLog]) -> None:
    """A framed record is known only from a log. One that is in none is an input that could not be read."""
    (count,) = evidence.query("SELECT count(*) FROM framed").fetchone()
    if not count:
        return
    note = (
        f"{count:,} input(s) are in Schema Registry's framing, which the audit does not decode. It checked "
        "them as the workers logged them, and cannot tell whether they were decoded rightly."
    )
    unlogged = """FROM framed f
        WHERE NOT EXISTS (SELECT 1 FROM inputs WHERE (source, offset) = (f.source, f.offset))"""
    if all(log.is_whole for log in logs):
        evidence.query(
            f"INSERT INTO inputs (source, offset, row, id) SELECT source, offset, 0, x'' {unlogged}"
        )
    elif unknown := evidence.query(f"SELECT count(*) {unlogged}").fetchone()[0]:
        note += (
            f" {unknown:,} of them are not in what is left of the logs, and were not checked for an answer."
        )
    evidence.findings.notes.append(note)


def list_accepted(evidence: Evidence, progress: Progress) -> None:
    """Make the table `accepted`, of the inputs that have no reject.

    `is_due` says that the workers have passed the input, and `is_kept` that retention cannot have removed
    its answer.
    """
    evidence.query("CREATE TABLE sources (source INTEGER PRIMARY KEY, topic, part, committed)")
    evidence.query("CREATE TABLE checkpoints (shard INTEGER PRIMARY KEY, position)")
    evidence.query("CREATE TABLE waiting (source, offset, row, PRIMARY KEY (source, offset, row))")
    evidence.insert("waiting", [(evidence.number_of(source), *rest) for source, *rest in progress.waiting])
    evidence.insert("checkpoints", progress.checkpointed.items())
    evidence.insert(
        "sources",
        [
            (number, source.topic, source.partition, progress.committed.get(source, 0))
            for source, number in evidence.sources.items()
        ],
    )
    evidence.query("CREATE INDEX rejects_by_place ON rejects (topic, part, offset, row)")
    evidence.query(
        """CREATE TABLE accepted AS
        WITH kept AS MATERIALIZED (
            SELECT source, min(offset) AS from_offset FROM inputs
            WHERE ?1 IS NOT NULL AND is_first AND appended_ms > ?1 GROUP BY source
        )
        SELECT i.*,
            iif(i.shard IS NULL, i.offset < s.committed, i.position < ifnull(c.position, 0))
                AND w.source IS NULL AS is_due,
            ?1 IS NULL OR ifnull(
                iif(i.shard IS NULL, i.offset > k.from_offset, i.is_first AND i.appended_ms > ?1), 0
            ) AS is_kept
        FROM inputs i
        JOIN sources s USING (source)
        LEFT JOIN checkpoints c USING (shard)
        LEFT JOIN waiting w USING (source, offset, row)
        LEFT JOIN kept k USING (source)
        WHERE NOT EXISTS (
            SELECT 1 FROM rejects r
            WHERE (r.topic, r.part, r.offset, r.row) = (s.topic, s.part, i.offset, i.row)
                AND (r.id IS NULL OR i.id IN (r.id, x''))
        ) AND NOT EXISTS (
            SELECT 1 FROM rejects r
            WHERE (r.topic, r.part, r.offset) = (s.topic, s.part, i.offset) AND r.row IS NULL
                AND (r.id IS NULL OR i.id IN (r.id, x''))
        )""",
        evidence.answers_kept_from_ms,
    )
    evidence.query("CREATE INDEX accepted_by_id ON accepted (id, user, time_ms)")


def list_answers(evidence: Evidence) -> None:
    """Make the table `answers`, of the distinct records, each where it was first published."""
    # Beside min(), SQLite takes the other columns from the row that has the minimum.
    evidence.query(
        """CREATE TABLE answers AS
        SELECT id, user, time_ms, campaign, value_micros, cost_micros, reason, part, offset, published_ms,
            min(rowid) AS sequence, count(*) AS copies
        FROM records GROUP BY id, digest"""
    )
    evidence.query("CREATE INDEX answers_by_id ON answers (id, user, time_ms)")


def drop_contradictions(evidence: Evidence, logs: Sequence[ShardLog]) -> None:
    """Report and delete the extra answers of each id that has more answers than accepted inputs."""
    logs_from_ms = max((log.kept_from_ms for log in logs if log.kept_from_ms is not None), default=None)
    # Where the log is gone it cannot show that an id came again. A second answer is then excused if there
    # has been enough time or traffic for a shard to forget the first, or if it can have had another shard.
    count, latest_ms = evidence.query("SELECT count(*), ifnull(max(time_ms), 0) FROM answers").fetchone()
    latest_ms = max(latest_ms, *(log.latest_ms for log in logs))
    audience = "''" if logs_from_ms is None else "iif(user = x'', time_ms, user)"
    evidence.query(
        f"""CREATE TABLE surplus AS
        SELECT * FROM (
            SELECT rowid AS answer, id, part, offset, {audience} AS audience,
                row_number() OVER by_id AS nth,
                count(*) FILTER (WHERE published_ms <= ?1 AND time_ms <= ?2) OVER by_id AS excused
            FROM answers WHERE id IN (SELECT id FROM answers GROUP BY id HAVING count(*) > 1)
            WINDOW by_id AS (PARTITION BY id, {audience} ORDER BY sequence)
        ) AS a
        WHERE nth - excused > max(
            1, (SELECT count(shard) FROM accepted WHERE id = a.id AND {audience} = a.audience)
        )""",
        None if logs_from_ms is None else min(logs_from_ms + MARGIN_MS, NEVER),
        NEVER if count > REPEAT_COUNT else latest_ms - REPEAT_MS,
    )
    for id_, part, offset in evidence.query("SELECT id, part, offset FROM surplus"):
        place = f"at partition {part}, offset {offset}"
        evidence.findings.add("contradiction", f"impression {quoted(id_)} has a second answer {place}")
    evidence.query("DELETE FROM answers WHERE rowid IN (SELECT answer FROM surplus)")


def check_repeated_ids(evidence: Evidence) -> None:
    """Report each id that was accepted again while its shard still had to remember it."""
    # An id is remembered by its shard, and after a reshard by the one that has its user.
    repeats = evidence.query(
        """SELECT DISTINCT id FROM (
            SELECT id,
                coalesce(
                    number - lag(number) OVER by_shard, iif(lag(shard) OVER by_user < shard, number, NULL)
                ) AS apart,
                latest_ms - coalesce(lag(time_ms) OVER by_shard, lag(time_ms) OVER by_user) AS age_ms
            FROM accepted
            WHERE id IN (SELECT id FROM accepted GROUP BY id HAVING count(*) > 1)
                AND is_first AND is_due AND is_kept
            WINDOW by_shard AS (PARTITION BY id, shard ORDER BY number),
                by_user AS (PARTITION BY id, user, exclusion_hash ORDER BY shard, number)
        ) AS a
        WHERE apart < ? AND age_ms < ? AND (SELECT sum(copies) FROM answers WHERE id = a.id) > 1""",
        REPEAT_COUNT,
        REPEAT_MS,
    )
    for (id_,) in repeats:
        detail = f"impression {quoted(id_)} came twice, and the second was not rejected"
        evidence.findings.add("contradiction", detail)


def check_answered(evidence: Evidence) -> None:
    """Report inputs with no answer. Where inputs are identical, those that are due get the answers first."""
    unanswered = evidence.query(
        """SELECT topic, part, offset, row, id, is_due, is_kept FROM (
            SELECT *,
                row_number() OVER (PARTITION BY id, user, time_ms ORDER BY is_due AND is_kept DESC) AS nth
            FROM accepted a
            WHERE id IN (SELECT id FROM accepted GROUP BY id HAVING count(*) > 1)
                OR NOT EXISTS (SELECT 1 FROM answers WHERE (id, user, time_ms) = (a.id, a.user, a.time_ms))
        ) AS a JOIN sources USING (source)
        WHERE nth > (
            SELECT total(copies) FROM answers WHERE (id, user, time_ms) = (a.id, a.user, a.time_ms)
        )"""
    )
    excused: Counter[str] = Counter()
    for topic, part, offset, row, id_, is_due, is_kept in unanswered:
        if is_due and is_kept:
            name = f"impression {quoted(id_)}" if id_ else "the input"
            place = f"{topic}, partition {part}, offset {offset}" + (f", row {row}" if row else "")
            evidence.findings.add("unanswered", f"{name} at {place} has neither an allocation nor a reject")
        else:
            excused["removed" if is_due else "pending"] += 1
    notes = evidence.findings.notes
    if count := excused["pending"]:
        notes.append(f"{count:,} input(s) have no answer yet: the workers have not come to them.")
    if count := excused["removed"]:
        notes.append(f"{count:,} input(s) have no answer left, and retention may have removed it.")
