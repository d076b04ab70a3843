"""Parents, goals, months, clicks and floors under the planner."""

import random

import numpy as np
import pytest

from pipeline.engine.rules import Rule
from pipeline.prefix.prices import encode_price, newest_projections
from tests.planning.runs import UNIT, Run, same, traffic, varied
from tests.scenario import DAY, HOUR, MINUTE, START, at, campaign

on_shards = pytest.mark.parametrize("shards", [1, 8])
SHIFT = {"end": START + 6 * HOUR}


def with_history(*campaigns, hourly, bids, **settings):
    history = traffic(hourly, bids, START - len(hourly) * HOUR, seed=2)
    run = Run(*campaigns, history=history, **settings)
    return run.send(records := traffic(hourly, bids)), records


@on_shards
def test_a_parents_budget_is_paced_and_goes_to_the_child_that_earns_most(shards):
    children = (campaign(name, 3 * UNIT, parent="brand", **SHIFT) for name in ("good", "poor"))
    run = Run(campaign("brand", 4 * UNIT, **SHIFT), *children, shards=shards)
    run.send(traffic([800] * 6, lambda rng: {"poor": (2500, 2000), "good": (7000, 2000)}))
    good, poor = (run.spend(name, 3 * HOUR, 2) for name in ("good", "poor"))
    assert good.sum() >= 2.85 and good.sum() + poor.sum() >= 3.97
    assert good[0] + poor[0] == pytest.approx(2, abs=0.2)


@on_shards
def test_a_goal_takes_the_impressions_that_cost_its_rival_least(shards):
    def bids(rng):
        return {"deal": 0, "open": rng.randint(500, 7000)}

    deal, rival = campaign("deal", None, goal=900, **SHIFT), campaign("open", **SHIFT)
    run, records = with_history(deal, rival, hourly=[600] * 6, bids=bids, shards=shards)
    best = sum(sorted(record["bids"][1]["value_micros"] for record in records)[900:])
    assert run.count("deal") == 900 and run.totals.value_micros >= 0.985 * best
    assert run.count("deal", until=START + 3 * HOUR) == pytest.approx(460, abs=45)
    midway = run.projection("deal", START + 3 * HOUR)
    assert (midway.forecast_impressions, midway.rivals) == (900, ("open",))
    assert midway.bonus_micros == pytest.approx(500 + 6500 / 4, rel=0.15)


def test_a_goal_whose_budget_just_pays_for_it_is_met_as_cheaply():
    def bids(rng):
        return {"deal": 1000, "open": rng.randint(2000, 9000)}

    deal, rival = campaign("deal", 800_000, goal=800, **SHIFT), campaign("open", **SHIFT)
    run, records = with_history(deal, rival, hourly=[500] * 6, bids=bids)
    best = sum(sorted(record["bids"][1]["value_micros"] for record in records)[800:])
    assert run.count("deal") == 800 and run.totals.value_micros - 800_000 >= 0.98 * best


@pytest.mark.parametrize("rule", Rule)
def test_goals_at_two_levels_are_met_under_every_rule_though_traffic_ends_early(rule):
    def bids(rng):
        return dict.fromkeys(("x", "y"), 0) | {"open": (rng.randint(3000, 9000), 3000)}

    day = {"end": START + DAY}
    children = (
        campaign("x", None, goal=150, parent="order", **day),
        campaign("y", None, parent="order", **day),
    )
    book = campaign("order", None, goal=500, **day), *children, campaign("open", 5 * UNIT, **day)
    run, _ = with_history(*book, hourly=[130] * 20 + [10] * 4, bids=bids, rule=rule, shards=2)
    assert (run.count("x"), run.count("y")) == (150, 350)


@on_shards
def test_the_lower_priority_is_left_short_and_is_warned_early(shards):
    goals = (
        campaign(name, None, goal=1300, priority=rank, **SHIFT) for name, rank in (("top", 3), ("low", 9))
    )
    run, _ = with_history(*goals, hourly=[300] * 6, bids=lambda rng: {"low": 8000, "top": 100}, shards=shards)
    assert (run.count("top"), run.count("low")) == (1300, 500)
    top, low = (run.projection(name, START + 30 * MINUTE) for name in ("top", "low"))
    assert top.forecast_impressions == 1300 and low.rivals == ("top",)
    assert low.forecast_impressions == pytest.approx(500, abs=60)


@pytest.mark.parametrize("click_micros", [25_000, 50_000, 100_000])
def test_clicks_spend_the_budget_evenly_though_the_estimates_are_off(click_micros):
    records, rng = traffic([3000] * 6, varied(1000)), random.Random(3)
    clicks = [
        {
            "id": each["id"],
            "user": each["user"],
            "time": each["time"] + 9000,
            "won": True,
            "cost_micros": click_micros,
        }
        for each in records
        if rng.random() < 0.02
    ]
    run = Run(campaign("a", 5 * UNIT, billing="click", **SHIFT)).send(records, clicks)
    assert run.totals.spend_micros >= 4.75 * UNIT and run.totals.late_micros <= 0.15 * UNIT
    assert run.wins[-1][1] > START + 5.4 * HOUR


def test_wins_that_come_after_their_hold_slow_the_campaign_down():
    records = traffic([200] * 6, same(10_000))
    wins = [
        {"id": each["id"], "user": each["user"], "time": each["time"] + 40 * MINUTE, "won": True}
        for each in records
    ]
    totals = Run(campaign("a", 3 * UNIT, billing="outcome", **SHIFT)).send(records, wins).totals
    assert 2.85 * UNIT <= totals.spend_micros + totals.late_micros <= 3.4 * UNIT


@on_shards
def test_a_monthly_cap_with_no_end_is_spread_over_each_month(shards):
    start = at("2026-04-30T00:00Z")
    run = Run(campaign("a", None, start, None, monthly_cap_micros=31 * UNIT), shards=shards)
    halves = run.send(traffic([100] * 48, same(20_000), start)).spend("a", DAY // 2, 4, start)
    assert halves[:2] == pytest.approx([15.5, 15.5], rel=0.06) and halves[:2].sum() >= 30.7
    assert halves[2:].sum() == pytest.approx(1, abs=0.2)


def test_front_spends_five_eighths_in_half_of_the_traffic():
    run = Run(campaign("a", 2 * UNIT, pacing="front", **SHIFT)).send(traffic([1000] * 6, varied(1000)))
    assert run.spend("a", 3 * HOUR, 2) == pytest.approx([1.25, 0.75], abs=0.06)


def test_a_budget_waits_for_the_impressions_that_beat_their_floor_by_most():
    records = traffic([600] * 6, lambda rng: {"a": (5000, 1000)})
    floors = np.random.default_rng(0).integers(4000, size=len(records)).tolist()
    records = [record | {"floor_micros": floor} for record, floor in zip(records, floors, strict=True)]
    run = Run(campaign("a", 900_000, **SHIFT)).send(records)
    won = {time for _, time, _ in run.wins}
    given_up = [record["floor_micros"] for record in records if record["time"] in won]
    assert len(won) >= 890 and np.mean(given_up) < 600


def test_a_price_record_has_the_fields_of_a_goal_only_if_there_is_one():
    class Record(dict):
        def __getattr__(self, name):
            return lambda: self[name]

    book = campaign("deal", None, goal=50, **SHIFT), campaign("open", None, end=None)
    advice = Run(*book).send(traffic([300], lambda rng: {"deal": 0, "open": rng.randint(1, 900)})).advice[-1]
    values = {name: encode_price(name, each, advice.clock_ms) for name, each in advice.projections.items()}
    assert b"null" not in b"".join(values.values()) and b"rivals" not in values["open"]
    assert (
        newest_projections(Record(key=key, value=value) for key, value in values.items())
        == advice.projections
    )
