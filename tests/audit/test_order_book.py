"""Parents, goals, months, several caps, floors, exclusion keys and deadlines."""

import pytest

from pipeline.audit.totals import Booked
from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.entries import Timeout
from tests.audit.case import Case
from tests.scenario import DAY, HOUR, START, impression

TWO_CAPS = FrequencyCap(1, HOUR), FrequencyCap(2, None)
APRIL = 30 * DAY


def family(level="top", **terms):
    """`a` is below `order`. That and `b` are below `top`. Only one of them has limits."""
    case = Case(None, end=None, parent="order")
    for name, parent in (("order", "top"), ("b", "top"), ("top", None)):
        case.edit(name, parent=parent, end_ms=None)
    case.edit(level, **terms)
    return case


@pytest.mark.parametrize("level", ["a", "order", "top"])
@pytest.mark.parametrize(
    ("terms", "allowed", "forbidden", "kind"),
    [
        ({"budget_micros": 20}, [0, DAY], APRIL, "overspend"),
        ({"daily_cap_micros": 10}, [0, DAY], DAY - 1, "daily_cap"),
        ({"daily_cap_micros": 10, "utc_offsets": ((0, HOUR),)}, [0, DAY - 1], DAY, "daily_cap"),
        ({"monthly_cap_micros": 10}, [0, APRIL], APRIL - 1, "monthly_cap"),
        ({"goal": 2}, [0, DAY], APRIL, "goal"),
        ({"end_ms": START + DAY}, [DAY - 1], DAY, "flight"),
        ({"dayparts": ((0, 60),)}, [HOUR - 1], HOUR, "daypart"),
        ({"status": "paused"}, [], 0, "paused"),
        ({"frequency_cap": TWO_CAPS}, [0], HOUR - 1, "frequency_cap"),
        ({"frequency_cap": TWO_CAPS}, [0, HOUR], 300 * DAY, "frequency_cap"),
    ],
)
def test_each_term_binds_at_each_level(level, terms, allowed, forbidden, kind):
    for times, kinds in [(allowed, []), ([*allowed, forbidden], [kind])]:
        case = family(level, **terms)
        for time in times:
            case.win(10, time)
        assert case.kinds() == kinds


def test_children_share_their_parents_budget():
    case = Case(parent="top")
    case.edit("b", parent="top"), case.edit("top", budget_micros=15)
    case.win(10), case.win(10, name="b", shard=1)
    totals, _, findings = case.judge()
    assert findings.kept == [("overspend", "'top' is 5 micros over its budget")]
    assert len(list(totals.overspent_in({"top": Booked(below_micros=20)}))) == 1


@pytest.mark.parametrize(("shard", "kinds"), [(0, []), (1, ["overspend"])])
def test_spend_stays_with_the_parent_that_the_shard_knew(shard, kinds):
    case = family(budget_micros=15)
    case.edit("new", budget_micros=15)
    case.win(10)
    case.edit(shards=[0], parent="new")
    case.win(10, shard=shard)
    assert case.kinds() == kinds


@pytest.mark.parametrize(("level", "kinds"), [("order", []), ("top", ["overspend"])])
def test_a_win_that_may_have_waited_through_a_move_counts_only_for_the_parents_that_stayed(level, kinds):
    case = family(level, budget_micros=5)
    case.win(10)
    case.edit(parent="top")
    case.append(Timeout(1))
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    "terms", [{"parent": "a"}, {"parent": "missing"}, {"parent": "fourth"}, {"house": True}]
)
def test_nothing_serves_below_a_broken_parent(terms):
    case = family(**terms)
    case.edit("fourth")
    case.win()
    assert case.kinds() == ["paused"]


@pytest.mark.parametrize(("result", "kinds"), [("settled", ["goal"]), ("released", []), ("expired", [])])
def test_a_goal_counts_only_the_holds_that_were_won(result, kinds):
    case = Case(goal=1, billing="outcome")
    case.bill(case.win(), 0, result=result)
    case.bill(case.win(), 1)
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    ("terms", "value", "reason", "kinds"),
    [
        ({}, 11, "allocated", []),
        ({}, 10, "allocated", ["floor"]),
        ({"goal": 5}, 0, "allocated", []),
        ({"goal": 5}, 0, "house", ["floor"]),
    ],
)
def test_only_a_goal_lets_a_bid_win_at_or_below_the_floor(terms, value, reason, kinds):
    case, asked = family(**terms), impression() | {"floor_micros": 10}
    case.admit(asked)
    case.answer(asked, value_micros=value, reason=reason)
    assert case.kinds() == kinds


@pytest.mark.parametrize("user", ["u", None])
@pytest.mark.parametrize(
    ("second", "kinds"),
    [
        ({"name": "a"}, ["exclusion"]),
        ({"name": "b", "time": HOUR - 1}, ["exclusion"]),
        ({"name": "b", "time": HOUR}, []),
        ({"name": "rival"}, []),
        ({"user": "v"}, []),
        ({"exclusion_key": "another"}, []),
    ],
)
def test_the_slots_of_a_page_go_to_different_top_level_parents(user, second, kinds):
    case, first = family(), {"user": user, "exclusion_key": "page"}
    case.edit("rival")
    case.win(**first), case.win(**first | second)
    assert case.kinds() == kinds


@pytest.mark.parametrize(
    ("answer_by", "name", "reason", "is_wrong"),
    [
        (START - 1, None, "expired", False),
        (START, "a", "allocated", False),
        (START, None, "expired", True),
        (None, None, "expired", True),
        (START - 1, "a", "allocated", True),
        (START - 1, "a", "expired", True),
    ],
)
def test_an_impression_expires_if_and_only_if_it_was_admitted_late(answer_by, name, reason, is_wrong):
    case, asked = Case(), impression() | {"answer_by": answer_by}
    case.admit(asked)
    case.answer(asked, name=name, reason=reason)
    assert case.kinds() == ["expired"] * is_wrong
