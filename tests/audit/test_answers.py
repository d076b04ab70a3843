"""One answer for each input, and totals that agree with the ledger."""

import pytest

from pipeline.audit.evidence import MARGIN_MS, Record
from pipeline.audit.findings import MOST_OF_A_KIND
from pipeline.audit.totals import Booked
from tests.audit.case import SOURCE, Case
from tests.scenario import DAY, START, impression


def test_repeats_after_a_fault_count_once():
    case, asked = Case(), impression()
    entry = case.admit(asked)
    case.answer(asked, 60)
    case.edit(status="paused")
    case.append(entry)
    case.answer(asked, 60)
    totals, _, findings = case.judge()
    assert (totals.answers, totals.repeats, totals.cost_micros, findings.kept) == (1, 1, {"a": 60}, [])


def test_a_second_answer_is_a_contradiction():
    case = Case()
    case.answer(case.win(1), 2)
    assert case.kinds() == ["contradiction"]


@pytest.mark.parametrize(("gap", "kinds"), [(2 * DAY - 1, ["contradiction"]), (2 * DAY, [])])
@pytest.mark.parametrize("cost", [10, 11])
def test_an_id_may_be_accepted_again_only_once_it_can_be_forgotten(gap, kinds, cost):
    case = Case()
    asked = case.win(10)
    case.win(0, time=gap)
    case.admit(asked)
    case.answer(asked, cost)
    totals, _, findings = case.judge()
    assert [finding.kind for finding in findings.kept] == kinds
    assert list(totals.unanswered_in({"a": Booked(10 + cost, 0, 3)})) == []


@pytest.mark.parametrize(("gap", "kinds"), [(2 * DAY - 1, ["contradiction"]), (2 * DAY, [])])
def test_with_the_log_gone_a_second_answer_is_excused_if_the_id_can_have_been_forgotten(gap, kinds):
    case, asked = Case(), impression()
    case.auditor.logs[0].note_removal(START)
    case.answer(asked, 1)
    case.answer(impression(START + gap))
    case.answer(asked, 2)
    assert case.kinds() == kinds


@pytest.mark.parametrize("is_rejected", [False, True])
def test_an_impression_that_is_sent_twice_needs_a_reject(is_rejected):
    case = Case()
    case.admit(case.win())
    if is_rejected:
        case.reject(offset=1)
    assert case.kinds() == ([] if is_rejected else ["unanswered"])


@pytest.mark.parametrize(
    ("step", "progress", "is_finding"),
    [
        ("publish", {}, True),
        ("publish", {"committed": {}}, False),
        ("admit", {}, True),
        ("admit", {"checkpointed": {0: 1}}, False),
        ("admit", {"waiting": [(SOURCE, 0, 0)]}, False),
    ],
)
def test_an_input_with_no_answer_is_a_finding_once_the_workers_have_passed_it(step, progress, is_finding):
    case = Case()
    getattr(case, step)(impression())
    findings = case.judge(**progress).findings
    assert findings.counts["unanswered"] == is_finding
    assert [note.startswith("1 input(s) have no answer yet") for note in findings.notes] == [True] * (
        not is_finding
    )


def test_only_inputs_newer_than_what_retention_removed_must_have_an_answer():
    case = Case()
    case.auditor.evidence.note_removal(START)
    case.publish(impression())
    case.admit(impression())
    case.now_ms += MARGIN_MS + 1
    case.admit(impression(id="logged"))
    case.publish(impression(id="unlogged"))
    findings = case.judge().findings
    assert sorted(detail.split("'")[1] for _, detail in findings.kept) == ["logged", "unlogged"]
    assert findings.notes[0].startswith("2 input(s) have no answer left")


@pytest.mark.parametrize(
    "value",
    [None, b"\xff", b"[]", b'{"id":"other","time":1,"campaign":null,"cost_micros":0}']
    + [b'{"id":"i","time":1,"campaign":"a","cost_micros":%s}' % cost for cost in (b"-1", b'"1"', b"9" * 30)],
)
def test_a_record_that_is_no_allocation_is_a_finding(value):
    case = Case()
    case.auditor.evidence.add_allocation(Record(b"i", value))
    assert case.kinds() == ["malformed"]


def test_a_flood_of_findings_is_counted_and_hides_no_other_kind():
    case = Case()
    case.admit(*(impression() for _ in range(MOST_OF_A_KIND + 5)))
    case.win(101)
    findings = case.judge().findings
    assert findings.counts == {"unanswered": MOST_OF_A_KIND + 5, "overspend": 1}
    assert (len(findings.kept), findings.kept[-1].kind) == (MOST_OF_A_KIND + 1, "overspend")


@pytest.mark.parametrize(("spend", "differences"), [(39, 1), (40, 0), (41, 1), (101, 2)])
def test_the_ledger_must_equal_the_allocations(spend, differences):
    case, ledger = Case(), {"a": Booked(spend, 0, 1)}
    case.win(40)
    totals = case.judge().totals
    found = [*totals.unanswered_in(ledger), *totals.unbooked_in(ledger), *totals.overspent_in(ledger)]
    assert len(found) == differences


@pytest.mark.parametrize(("is_log_whole", "kinds"), [(True, ["unanswered"]), (False, [])])
def test_framed_inputs_are_checked_as_far_as_the_logs_show_them(is_log_whole, kinds):
    case = Case()
    if not is_log_whole:
        case.auditor.logs[1].note_removal(START)
    case.win()
    case.reject(1)
    case.offset = 3  # The third has been passed over.
    case.auditor.evidence.add_framed(SOURCE, range(3))
    findings = case.judge().findings
    assert [finding.kind for finding in findings.kept] == kinds
    assert findings.notes[0].startswith("3 input(s) are in Schema Registry's framing")
    assert ("2 of them are not in what is left" in findings.notes[0]) != is_log_whole
