"""Checks each win by itself, and lists what it counts toward at each level, for the checks of limits."""

from collections.abc import Sequence
from datetime import timedelta

from pipeline.audit.bills import Bill, Bills
from pipeline.audit.evidence import FIRST_DAY, Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.lineages import Payer, Versions
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.slots import check_floor
from pipeline.audit.tracing import Traced, traced_wins

# `first` and `last` are the window of the payer's versions.
_TABLES = (
    # A win that counts toward frequency caps.
    "exposures (payer, user, time_ms, first, last, counted_for_ms)",
    # What a win took of a limit, in micros or in impressions, lies between `least` and `most`.
    # `day` and `month` are null unless it surely counts toward one.
    "charges (payer, unit, first, last, day, month, least, most)",
    # A win that has an exclusion key.
    "slots (top, user, exclusion_hash, time_ms, id)",
)


def list_wins(evidence: Evidence, logs: Sequence[ShardLog], versions: Versions, bills: Bills) -> None:
    """Make the tables `exposures`, `charges` and `slots`."""
    for table in _TABLES:
        evidence.query(f"CREATE TABLE {table}")
    for win, span in traced_wins(evidence, logs):
        window = versions.window(win.campaign, span)
        if window is None:
            _add_hurdle(evidence, win, "flight", "which did not exist then")
            continue
        family, bill = versions.family(win.campaign, window, span, win.time_ms), bills.of(win, window, span)
        if family.hurdle:
            _add_hurdle(evidence, win, *family.hurdle)
        if span.log is not None:
            check_floor(evidence, win, family)
            if win.exclusion_hash and family.top is not None:
                evidence.insert("slots", [(family.top, win.user, win.exclusion_hash, win.time_ms, win.id)])
        if window.may_be_house:
            bill = bill._replace(goal_span=None)
        for payer in family.payers:
            if counted_for_ms := payer.window.counted_for_ms:
                terms = payer.window.first, payer.window.last, counted_for_ms
                evidence.insert("exposures", [(payer.name, win.user, win.time_ms, *terms)])
            _add_charges(evidence, versions, win, payer, bill)
    evidence.query("CREATE INDEX exposures_by_user ON exposures (payer, user, time_ms)")
    evidence.query("CREATE INDEX charges_by_payer ON charges (payer, unit)")


def _add_hurdle(evidence: Evidence, win: Traced, kind: str, why: str) -> None:
    evidence.findings.add(kind, f"impression {quoted(win.id)} went to {win.campaign!r}, {why}")


def _add_charges(evidence: Evidence, versions: Versions, win: Traced, payer: Payer, bill: Bill) -> None:
    is_winner = payer.name == win.campaign
    may_have_goal = versions.histories[payer.name].whole.may_have_goal
    if may_have_goal and bill.goal_span and (window := versions.window(payer.name, bill.goal_span)):
        evidence.insert("charges", [(payer.name, "impressions", window.first, window.last, None, None, 1, 1)])
    # An estimate of a click commits nothing, so it shows nothing about the limits of its time.
    most_micros = (
        bill.most_micros if is_winner and "click" not in payer.window.billings else bill.least_micros
    )
    if not (most_micros and (window := versions.window(payer.name, bill.money_span))):
        return
    # Format 1 has no months and room for few days, and may not book a win to its day if there is no cap.
    is_new = not is_winner or (win.format or 1) > 1
    day = next(iter(payer.days)) if len(payer.days) == 1 else None
    month = None
    if day is not None and (is_new or payer.window.has_monthly_cap):
        month = day - (FIRST_DAY + timedelta(day)).day + 1  # A month is known by its first day.
    periods = day if is_new or payer.window.has_daily_cap else None, month
    charge = payer.name, "micros", window.first, window.last, *periods, bill.least_micros, most_micros
    evidence.insert("charges", [charge])
