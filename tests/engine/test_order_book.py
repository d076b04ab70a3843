"""Parents, goals, months, several caps, floors, exclusion keys and ties, on the shards alone."""

from collections import Counter
from datetime import date
from random import Random

import pytest
from msgspec.structs import replace

from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.format1 import can_store
from pipeline.engine.rules import Rule
from pipeline.engine.timetable import first_day_of, month_of
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, at, campaign, impression, traffic

SHARDS = pytest.mark.parametrize("shards", [1, 8])


def test_months_agree_with_the_calendar():
    for day in range(1000, 84_000, 7):
        when = date.fromordinal(day + date(1970, 1, 1).toordinal())
        assert month_of(day) == 12 * when.year + when.month - 1
        assert first_day_of(month_of(day)) == day - when.day + 1


@SHARDS
def test_a_budget_binds_three_levels_together(shards):
    scenario = Scenario(
        campaign("advertiser", 100),
        campaign("order", 70, parent="advertiser"),
        campaign("a", 50, parent="order"),
        campaign("b", None, parent="order"),
        campaign("c", None, parent="advertiser"),
        shards=shards,
    )
    answers = scenario.send(traffic(START, 200, a=(3, 1), b=(2, 1), c=1))
    assert Counter(each["campaign"] for each in answers) == {"a": 50, "b": 20, "c": 30, None: 100}
    assert {each["reason"] for each in answers} == {"allocated", "budget"}
    assert (scenario.total("spend_micros"), scenario.total("below_spend_micros")) == (100, 170)


@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        ({"status": "paused"}, "paused"),
        ({"start": START + DAY}, "flight"),
        ({"dayparts": ((600, 660),), "timezone": "Asia/Tokyo", "utc_offsets": ((0, 9 * HOUR),)}, "daypart"),
        ({"daily_cap_micros": 0}, "daily_cap"),
    ],
)
def test_a_parent_that_cannot_serve_stops_those_below_it_until_it_is_edited(terms, reason):
    scenario = Scenario(campaign("p", **terms), campaign("a", parent="p"))
    assert scenario.reasons([impression(a=1)]) == [reason]
    scenario.edit(campaign("p"))
    assert scenario.winners([impression(a=1)]) == ["a"]


def test_a_campaign_waits_for_its_parent_and_a_cycle_serves_nothing():
    scenario = Scenario(campaign("a", parent="p"))
    assert scenario.reasons([impression(a=1)]) == ["paused"]
    scenario.edit(campaign("p"))
    assert scenario.winners([impression(a=1)]) == ["a"]
    scenario.edit(campaign("p", parent="a"))
    assert scenario.reasons([impression(a=1, p=1)]) == ["paused"]


def test_a_parents_day_is_its_own():
    tokyo = {"timezone": "Asia/Tokyo", "utc_offsets": ((0, 9 * HOUR),)}
    scenario = Scenario(campaign("p", daily_cap_micros=2, **tokyo), campaign("a", parent="p"))
    won = [each["time"] for each in scenario.send(traffic(START, 24, HOUR, a=1)) if each["campaign"]]
    assert won == [START + hour * HOUR for hour in (0, 1, 15, 16)]


def test_spend_and_holds_stay_with_the_parent_that_they_were_won_under():
    child = campaign("a", parent="old", billing="outcome")
    scenario = Scenario(campaign("old", 10), campaign("new", 10), child, campaign("b", parent="old"))
    scenario.send([impression(id="x", a=10)])
    scenario.edit(replace(child, parent="new"))
    scenario.settle({"id": "x", "won": True, "cost_micros": 6})
    assert scenario.winners([impression(a=10), impression(b=5), impression(b=4)]) == ["a", None, "b"]


@SHARDS
def test_caps_stack_and_a_parent_shares_them(shards):
    caps = FrequencyCap(1, HOUR), FrequencyCap(2, DAY)
    scenario = Scenario(
        campaign("p", frequency_cap=FrequencyCap(7, None)),
        campaign("a", parent="p", frequency_cap=caps),
        campaign("b", parent="p"),
        shards=shards,
    )
    visits = [impression(START + n * 20 * MINUTE, "u", a=1) for n in range(100)]
    assert [n for n, winner in enumerate(scenario.winners(visits)) if winner] == [0, 3, 72, 75]
    later = [impression(START + day * DAY, "u", b=1) for day in range(2, 29)]
    assert scenario.winners(later) == ["b"] * 3 + [None] * 24


@SHARDS
def test_a_monthly_cap_renews_for_ever_in_local_months(shards):
    terms = {"monthly_cap_micros": 5, "timezone": "Etc/GMT+8", "utc_offsets": ((0, -8 * HOUR),)}
    scenario = Scenario(campaign("a", None, end=None, **terms), shards=shards)
    answers = [
        each
        for day in range(0, 400, 10)
        for each in scenario.send(traffic(START + day * DAY, 40, 6 * HOUR, a=1))
    ]
    months = Counter(month_of((each["time"] - 8 * HOUR) // DAY) for each in answers if each["campaign"])
    assert list(months.values()) == [5] * 14
    assert {each["reason"] for each in answers} == {"allocated", "monthly_cap"}


def test_an_open_end_does_not_make_a_distant_date_believable():
    scenario = Scenario(campaign("a", None, end=None))
    scenario.send(traffic(START, a=1))
    assert scenario.send([impression(at("2099-01-01T00:00Z"), a=1)]) == [None]


def test_a_monthly_cap_that_is_added_after_an_upgrade_counts_what_came_before():
    scenario = Scenario(campaign("a"), format=1)
    scenario.send(traffic(START, 30, a=1))
    scenario.upgrade()
    scenario.edit(campaign("a", monthly_cap_micros=40, goal=45, pacing="asap"))
    assert scenario.winners(traffic(START + HOUR, 30, a=1)).count("a") == 10


@pytest.mark.parametrize(
    "terms",
    [
        *({"parent": "p"}, {"goal": 1}, {"monthly_cap_micros": 1}, {"hold_ms": HOUR}, {"end_ms": None}),
        *({"budget_micros": None}, {"pacing": "front"}, {"billing": "click"}, {"priority": 1}),
        *({"frequency_cap": FrequencyCap(1, None)}, {"frequency_cap": (FrequencyCap(1, 1),) * 2}),
    ],
)
def test_format_1_cannot_store_the_new_terms(terms):
    old = campaign("a", frequency_cap=FrequencyCap(1, HOUR), billing="outcome")
    assert can_store(old) and not can_store(replace(old, **terms))


@SHARDS
@pytest.mark.parametrize("rule", [Rule.GREEDY, Rule.ROLLING])
def test_with_no_plan_a_goal_is_met_in_step_and_where_it_costs_least(shards, rule):
    rng, flight = Random(3), {"end": START + DAY}
    values = [rng.randint(1000, 9000) for _ in range(8000)]
    deal, rival = campaign("deal", None, goal=1600, **flight), campaign("open", pacing="asap", **flight)
    scenario = Scenario(deal, rival, shards=shards, rule=rule)
    stream = [
        impression(START + n * DAY // 8000, f"u{n}", deal=0, open=value) for n, value in enumerate(values)
    ]
    winners = [
        winner for start in range(0, 8000, 50) for winner in scenario.winners(stream[start : start + 50])
    ]
    assert winners.count("deal") == 1600 and 700 <= winners[:4000].count("deal") <= 900
    assert scenario.total("value") >= (0.97 if shards == 1 else 0.92) * sum(sorted(values)[1600:])


def test_the_more_urgent_goal_is_met_first():
    flight = {"end": START + 6000 * SECOND}
    goals = [campaign(name, None, goal=4000, priority=rank, **flight) for name, rank in (("a", 3), ("b", 4))]
    winners = Scenario(*goals).winners(traffic(START, 6000, a=1, b=10**9))
    assert winners.count("a") >= 3990 and winners.count(None) <= 10


def test_a_goal_counts_only_the_impressions_that_were_won():
    scenario = Scenario(campaign("a", goal=2, pacing="asap", billing="outcome"), shards=2)
    assert scenario.reasons([impression(id=id, a=0) for id in "xyz"]).count("goal") == 1
    held = next(id for id in "xyz" if scenario.answers[id]["campaign"])
    scenario.settle({"id": held, "won": False})
    assert scenario.winners(traffic(START, 10, a=0)).count("a") == 1


def test_front_loading_spends_five_eighths_by_half_time():
    scenario = Scenario(campaign("a", 400_000, end=START + DAY, pacing="front"), rule=Rule.ROLLING)
    winners = scenario.winners(traffic(START, 4320, 20 * SECOND, a=200))
    assert 0.6 <= winners[:2160].count("a") / 2000 <= 0.66 and winners.count("a") >= 1990


@pytest.mark.parametrize(("rule", "least"), [(Rule.ROLLING, 270), (Rule.GREEDY, 0)])
def test_equal_campaigns_share_under_rolling_and_greedy_keeps_its_order(rule, least):
    scenario = Scenario(*(campaign(name, pacing="asap") for name in "abc"), rule=rule)
    winners = scenario.winners(traffic(START, 900, a=5, b=5, c=5))
    assert least <= min(map(winners.count, "abc")) and (least or winners.count("a") == 900)


def slots(user, key="page", count=3, time=START, **fields):
    bids = {"a": 30, "b": 20, "c": 10}
    return [{**impression(time, user, **bids), "exclusion_key": key, **fields} for _ in range(count)]


@SHARDS
@pytest.mark.parametrize("user", ["u", None])
def test_the_slots_of_a_page_go_to_different_top_level_parents(shards, user):
    family = campaign("p"), campaign("a", parent="p"), campaign("b", parent="p")
    scenario = Scenario(*family, campaign("c"), shards=shards)
    assert [(each["campaign"], each["reason"]) for each in scenario.send(slots(user))] == [
        ("a", "allocated"),
        ("c", "allocated"),
        (None, "exclusion"),
    ]
    others = [*slots(user, "next", 1), *slots("v", count=1), *slots(user, count=1, time=START + HOUR)]
    assert scenario.winners(others) == ["a"] * 3


def test_a_bid_must_beat_the_floor_and_a_house_campaign_cannot():
    scenario = Scenario(*map(campaign, "abc"), campaign("own", house=True))
    assert scenario.winners(slots("u", floor_micros=19)) == ["a", "b", None]
    assert scenario.reasons(slots("v", count=2, floor_micros=20)) == ["allocated", "floor"]


def test_an_impression_that_is_admitted_after_its_deadline_costs_nothing():
    scenario = Scenario(campaign("a"))
    asked = [{**impression(a=1), "answer_by": START + wait_ms} for wait_ms in (50, 150)]
    assert [each["reason"] for each in scenario.send(asked, wall_ms=START + 100)] == ["expired", "allocated"]
    assert scenario.total("spend_micros") == 1
