"""No minority of wrong times may harm the rest, and a majority may do no harm that lasts."""

import random

import pytest

from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.rules import Rule
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, campaign, impression, traffic

YEAR = 365 * DAY
NOON = START + 12 * HOUR
FLIGHT = {"start": START - 100 * DAY, "end": START + 300 * DAY, "pacing": "asap"}
OFFSETS = [20 * MINUTE, 2 * HOUR, 3 * DAY, 30 * DAY, 73 * YEAR, -2 * HOUR, -7 * DAY, -30 * YEAR]
SHARDS = pytest.mark.parametrize("shards", [1, 4])


def capped(shards, daily_cap=10**6):
    terms = {"frequency_cap": FrequencyCap(1, DAY), "daily_cap_micros": daily_cap, **FLIGHT}
    return Scenario(campaign("a", **terms), shards=shards)


def again(impressions, time):
    return [impression(time, each["user"], a=1) for each in impressions]


@SHARDS
@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("before", [0, 200, 6000])
def test_a_burst_of_a_thousand_harms_no_other_impression(shards, offset, before):
    scenario, first = capped(shards), traffic(NOON - before * SECOND, before, a=1)
    scenario.send(first)
    scenario.send(traffic(NOON + offset, 1000, 3 * SECOND, a=1))
    assert set(scenario.reasons(traffic(NOON, 400, a=1))) == {"allocated"}
    assert scenario.reasons(again(first, NOON + 400 * SECOND)) == ["frequency_cap"] * before
    assert scenario.clock_ms == NOON + (400 if before else 399) * SECOND


@SHARDS
def test_bursts_on_many_days_do_not_cost_a_campaign_its_daily_cap(shards):
    scenario = capped(shards, daily_cap=3000)
    won = 0
    for turn in range(20):
        won += scenario.winners(traffic(NOON + turn * 200 * SECOND, 200, a=1)).count("a")
        scenario.send(traffic(NOON + (3 + 5 * turn) * DAY, 100, a=1))
    assert won == 3000
    assert scenario.winners(traffic(NOON + 3 * DAY, 3000, a=1)).count("a") == 2900


@SHARDS
@pytest.mark.parametrize("offset", OFFSETS)
def test_a_burst_expires_no_hold_of_the_others_and_its_own_expire_too(shards, offset):
    scenario = Scenario(campaign("a", billing="outcome", **FLIGHT), shards=shards)
    held = traffic(NOON, 200, a=1)
    scenario.send(held)
    scenario.send(traffic(NOON + offset, 1000, a=1))
    scenario.send(traffic(NOON + 200 * SECOND, 200))
    scenario.settle(*({**each, "time": each["time"] + 10 * MINUTE, "won": True} for each in held))
    assert (scenario.total("spend_micros"), scenario.total("late")) == (200, 0)
    scenario.send(traffic(NOON + 400 * SECOND, 5 * 3600 // 5, 5 * SECOND))
    assert scenario.total("held_micros") == 0


@pytest.mark.parametrize(("rival_wins", "billed"), [(0, 10), (10, 0)])
def test_a_hold_that_a_wrong_clock_expired_is_billed_only_if_its_money_is_still_there(rival_wins, billed):
    scenario = Scenario(campaign("a", 10, billing="outcome", **FLIGHT))
    held = traffic(NOON, 10, a=1)
    scenario.send(held + traffic(NOON + 45 * MINUTE, 50))
    assert scenario.total("held_micros") == 0
    scenario.send(traffic(NOON + 46 * MINUTE, rival_wins, a=1) + traffic(NOON + MINUTE, 50))
    scenario.settle(*({**each, "won": True} for each in held))
    assert (scenario.total("spend_micros"), scenario.total("late")) == (billed, 10 - billed)


@SHARDS
@pytest.mark.parametrize("offset", OFFSETS[1:])
def test_when_every_producer_is_wrong_for_an_hour_service_returns_with_caps_intact(shards, offset):
    scenario = capped(shards, daily_cap=40_000)
    morning = traffic(NOON - HOUR, 18_000, 200, a=1)
    scenario.send(morning)
    wrong = scenario.send(traffic(NOON + offset, 18_000, 200, a=1))
    today = sum(each is not None and each["time"] // DAY == NOON // DAY for each in wrong)
    assert set(scenario.reasons(again(morning[:2000], NOON + HOUR))) == {"frequency_cap"}
    assert scenario.winners(traffic(NOON + HOUR, 23_000, 10, a=1)).count("a") == 22_000 - today
    assert scenario.clock_ms == NOON + HOUR + 229_990


def test_the_wall_clock_keeps_caps_through_days_of_wrong_times():
    scenario = capped(1)
    morning = traffic(NOON - HOUR, 3600, a=1)
    scenario.send(morning, wall_ms=NOON)
    scenario.send(traffic(NOON + 30 * DAY, 20_000, 20 * SECOND, a=1), wall_ms=NOON + HOUR)
    assert set(scenario.reasons(again(morning, NOON + HOUR))) == {"frequency_cap"}
    assert set(scenario.reasons(traffic(NOON + HOUR, a=1))) == {"allocated"}


@pytest.mark.parametrize("share", [0.02, 0.3])
@pytest.mark.parametrize("offset", [2 * HOUR, -2 * HOUR, 30 * DAY])
def test_the_clock_stays_with_the_bulk_beside_a_producer_that_is_always_wrong(share, offset):
    scenario, rng = capped(4), random.Random(1)
    for minute in range(60):
        impressions = traffic(NOON + minute * MINUTE, 200, 300, a=1)
        wrong = [{**each, "time": each["time"] + offset} for each in impressions]
        mixed = [bad if rng.random() < share else good for good, bad in zip(impressions, wrong, strict=True)]
        assert set(scenario.reasons(wrong[:40] + mixed[40:] if minute == 0 else mixed)) == {"allocated"}
        assert minute < 5 or abs(scenario.clock_ms - impressions[-1]["time"]) < MINUTE


def test_one_user_many_times_over_does_not_move_the_clock():
    scenario = capped(1)
    scenario.send(traffic(NOON))
    scenario.send(impression(NOON + 30 * DAY + n, "device") for n in range(300))
    assert scenario.clock_ms == NOON + 99 * SECOND


def test_a_thin_stream_after_a_busy_one_is_followed():
    scenario = capped(1)
    scenario.send(traffic(NOON, 5000, 10))
    scenario.send(traffic(NOON + DAY, 20, 5 * MINUTE))
    assert scenario.clock_ms == NOON + DAY + 95 * MINUTE


def test_a_gap_of_years_is_followed_where_a_campaign_is_in_flight():
    scenario = Scenario(campaign("a"), campaign("b", start=START + 5 * YEAR, end=START + 6 * YEAR))
    scenario.send(traffic(START, a=1))
    assert scenario.winners(traffic(START + 5 * YEAR, b=1)) == ["b"] * 100
    assert scenario.clock_ms == START + 5 * YEAR + 99 * SECOND


def test_a_time_whose_limits_are_forgotten_is_too_late_and_never_starts_them_afresh():
    limits = {"a": {"frequency_cap": FrequencyCap(1, HOUR)}, "b": {"daily_cap_micros": 10}, "c": {}}
    scenario = Scenario(*(campaign(name, **FLIGHT, **terms) for name, terms in limits.items()))
    scenario.network.shards[0].past_purses.page_rows = 1
    for day in range(20):
        scenario.send(traffic(START + day * DAY, 1440, MINUTE, a=1, b=2))
    assert scenario.reasons(impression(NOON, "new", **{name: 1}) for name in "abc") == [
        "too_late",
        "too_late",
        "allocated",
    ]
    assert scenario.reasons([impression(START + 20 * DAY - HOUR, "new", a=1)]) == ["allocated"]


@pytest.mark.parametrize("live_count", [100, 3000])
def test_last_weeks_file_takes_nothing_from_a_live_campaign_that_is_paced(live_count):
    scenario = Scenario(campaign("a", 10**6, start=START - 9 * DAY, end=START + DAY), rule=Rule.ROLLING)
    scenario.send(traffic(NOON - live_count * 100, live_count, 100, a=100), wall_ms=NOON)
    answers = scenario.send(traffic(NOON - 7 * DAY, 20_000, a=100), wall_ms=NOON)
    assert {answer["reason"] for answer in answers} == {"too_late"}
    assert scenario.clock_ms == NOON - 100


def test_a_repeat_is_caught_while_the_clock_is_wrong():
    scenario, first = capped(1), traffic(NOON, a=1)
    scenario.send(first + traffic(NOON + 30 * DAY, 3000) + first[:1])
    assert [reject.reason for reject in scenario.rejects] == ["repeated_id"]
