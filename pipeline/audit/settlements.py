"""Checks the settlements as a whole: each is sound and final, none is missing, and each has its win.

A shard numbers its settlements, and its checkpoint says how many it has made. Those are `due`: they were
published before the checkpoint, as were the answers that they refer to.
"""

from collections import Counter
from collections.abc import Sequence

from pipeline.audit.answers import Progress, sure_ms_of
from pipeline.audit.evidence import MARGIN_MS, NEVER, Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.shard_log import ShardLog
from pipeline.engine.bounds import HOLD_MS

BILLING_RESULTS = ("settled", "above_hold", "over_limit")
_DUE = "shard = ?1 AND number >= ?2 AND number < ?3"


def check_settlements(evidence: Evidence, logs: Sequence[ShardLog], progress: Progress) -> Counter[str]:
    """Return what the due settlements bill to each campaign, in micros."""
    _drop_contradictions(evidence)
    evidence.query("CREATE INDEX settlements_by_id ON settlements (id, campaign)")
    evidence.query("CREATE INDEX outcomes_by_id ON outcomes (id_hash, shard, position)")
    _check_amounts(evidence)
    _check_outcomes(evidence, logs, progress)
    billed_micros: Counter[str] = Counter()
    for shard, numbers, *_ in progress.settling.values():
        _check_numbers(evidence, shard, numbers)
        if evidence.answers_kept_from_ms is None:
            _check_wins(evidence, shard, numbers)
        due = f"SELECT campaign, billed_micros FROM settlements WHERE {_DUE} AND billed_micros"
        for name, micros in evidence.query(due, shard, numbers.start, numbers.stop):
            billed_micros[name] += micros
    return billed_micros


def _drop_contradictions(evidence: Evidence) -> None:
    repeated = "SELECT shard, number FROM settlements GROUP BY shard, number HAVING count(*) > 1"
    for shard, number in evidence.query(repeated):
        evidence.findings.add("contradiction", f"settlement {number} of shard {shard} has a second version")
    evidence.query(
        """DELETE FROM settlements AS s WHERE EXISTS (
            SELECT 1 FROM settlements
            WHERE (shard, number) = (s.shard, s.number)
                AND (published_ms, digest) < (s.published_ms, s.digest)
        )"""
    )


def _check_amounts(evidence: Evidence) -> None:
    faults = {
        "bills more than its hold": "held_micros AND billed_micros > held_micros",
        "bills money, which its result rules out": (
            f"billed_micros AND (result NOT IN {BILLING_RESULTS} OR campaign IS NULL)"
        ),
        "has billed and late money that do not add up to its cost": (
            "campaign NOT NULL AND billed_micros + late_micros != cost_micros"
        ),
    }
    for fault, condition in faults.items():
        for shard, number in evidence.query(f"SELECT shard, number FROM settlements WHERE {condition}"):
            evidence.findings.add("settlement", f"settlement {number} of shard {shard} {fault}")


def _check_numbers(evidence: Evidence, shard: int, numbers: range) -> None:
    first, end = numbers.start, numbers.stop
    if (kept_from_ms := evidence.settlements_kept_from_ms) is not None:
        kept = f"SELECT ifnull(min(number), ?3) FROM settlements WHERE {_DUE} AND published_ms > ?4"
        (first,) = evidence.query(kept, shard, first, end, kept_from_ms).fetchone()
    (found,) = evidence.query(f"SELECT count(*) FROM settlements WHERE {_DUE}", shard, first, end).fetchone()
    if (missing := end - first - found) > 0:
        evidence.findings.add("unsettled", f"{missing:,} settlement(s) that shard {shard} made are missing")


def _check_wins(evidence: Evidence, shard: int, numbers: range) -> None:
    for id_, name in evidence.query(
        f"""SELECT id, campaign FROM settlements s
        WHERE {_DUE} AND id NOT NULL AND campaign NOT NULL
            AND NOT EXISTS (SELECT 1 FROM answers WHERE id = s.id AND campaign = s.campaign)""",
        shard,
        numbers.start,
        numbers.stop,
    ):
        evidence.findings.add(
            "settlement", f"impression {quoted(id_)} was settled for {name!r}, which lost it"
        )


def _check_outcomes(evidence: Evidence, logs: Sequence[ShardLog], progress: Progress) -> None:
    """Each outcome that a shard has taken has a settlement, or was referred, or is still waiting."""
    starts_ms = [
        log.kept_from_ms + MARGIN_MS for log in logs if not (log.kept_from_ms is None or log.is_earlier)
    ]
    kept_from_ms = min(max([evidence.settlements_kept_from_ms or -1, *starts_ms]), NEVER)
    waiting = Counter(id_hash for each in progress.settling.values() for id_hash in each.waiting_clicks)
    evidence.query("CREATE TABLE settling (shard INTEGER PRIMARY KEY, sure_ms)")
    evidence.insert(
        "settling", [(each, sure_ms_of(logs[each], logs, progress)) for each in progress.settling]
    )
    # On each shard, one outcome for each id may be waiting for its impression.
    for id_hash, id_, unsettled in evidence.query(
        """SELECT id_hash, id, sum(taken - may_be_early) - (
            SELECT count(*) FROM settlements INDEXED BY settlements_by_id
            WHERE id = o.id AND result != 'expired'
        ) - (SELECT count(referrer) FROM outcomes WHERE id_hash = o.id_hash) AS unsettled
        FROM (
            SELECT id_hash, id, count(*) AS taken,
                sure_ms <= max(max(time_ms, latest_ms)) + :wait AS may_be_early
            FROM outcomes JOIN settling USING (shard) JOIN checkpoints c USING (shard)
            WHERE outcomes.position < c.position AND id NOT NULL AND is_first AND appended_ms > :kept
            GROUP BY id_hash, shard
        ) AS o
        GROUP BY id_hash HAVING unsettled > 0""",
        wait=HOLD_MS + MARGIN_MS,
        kept=kept_from_ms,
    ):
        if unsettled > waiting[id_hash]:
            evidence.findings.add("unsettled", f"an outcome for impression {quoted(id_)} has no settlement")
