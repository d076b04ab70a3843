"""Each allocation is held to the version of its campaign that it was decided under."""

import pytest

from pipeline.audit.evidence import MARGIN_MS
from pipeline.engine.bounds import MAX_WAITING_IMPRESSIONS
from pipeline.engine.campaign import FrequencyCap, campaign_key
from pipeline.engine.entries import Balance, Purpose, Timeout, Transfer
from tests.audit.case import Case
from tests.scenario import DAY, HOUR, MINUTE, START, impression

HOURLY = FrequencyCap(1, HOUR)
AN_HOUR_EAST = ((0, HOUR),)
MONDAY_NINE_TO_TEN = ((9 * 60, 10 * 60),)


@pytest.mark.parametrize(
    ("terms", "wins", "kinds"),
    [
        ({}, [(60, 0), (40, DAY)], []),
        ({}, [(60, 0), (41, DAY)], ["overspend"]),
        ({}, [(1, -1)], ["flight"]),
        ({}, [(1, 30 * DAY)], ["flight"]),
        ({"status": "paused"}, [(1, 0)], ["paused"]),
        ({"dayparts": MONDAY_NINE_TO_TEN}, [(1, 9 * HOUR), (1, 7 * DAY + 10 * HOUR - 1)], []),
        ({"dayparts": MONDAY_NINE_TO_TEN}, [(1, 10 * HOUR), (1, DAY + 9 * HOUR)], ["daypart"] * 2),
        ({"dayparts": MONDAY_NINE_TO_TEN, "utc_offsets": AN_HOUR_EAST}, [(1, 8 * HOUR)], []),
        ({"daily_cap_micros": 60}, [(60, 0), (1, DAY - 1)], ["daily_cap"]),
        ({"daily_cap_micros": 60, "utc_offsets": AN_HOUR_EAST}, [(60, 0), (1, DAY - 1)], []),
        ({"frequency_cap": HOURLY}, [(1, HOUR), (1, 0)], []),
        ({"frequency_cap": HOURLY}, [(1, HOUR - 1), (1, 0)], ["frequency_cap"]),
        ({"frequency_cap": HOURLY}, [(1, 0, None)], ["frequency_cap"]),
    ],
)
def test_one_version(terms, wins, kinds):
    case = Case(**terms)
    for win in wins:
        case.win(*win)
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    ("strict", "kind"),
    [
        ({"budget_micros": 30}, "overspend"),
        ({"daily_cap_micros": 30}, "daily_cap"),
        ({"status": "paused"}, "paused"),
        ({"start_ms": START + 1}, "flight"),
        ({"dayparts": MONDAY_NINE_TO_TEN}, "daypart"),
        ({"frequency_cap": FrequencyCap(2, HOUR)}, "frequency_cap"),
    ],
)
@pytest.mark.parametrize("served_meanwhile", [False, True])
def test_a_strict_version_between_two_loose_ones_binds_only_its_own_wins(strict, kind, served_meanwhile):
    case = Case(daily_cap_micros=100, frequency_cap=FrequencyCap(5, HOUR))
    loose = {name: getattr(case.campaigns["a"], name) for name in strict}
    case.win(20), case.win(20)
    case.edit(**strict)
    if served_meanwhile:
        case.win(1)
    case.edit(**loose)
    case.win(20)
    assert case.kinds() == [kind] * served_meanwhile


def test_a_shard_that_has_not_had_an_edit_goes_by_the_old_version():
    case = Case()
    case.edit(shards=[1], status="paused")
    case.win(shard=0)
    assert case.kinds() == []


def test_an_old_edit_that_comes_again_does_not_count():
    case = Case()
    old = case.edit()
    case.edit(status="paused")
    case.append(old)
    case.win()
    assert case.kinds() == ["paused"]


@pytest.mark.parametrize(("free", "given", "kinds"), [(-1, 0, ["overspend"]), (-1, 200, []), (0, 0, [])])
def test_a_raise_may_reach_a_shard_as_money_or_as_solvency_before_it_does_as_an_edit(free, given, kinds):
    case = Case()
    case.edit(shards=[1], budget_micros=1000)
    case.append(
        Transfer(1, 0, 1, Purpose.NOTE, 0, START, [Balance(campaign_key("a"), 0, 0, 2, 0, free, given, 0)])
    )
    case.win(250)
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    ("rounds_before", "answers_before", "rounds_after", "kinds"),
    [
        (0, 0, 0, ["overspend"]),
        (0, 0, 1, []),
        (7, MAX_WAITING_IMPRESSIONS - 1, 1, []),
        (8, 0, 1, ["overspend"]),
        (0, MAX_WAITING_IMPRESSIONS, 1, ["overspend"]),
    ],
)
def test_a_later_raise_excuses_only_a_win_that_can_have_waited_for_it(
    rounds_before, answers_before, rounds_after, kinds
):
    case = Case()
    case.win(150)
    others = [impression() for _ in range(answers_before)]
    case.admit(*others)
    for other in others:
        case.answer(other, name=None)
    for number in range(rounds_before):
        case.append(Timeout(1 + number))
    case.edit(budget_micros=1000)
    for number in range(rounds_after):
        case.append(Timeout(1 + rounds_before + number))
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    ("old", "kinds"), [(None, []), (FrequencyCap(9, MINUTE), []), (FrequencyCap(9, DAY), ["frequency_cap"])]
)
def test_a_new_frequency_cap_counts_only_wins_that_were_remembered(old, kinds):
    case = Case(frequency_cap=old)
    case.win()
    case.edit(frequency_cap=HOURLY)
    case.win(time=30 * MINUTE)
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    ("today", "tomorrow", "spend", "kinds"),
    [
        ([{}], [], 80, ["daily_cap"]),
        ([{}], [{}], 120, ["daily_cap"]),
        ([{}], [{"cost_micros": 5}], 85, ["daily_cap"]),
        ([{}], [{"won": False}, {}], 80, ["daily_cap"]),
        ([{}], [{"time": START + DAY + 30 * MINUTE}], 80, ["daily_cap"]),
        ([{}], [{}], 80, []),  # One of today's holds may have expired.
        ([{"cost_micros": 20}], [{}], 100, []),
        ([], [{}], 80, []),
    ],
)
def test_under_outcome_billing_a_daily_cap_counts_what_was_surely_billed(today, tomorrow, spend, kinds):
    case = Case(1000, daily_cap_micros=60, billing="outcome")
    for time, outcomes in [(0, [{}]), (0, today), (DAY, tomorrow)]:
        asked = case.win(40, time)
        for outcome in outcomes:
            case.settle(asked, **outcome)
    assert case.kinds(spend_micros={"a": spend}) == kinds


@pytest.mark.parametrize(("delay", "kinds"), [(0, []), (MARGIN_MS + 1, ["paused"])])
def test_the_first_impressions_left_in_a_log_may_repeat_removed_ones(delay, kinds):
    case = Case()
    case.auditor.logs[0].note_removal(START)
    case.edit(status="paused")
    case.win()
    case.now_ms += delay
    case.win()
    findings = case.judge().findings
    assert [finding.kind for finding in findings.kept] == kinds
    assert "loosest" in findings.notes[0]


def test_foreign_records_in_the_log_are_skipped():
    case = Case(status="paused")
    for value in (b"", b"hello", b"\x01\x01junk", b"\x01\x83junk", b"\x01\x63"):
        case.append(value)
    case.win()
    findings = case.judge().findings
    assert findings.counts == {"paused": 1}
    assert findings.notes[0].startswith("5 record(s)")
