"""Holds of any length, late money, clicks, referrals and the settlements that record them."""

from random import Random

import pytest
from msgspec.structs import replace

from pipeline.engine import forgetting
from pipeline.engine.journal import Journal
from pipeline.engine.rules import Rule
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, campaign, impression, traffic


def outcome(of, after_ms=SECOND, **fields):
    return {"id": of["id"], "user": of["user"], "time": of["time"] + after_ms, "won": True, **fields}


def told(scenario, *fields):
    return [tuple(each[name] for name in ("id", "result", *fields)) for each in scenario.settlements]


def pass_time(scenario, from_ms, until_ms, gap_ms=30 * SECOND):
    scenario.send(traffic(from_ms, (until_ms - from_ms) // gap_ms + 1, gap_ms))


def test_every_outcome_and_expired_hold_has_one_settlement():
    scenario, long_id = Scenario(campaign("a", billing="outcome")), "é" * 200
    held = [impression(id=id, a=(9, 5)) for id in ("won", "lost", "dear", long_id)]
    early = impression(id="early", a=(9, 5))
    scenario.settle(outcome(early), {"id": "stray", "won": True, "cost_micros": 3})
    scenario.send([*held, early])
    scenario.settle(
        outcome(held[0], cost_micros=4), outcome(held[1], won=False), outcome(held[2], cost_micros=7)
    )
    scenario.settle(outcome(held[0], cost_micros=4), outcome(held[0], won=False))
    pass_time(scenario, START, START + HOUR)
    scenario.settle(outcome(held[3], HOUR))
    assert told(scenario, "billed_micros", "late_micros", "value_micros", "held_micros") == [
        ("early", "settled", 5, 0, 9, 5),
        ("won", "settled", 4, 0, 9, 5),
        ("lost", "released", 0, 0, 0, 5),
        ("dear", "above_hold", 5, 2, 9, 5),
        ("won", "repeated", 0, 0, 0, 0),
        ("won", "conflicting", 0, 0, 0, 0),
        ("stray", "unmatched", 0, 0, 0, 0),
        (long_id, "expired", 0, 0, 0, 5),
        (long_id, "late", 0, 5, 0, 0),
    ]
    assert [each["number"] for each in scenario.settlements] == list(range(9))
    assert scenario.settlements[0]["day"] == "2026-03-02"
    assert (scenario.total("spend_micros"), scenario.total("late")) == (14, 7)


def test_each_hold_lasts_as_long_as_its_campaign_says():
    lengths = {"long": 6 * HOUR, "short": 5 * MINUTE, "usual": 30 * MINUTE}
    scenario = Scenario(*(campaign(name, billing="outcome", hold_ms=ms) for name, ms in lengths.items()))
    scenario.send([impression(id=name, **{name: 1}) for name in lengths])
    held = []
    for until_ms in (4 * MINUTE, 6 * MINUTE, 31 * MINUTE, 359 * MINUTE, 361 * MINUTE):
        pass_time(scenario, scenario.clock_ms or START, START + until_ms)
        held.append(scenario.total("held_micros"))
    assert held == [3, 2, 1, 1, 0]
    assert told(scenario, "time") == [
        (name, "expired", START + lengths[name]) for name in ("short", "usual", "long")
    ]


def test_a_long_hold_does_not_keep_the_closed_ones_behind_it(monkeypatch):
    monkeypatch.setattr(forgetting, "CLOSED_HOLD_COUNT", 100)
    monkeypatch.setattr(Journal, "page_rows", 16)
    scenario = Scenario(campaign("a", billing="outcome"), campaign("b", billing="outcome", hold_ms=9 * DAY))
    scenario.send([slow := impression(b=7)])
    for minute in range(30):
        scenario.send(stream := traffic(START + minute * MINUTE, 50, a=1))
        scenario.settle(*map(outcome, stream))
    assert len(scenario.network.shards[0].holds) < 500
    scenario.settle(outcome(slow, HOUR))
    assert scenario.total("spend_micros") == 1507


@pytest.mark.parametrize("shards", [1, 8])
@pytest.mark.parametrize(("hold_ms", "most"), [(2 * HOUR, 5000), (30 * MINUTE, 5900)])
def test_late_money_slows_a_campaign_down(shards, hold_ms, most):
    slow = campaign("a", 5000, end=START + 10 * HOUR, billing="outcome", hold_ms=hold_ms)
    scenario, waiting = Scenario(slow, shards=shards, rule=Rule.ROLLING), []
    for step in range(130):
        stream = traffic(START + step * 5 * MINUTE, 30, 10 * SECOND, a=10)
        waiting.append([each for each in scenario.send(stream) if each["campaign"]])
        if step >= 10:
            scenario.settle(*(outcome(each, 50 * MINUTE) for each in waiting[step - 10]))
    assert 4700 <= scenario.total("spend_micros") + scenario.total("late") <= most


@pytest.mark.parametrize("shards", [1, 8])
def test_a_click_is_billed_as_far_as_the_limits_of_all_shards_allow(shards):
    scenario = Scenario(campaign("p", 250), campaign("a", parent="p", billing="click"), shards=shards)
    scenario.send(stream := traffic(START, 4, a=(2, 1)))
    assert (scenario.total("spend_micros"), scenario.total("value")) == (0, 8)
    for each in (*stream, stream[0]):
        scenario.settle(outcome(each, cost_micros=100))
    assert [each[1:] for each in told(scenario, "billed_micros", "late_micros")] == [
        ("settled", 100, 0),
        ("settled", 100, 0),
        ("over_limit", 50, 50),
        ("over_limit", 0, 100),
        ("repeated", 0, 0),
    ]


def test_clicks_that_are_early_late_or_without_a_cost():
    scenario = Scenario(campaign("a", billing="click", hold_ms=20 * DAY, daily_cap_micros=100))
    early, slow, late = (impression(id=id, a=1) for id in ("early", "slow", "late"))
    scenario.settle(outcome(early, cost_micros=30))
    scenario.send([early, slow, late])
    scenario.settle(outcome(slow), outcome(slow, won=False))
    for day in range(19):
        scenario.send(traffic(START + day * DAY, 288, 5 * MINUTE, a=0))
    scenario.settle(outcome(slow, 19 * DAY, cost_micros=90), outcome(late, 20 * DAY, cost_micros=5))
    assert told(scenario, "billed_micros", "day") == [
        ("early", "settled", 30, "2026-03-02"),
        ("slow", "no_cost", 0, "2026-03-02"),
        ("slow", "released", 0, "2026-03-02"),
        ("slow", "over_limit", 70, "2026-03-02"),
        ("late", "late", 0, "2026-03-02"),
    ]


@pytest.mark.parametrize("shards", [1, 8])
@pytest.mark.parametrize(("real_rate", "pacing"), [(0.01, "even"), (0.04, "even"), (0.02, "asap")])
def test_clicks_spend_the_budget_though_the_estimate_is_off(shards, real_rate, pacing):
    """Each bid expects a rate of 0.02, and each click takes ten minutes."""
    clicked = campaign("a", 100_000, end=START + DAY, billing="click", hold_ms=HOUR, pacing=pacing)
    scenario, rng, clicks = Scenario(clicked, shards=shards, rule=Rule.ROLLING), Random(4), [[]]
    for step in range(146):
        answers = scenario.send(traffic(START + step * 10 * MINUTE, 200, 3 * SECOND, a=10))
        won = [each for each in answers if each["campaign"] and rng.random() < real_rate]
        clicks.append([outcome(each, 10 * MINUTE, cost_micros=500) for each in won])
        scenario.settle(*clicks[-2])
        if step == 72 and pacing == "even":
            assert 35_000 <= scenario.total("spend_micros") <= 65_000
    assert 94_000 <= scenario.total("spend_micros") <= 100_000 and scenario.total("late") <= 4000


@pytest.mark.parametrize("billing", ["outcome", "click"])
@pytest.mark.parametrize("is_early", [False, True])
def test_an_outcome_finds_a_win_that_was_routed_by_its_exclusion_key(billing, is_early):
    scenario = Scenario(replace(campaign("a"), billing=billing), shards=4)
    stream = [{**impression(a=5), "exclusion_key": f"page {n}"} for n in range(20)]
    outcomes = [outcome(each, cost_micros=3) for each in stream]
    scenario.settle(*outcomes[: 20 * is_early])
    scenario.send(stream)
    scenario.settle(*outcomes[20 * is_early :])
    pass_time(scenario, START, START + 2 * HOUR, 5 * SECOND)
    assert sorted(told(scenario, "billed_micros")) == sorted((each["id"], "settled", 3) for each in stream)
