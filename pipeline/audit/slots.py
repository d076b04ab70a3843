"""Checks the terms that an impression itself sets: its floor, its exclusion key and its deadline.

They are read from the shards' logs, since a prefix in format 1 ignores them. A score's prices are not
known here, but they only lower it. So a win is surely wrong only if its whole value is not above the floor,
and no goal can have added to it.
"""

from pipeline.audit.evidence import Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.lineages import Family
from pipeline.audit.tracing import Traced
from pipeline.engine.bounds import EXCLUSION_MS


def check_floor(evidence: Evidence, win: Traced, family: Family) -> None:
    if not win.floor_micros or win.value_micros > win.floor_micros:
        return
    if win.reason == "house" or not family.may_have_goal:
        evidence.findings.add(
            "floor",
            f"impression {quoted(win.id)} went to {win.campaign!r} for {win.value_micros:,} micros, "
            f"and its floor was {win.floor_micros:,}",
        )


def check_exclusions(evidence: Evidence) -> None:
    for id_, earlier_id, top in evidence.query(
        """SELECT id, earlier_id, top FROM (
            SELECT id, top, lag(id) OVER page AS earlier_id, time_ms - lag(time_ms) OVER page AS apart_ms
            FROM slots WINDOW page AS (PARTITION BY top, user, exclusion_hash ORDER BY time_ms)
        ) WHERE apart_ms < ?""",
        EXCLUSION_MS,
    ):
        both = f"impressions {quoted(earlier_id)} and {quoted(id_)}"
        evidence.findings.add(
            "exclusion", f"{both} share an exclusion key, and both went to or below {top!r}"
        )


def check_deadlines(evidence: Evidence) -> None:
    faults = {
        "was answered `expired`, and has a winner or a cost": (
            "reason = 'expired' AND (campaign NOT NULL OR cost_micros)"
        ),
        "was answered `expired`, though it was admitted in time": (
            "reason = 'expired' AND shard NOT NULL AND NOT may_be_overdue"
        ),
        "was admitted after its `answer_by`, and was not answered `expired`": (
            "reason != 'expired' AND shard NOT NULL AND is_overdue"
        ),
    }
    for fault, condition in faults.items():
        for (id_,) in evidence.query(f"SELECT id FROM traced WHERE {condition}"):
            evidence.findings.add("expired", f"impression {quoted(id_)} {fault}")
