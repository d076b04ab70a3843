"""Faults that the simulator or a review of the engine found, each as the smallest case that shows it."""

import numpy as np

from pipeline.engine.campaign import campaign_key
from pipeline.engine.entries import Plan
from pipeline.engine.rules import PACE, Rule
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, campaign, impression, traffic


def outcome(of, cost_micros=None):
    return {"id": of["id"], "user": of["user"], "time": of["time"], "won": True, "cost_micros": cost_micros}


def results(scenario):
    return [(each["result"], each["billed_micros"]) for each in scenario.settlements]


def test_a_click_that_waits_for_money_while_a_cheaper_one_for_its_id_is_billed():
    scenario, shown = Scenario(campaign("a", 2000, billing="click"), shards=2), impression(a=1)
    scenario.send([shown])
    scenario.settle(outcome(shown, 1500), outcome(shown, 800))
    assert results(scenario) == [("settled", 800), ("conflicting", 0)]


def test_an_id_that_comes_again_in_the_batch_that_holds_its_money_is_rejected():
    scenario = Scenario(campaign("a", billing="outcome", hold_ms=5 * DAY))
    first, again = impression(START, id="same", a=7), impression(START + 3 * DAY, id="same", a=7)
    scenario.send([first, *traffic(START, 72, HOUR), again])
    assert [reject.id for reject in scenario.rejects] == ["same"]
    scenario.send(traffic(START + 3 * DAY, 150, HOUR))
    assert (scenario.total("held_micros"), results(scenario)) == (0, [("expired", 0)])


def test_holds_expire_while_every_impression_misses_its_deadline():
    scenario = Scenario(campaign("a", billing="outcome"))
    scenario.send(traffic(START, 10, a=7))
    overdue = [each | {"answer_by": START} for each in traffic(START, 120, MINUTE)]
    assert {answer["reason"] for answer in scenario.send(overdue, wall_ms=START + DAY)} == {"expired"}
    assert (scenario.total("held_micros"), results(scenario)) == (0, [("expired", 0)] * 10)


def test_a_wrong_plan_cannot_lift_a_bid_over_the_floor():
    scenario, paces = Scenario(campaign("a"), rule=Rule.LOG), np.zeros(1, PACE)
    scenario.send(traffic(START, 10))
    paces["barrier_micros"], paces["from_ms"], paces["until_ms"] = -1e18, START, START + DAY
    scenario.network.deliver({0: Plan(Rule.LOG, START, np.array([campaign_key("a")]), np.array([1]), paces)})
    assert scenario.reasons([impression(START + 10 * SECOND, a=5) | {"floor_micros": 9}]) == ["floor"]


def test_a_hold_that_is_billed_after_expiring_too_soon_counts_on_a_day_that_was_put_away():
    terms = {"start": START - 30 * DAY, "billing": "outcome"}
    scenario, held = Scenario(campaign("a", **terms)), impression(START - 20 * DAY, a=10)
    scenario.send([*traffic(START, 100, 100), held])
    scenario.send([*traffic(START + HOUR, 100, 100), *traffic(START + 20 * SECOND, 200, 100)])
    assert results(scenario) == [("expired", 0)]
    scenario.send([impression(START + day * DAY, a=1) for day in range(1, 11)])
    scenario.settle(outcome(held))
    assert results(scenario)[1:] == [("settled", 10)]
    scenario.edit(campaign("a", daily_cap_micros=15, **terms))
    assert scenario.reasons([impression(held["time"], a=6)]) == ["daily_cap"]
