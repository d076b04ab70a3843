"""Checks the settlements as a whole: each is sound and final, none is missing, and each has its win.

A shard numbers its settlements, and its checkpoint says how many it has made. Those are `due`: they were
published before the checkpoint, as were the answers that they refer to.
"""

from collections import Counter
from collections.abc import Sequence

from pipeline.audit.answers import Progress
from pipeline.audit.evidence import MARGIN_MS, NEVER, Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.shard_log import ShardLog
from pipeline.engine.bounds import HOLD_MS

BILLING_RESULTS = ("settled", "above_hold", "over_limit")


def check_settlements(evidence: Evidence, logs: Sequence[ShardLog], progress: Progress) -> Counter[str]:
    """Return what the due settlements bill to each campaign, in micros."""
    _drop_contradictions(evidence)
    evidence.query("CREATE INDEX settlements_by_id ON settlements (id, campaign)")
    evidence.query("CREATE INDEX outcomes_by_id ON outcomes (shard, id_hash, position)")
    evidence.query("CREATE INDEX outcomes_referred ON outcomes (referrer, id_hash) WHERE referrer NOT NULL")
    _check_amounts(evidence)
    billed_micros: Counter[str] = Counter()
    for shard, settling in progress.settling.items():
        _check_numbers(evidence, shard, settling.count)
        _check_outcomes(evidence, logs, shard, progress)
        if evidence.answers_kept_from_ms is None:
            _check_wins(evidence, shard, settling.count)
        due = (
            "SELECT campaign, billed_micros FROM settlements WHERE shard = ? AND number < ? AND billed_micros"
        )
        for name, micros in evidence.query(due, shard, settling.count):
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


def _check_numbers(evidence: Evidence, shard: int, count: int) -> None:
    first = 0
    if (kept_from_ms := evidence.settlements_kept_from_ms) is not None:
        kept = "SELECT ifnull(min(number), ?) FROM settlements WHERE shard = ? AND published_ms > ?"
        (first,) = evidence.query(kept, count, shard, kept_from_ms).fetchone()
    due = "SELECT count(*) FROM settlements WHERE shard = ? AND number >= ? AND number < ?"
    if (missing := count - first - evidence.query(due, shard, first, count).fetchone()[0]) > 0:
        evidence.findings.add("unsettled", f"{missing:,} settlement(s) that shard {shard} made are missing")


def _check_wins(evidence: Evidence, shard: int, count: int) -> None:
    for id_, name in evidence.query(
        """SELECT id, campaign FROM settlements s
        WHERE shard = ? AND number < ? AND id NOT NULL AND campaign NOT NULL
            AND NOT EXISTS (SELECT 1 FROM answers WHERE id = s.id AND campaign = s.campaign)""",
        shard,
        count,
    ):
        evidence.findings.add(
            "settlement", f"impression {quoted(id_)} was settled for {name!r}, which lost it"
        )


def _check_outcomes(evidence: Evidence, logs: Sequence[ShardLog], shard: int, progress: Progress) -> None:
    """Each outcome that the shard has taken has a settlement, or was referred, or is still waiting."""
    starts_ms = [log.kept_from_ms + MARGIN_MS for log in logs if log.kept_from_ms is not None]
    kept_from_ms = min(max([evidence.settlements_kept_from_ms or -1, *starts_ms]), NEVER)
    settling = progress.settling[shard]
    waiting = Counter(settling.waiting_clicks)
    for id_hash, id_, latest_ms, unsettled in evidence.query(
        """SELECT id_hash, id, latest_ms, taken - (
            SELECT count(*) FROM settlements INDEXED BY settlements_by_id
            WHERE id = o.id AND shard = :shard AND result != 'expired'
        ) - (SELECT count(*) FROM outcomes WHERE referrer = :shard AND id_hash = o.id_hash) AS unsettled
        FROM (
            SELECT id_hash, id, max(max(time_ms, latest_ms)) AS latest_ms, count(*) AS taken FROM outcomes
            WHERE shard = :shard AND position < :position AND id NOT NULL AND is_first AND appended_ms > :kept
            GROUP BY id_hash
        ) AS o
        WHERE unsettled > 0""",
        shard=shard,
        position=progress.checkpointed.get(shard, 0),
        kept=kept_from_ms,
    ):
        # One outcome for each id may be waiting for its impression.
        may_be_early = settling.sure_ms <= latest_ms + HOLD_MS + MARGIN_MS
        if unsettled > waiting[id_hash] + may_be_early:
            evidence.findings.add("unsettled", f"an outcome for impression {quoted(id_)} has no settlement")
