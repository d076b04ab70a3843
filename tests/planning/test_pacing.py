"""The planner and the shards together, on campaigns as people run them."""

import random

import numpy as np
import pytest
from msgspec.structs import replace

from pipeline.engine.rules import Rule
from tests.planning.runs import UNIT, Run, same, traffic, varied
from tests.scenario import DAY, HOUR, MINUTE, START, at, campaign

on_shards = pytest.mark.parametrize("shards", [1, 4])
# For days of traffic. Four shards do all that one does, and trade money too.
on_shards_for_long = pytest.mark.parametrize("shards", [pytest.param(1, marks=pytest.mark.slow), 4])


@pytest.mark.parametrize(
    ("shards", "bids"),
    [
        (4, same(20_000)),
        pytest.param(1, same(10_000), marks=pytest.mark.slow),
        pytest.param(1, varied(2000), marks=pytest.mark.slow),
        pytest.param(4, varied(2000), marks=pytest.mark.slow),
    ],
)
def test_a_daily_cap_is_spent_evenly_through_each_day(shards, bids):
    capped = campaign("a", 1000 * UNIT, daily_cap_micros=24 * UNIT)
    hourly = 2000 if isinstance(bids(random)["a"], tuple) else 500
    hours = Run(capped, shards=shards).send(traffic([hourly] * 48, bids)).spend("a", HOUR, 48)
    assert hours.min() >= 0.8 and hours.max() <= 1.2, hours
    assert all(0.99 * 24 <= day <= 24 + 1e-9 for day in hours.reshape(2, 24).sum(axis=1))


@on_shards_for_long
def test_a_quiet_evening_in_the_history_is_planned_for(shards):
    day = [400] * 22 + [40, 8]
    history = traffic(day, varied(10_000), START - DAY, seed=2)
    run = Run(campaign("a", 60 * UNIT, end=START + DAY), shards=shards, history=history)
    hours = run.send(traffic(day, varied(10_000))).spend("a", HOUR, 24)
    assert hours.sum() >= 0.99 * 60
    assert hours[:22].min() > 2 and hours[22:].sum() < 1, hours


@on_shards_for_long
@pytest.mark.parametrize(("opens", "closes", "utc_opens"), [(12, 24, 10), (22, 26, 20)])
def test_a_budget_is_paced_over_its_daypart(shards, opens, closes, utc_opens):
    day, hours = at("2026-07-01T00:00Z"), closes - opens
    vienna = campaign(
        "a",
        budget=hours * UNIT,
        start=day - 2 * HOUR,
        end=day + 26 * HOUR,
        utc_offsets=((0, 2 * HOUR),),
        dayparts=(((48 + opens) * 60, (48 + closes) * 60),),
    )
    spend = Run(vienna, shards=shards).send(traffic([400] * 26, same(10_000), day)).spend("a", HOUR, 26, day)
    inside = spend[utc_opens : utc_opens + hours]
    assert inside.min() >= 0.8 and inside.max() <= 1.2, spend
    assert inside.sum() == pytest.approx(spend.sum()) == pytest.approx(hours, rel=0.01)


@on_shards
@pytest.mark.parametrize("other", [{"end": START}, {"status": "paused"}, {"budget": 0}])
def test_a_campaign_that_cannot_serve_changes_nothing_for_the_others(shards, other):
    def bids(rng):
        return {name: (rng.randint(500, 3000), 1000) for name in "ab"}

    rivals = [campaign(name, UNIT // 2, end=START + HOUR) for name in "ab"]
    alone = Run(*rivals, shards=shards).send(traffic([3000], bids))
    beside = Run(campaign("x", **{"start": START - DAY} | other), *rivals, shards=shards)
    beside.send(traffic([3000], lambda rng: {"x": 9000, **bids(rng)}))
    assert beside.wins == alone.wins and len(alone.wins) > 990
    prices = [
        [[each.projections[name].price for name in "ab"] for each in run.advice] for run in (alone, beside)
    ]
    assert np.allclose(*prices) and np.max(prices) > 1


@on_shards
def test_oversold_inventory_is_filled_and_its_shortfall_is_forecast(shards):
    run = Run(*(campaign(name, UNIT, end=START + HOUR) for name in "abc"), shards=shards)
    run.send(traffic([1500], lambda rng: dict.fromkeys("abc", 1000)))
    assert len(run.wins) >= 0.99 * 1500
    early = next(advice for advice in run.advice if advice.clock_ms > START + 15 * MINUTE)
    expected = sum(projection.forecast_micros for projection in early.projections.values())
    assert expected == pytest.approx(1.5 * UNIT, rel=0.05)


@on_shards_for_long
def test_a_resumed_campaign_spreads_what_is_left_over_the_days_left(shards):
    paused = campaign("a", 60 * UNIT, end=START + 7 * DAY, status="paused")
    run = Run(paused, shards=shards).send(traffic([60] * 24, same(100_000)))
    run.replay.edit([replace(paused, status="active")])
    days = run.send(traffic([60] * 48, same(100_000), START + DAY)).spend("a", DAY, 3)
    assert days[0] == 0 and days[1:] == pytest.approx([10, 10], rel=0.12)


@pytest.mark.parametrize("bids", [same(1000), varied(1000)])
def test_ten_impressions_are_all_bought_on_eight_shards(bids):
    run = Run(campaign("a", 10_000, end=START + HOUR), shards=8).send(traffic([3000], bids))
    assert len(run.wins) == 10


def test_money_that_comes_back_from_lost_auctions_is_spent_again():
    records = traffic([4000], varied(1000))
    outcomes = [
        {"id": each["id"], "won": j % 2 == 0, "time": each["time"] + 1} for j, each in enumerate(records)
    ]
    run = Run(campaign("a", UNIT, end=START + HOUR, billing="outcome"))
    run.send(records[:2000], outcomes[:2000])
    assert run.totals.spend_micros == pytest.approx(UNIT / 2, rel=0.1)


def test_asap_spends_first_and_then_leaves_the_others_their_pace():
    def bids(rng):
        return {"a": (rng.randint(500, 3000), 1000), "fast": (5000, 1000)}

    flight = {"end": START + HOUR}
    run = Run(campaign("a", UNIT, **flight), campaign("fast", UNIT // 2, pacing="asap", **flight))
    run.send(traffic([6000], bids))
    assert run.spend("fast", 5 * MINUTE, 1) == [0.5]
    assert run.spend("a", 20 * MINUTE, 3) == pytest.approx([1 / 3] * 3, rel=0.25)


def test_planned_spend_keeps_rising_between_plans():
    run = Run(campaign("a", UNIT, end=START + HOUR)).send(traffic([6000], same(1000))[:1000])
    projection = run.advice[-1].projections["a"]
    assert projection.planned_by(START + 15 * MINUTE) == pytest.approx(UNIT / 4, rel=0.02)
    assert projection.planned_micros < UNIT / 5


def test_greedy_gets_no_plans_but_has_an_projection():
    run = Run(campaign("a", 10 * UNIT, end=START + HOUR), rule=Rule.GREEDY).send(traffic([1000], same(1000)))
    assert not any(advice.plans for advice in run.advice)
    assert run.advice[-1].projections["a"].forecast_micros == pytest.approx(UNIT, rel=0.05)
