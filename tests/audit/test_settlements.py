"""Settlements, against each other, the allocations, the outcomes and the ledger."""

import pytest

from pipeline.audit.evidence import MARGIN_MS, Record
from pipeline.audit.totals import Booked
from pipeline.engine.entries import Referral
from pipeline.formats.json.outcomes import decode_outcomes
from tests.audit.case import Case
from tests.scenario import DAY, HOUR, START, decoded, impression


@pytest.mark.parametrize("billing", ["outcome", "click"])
@pytest.mark.parametrize(
    ("second", "kinds"),
    [
        ({"billed": 5, "number": 0}, []),
        ({"billed": 4, "number": 0}, ["contradiction"]),
        ({"result": "repeated", "campaign": None}, []),
        ({"billed": 5}, ["settlement"]),
        ({"result": "repeated", "campaign": None, "number": 2}, ["unsettled"]),
    ],
)
def test_a_second_settlement(billing, second, kinds):
    case = Case(billing=billing)
    asked = case.win(5)
    case.bill(asked, 5)
    case.record(asked, **second)
    assert case.kinds(**case.settled_by()) == kinds


@pytest.mark.parametrize(
    ("billing", "stated", "record", "fault"),
    [
        ("click", 50, {"billed": 50}, None),
        ("outcome", 50, {"billed": 50}, "held 5"),
        ("outcome", 5, {"billed": 5, "held_micros": 4}, "more than its hold"),
        ("click", 49, {"billed": 50}, "no outcome asks for"),
        ("click", 50, {"billed": 50, "result": "late"}, "result rules out"),
        ("click", 50, {"billed": 40, "cost_micros": 50}, "do not add up"),
        ("click", 50, {"billed": 50, "day": "2026-03-03"}, "not its own"),
        ("click", 50, {"billed": 50, "campaign": "b"}, "lost it"),
    ],
)
def test_one_settlement(billing, stated, record, fault):
    case = Case(billing=billing)
    asked = case.win(5)
    case.settle(asked, cost_micros=stated)
    case.record(asked, **record)
    findings = case.judge(**case.settled_by()).findings.kept
    assert [(kind, fault in detail) for kind, detail in findings] == [("settlement", True)] * bool(fault)


@pytest.mark.parametrize(("estimate", "clicks", "kinds"), [(90, [60, 40], []), (1, [60, 41], ["overspend"])])
def test_a_budget_counts_clicks_and_not_their_estimates(estimate, clicks, kinds):
    case = Case(billing="click")
    for cost in clicks:
        case.bill(case.win(estimate), cost)
    assert case.kinds() == kinds


@pytest.mark.parametrize(("before", "after", "kinds"), [(100, 10, ["overspend"]), (10, 100, [])])
def test_a_click_meets_the_limits_of_its_own_time_and_the_parent_of_its_win(before, after, kinds):
    case = Case(None, billing="click", parent="p")
    case.edit("p", budget_micros=before)
    asked = case.win()
    case.edit(parent=None), case.edit("p", budget_micros=after)
    case.bill(asked, 50)
    assert case.kinds() == kinds


@pytest.mark.parametrize(("has_expired", "kinds"), [(False, ["overspend"]), (True, [])])
def test_a_hold_that_expired_too_soon_may_be_billed_from_a_later_raise(has_expired, kinds):
    case = Case(billing="outcome")
    asked = case.win(60)
    if has_expired:
        case.record(asked, result="expired")
    case.bill(case.win(60), 60)
    case.edit(budget_micros=120)
    case.bill(asked, 60)
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    ("time", "is_recorded", "kinds"), [(6 * HOUR, False, []), (DAY, False, ["unsettled"]), (DAY, True, [])]
)
def test_a_hold_that_is_overdue_needs_a_settlement(time, is_recorded, kinds):
    case = Case(billing="outcome", hold_ms=6 * HOUR)
    asked = case.win()
    if is_recorded:
        case.record(asked, result="expired")
    assert case.kinds(**case.settled_by(time)) == kinds


@pytest.mark.parametrize("excuse", [None, "early", "waiting", "referred", "unmatched", "removed"])
def test_an_outcome_needs_a_settlement(excuse):
    case, asked = Case(), impression()
    case.settle(asked)
    outcomes = decoded(decode_outcomes, [{**asked, "won": True}])
    if excuse == "referred":
        case.append(Referral(sender=0, receiver=1, sequence=1, wins=[], outcomes=outcomes.tolist()), shard=1)
    elif excuse == "unmatched":
        case.record(asked, result="unmatched", campaign=None)
    elif excuse == "removed":
        case.auditor.evidence.note_settlements_removed(START)
    waiting = outcomes["id_hash"].tolist() if excuse == "waiting" else []
    progress = case.settled_by(0 if excuse == "early" else DAY, waiting)
    assert case.kinds(**progress) == ([] if excuse else ["unsettled"])


@pytest.mark.parametrize(("last", "kinds"), [(8, []), (9, ["unsettled"])])
def test_numbers_may_be_missing_only_where_retention_has_been(last, kinds):
    case, stray = Case(), {"result": "unmatched", "campaign": None}
    case.auditor.evidence.note_settlements_removed(START)
    case.record(impression(), number=3, **stray)
    case.now_ms += MARGIN_MS + 1
    case.record(impression(), number=7, **stray), case.record(impression(), number=last, **stray)
    assert case.kinds(**case.settled_by()) == kinds


@pytest.mark.parametrize(("spend", "differences"), [(46, 1), (47, 0), (48, 1)])
def test_the_ledger_equals_the_settlements_and_what_was_charged_at_once(spend, differences):
    case, ledger = Case(), {"a": Booked(spend, 0, 2)}
    case.win(7)
    case.edit(billing="click")
    case.bill(case.win(1), 40)
    totals = case.judge(**case.settled_by()).totals
    assert len([*totals.unanswered_in(ledger), *totals.overbilled_in(ledger)]) == differences


@pytest.mark.parametrize("value", [None, b"\xff", b"[]", b'{"id":"i"}'])
def test_a_record_that_is_no_settlement_is_a_finding(value):
    case = Case()
    case.auditor.evidence.add_settlement(Record(b"i", value))
    assert case.kinds() == ["malformed"]
