import math
import random

import pytest

from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.reasons import Reason
from pipeline.engine.rules import Rule, exp
from tests.scenario import DAY, HOUR, MINUTE, START, Scenario, campaign, impression


def test_greedy_takes_the_highest_value_and_the_first_listed_on_a_tie():
    scenario = Scenario(campaign("a"), campaign("b"))
    impressions = [
        impression(a=5, b=6),
        impression(a=5, b=5),
        impression(b=5, a=5),
        impression(a=(7, 1), b=6),
    ]
    assert scenario.winners(impressions) == ["b", "a", "b", "a"]


def test_an_answer_has_the_documented_fields():
    (answer,) = Scenario(campaign('sh"oes')).send(
        [impression(id='r\n"é\\', user="u-7", **{'sh"oes': (2100, 1800)})]
    )
    assert answer == {
        **{"id": 'r\n"é\\', "user": "u-7", "time": START, "campaign": 'sh"oes'},
        **{"value_micros": 2100, "cost_micros": 1800, "reason": "allocated"},
    }


def test_a_bid_that_the_budget_cannot_pay_in_full_loses_to_one_that_can():
    scenario = Scenario(campaign("a", budget=15), campaign("b"))
    assert scenario.winners([impression(a=10, b=1), impression(a=10, b=1), impression(a=5, b=1)]) == [
        "a",
        "b",
        "a",
    ]


@pytest.mark.parametrize(
    ("terms", "bids", "reason"),
    [
        ({}, {}, "no_bids"),
        ({}, {"stranger": 5}, "unknown_campaign"),
        ({"start": START + 1}, {"a": 5}, "flight"),
        ({"start": START - DAY, "end": START}, {"a": 5}, "flight"),
        ({"status": "paused"}, {"a": 5}, "paused"),
        ({"dayparts": ((60, 120),)}, {"a": 5}, "daypart"),
        ({"budget": 4}, {"a": 5, "stranger": 9}, "budget"),
        ({"daily_cap_micros": 4}, {"a": 5}, "daily_cap"),
        ({"frequency_cap": FrequencyCap(2, DAY)}, {"a": 5}, "frequency_cap"),
        ({}, {"a": 0}, "price"),
    ],
)
def test_an_impression_with_no_winner_says_why(terms, bids, reason):
    (answer,) = Scenario(campaign("a", **terms)).send([impression(**bids)])
    assert (answer["campaign"], answer["value_micros"], answer["cost_micros"]) == (None, 0, 0)
    assert answer["reason"] == reason


def test_a_house_campaign_takes_only_what_nobody_else_does():
    scenario = Scenario(
        campaign("a", budget=5), campaign("own", 0, house=True, frequency_cap=FrequencyCap(2, DAY))
    )
    answers = scenario.send(impression(user="u", a=5, own=9) for _ in range(4))
    assert [(answer["campaign"], answer["cost_micros"], answer["reason"]) for answer in answers] == [
        ("a", 5, "allocated"),
        ("own", 0, "house"),
        ("own", 0, "house"),
        (None, 0, "budget"),
    ]


def test_the_funnel_counts_each_bid_once():
    scenario = Scenario(campaign("a", budget=20), campaign("b"), shards=4)
    scenario.send(impression(a=10, b=5, stranger=1) for _ in range(50))
    funnels = sum(statement.lines["funnel"] for statement in scenario.network.statements())
    counts = [{Reason(step).name: n for step, n in enumerate(funnel) if n} for funnel in funnels.tolist()]
    assert counts == [{"ALLOCATED": 2, "BUDGET": 48}, {"ALLOCATED": 48, "RIVAL": 2}]
    assert sum(statement.unknown_bids for statement in scenario.network.statements()) == 50


@pytest.mark.parametrize("seed", range(20))
def test_a_frequency_cap_refuses_exactly_what_would_pass_it_in_any_order_of_times(seed):
    rng = random.Random(seed)
    count, period = rng.randint(1, 4), rng.randint(1, 12) * MINUTE
    scenario = Scenario(campaign("a", frequency_cap=FrequencyCap(count, period)))
    times = [START + rng.randrange(55) * MINUTE for _ in range(80)]
    kept, expected = [], []
    for time in times:
        trial = sorted([*kept, time])
        fits = all(later - earlier >= period for earlier, later in zip(trial, trial[count:], strict=False))
        kept = trial if fits else kept
        expected.append("a" if fits else None)
    assert scenario.winners(impression(time, "u", a=1) for time in times) == expected


def test_a_repeated_id_is_charged_once_and_rejected():
    scenario = Scenario(campaign("a"), shards=4)
    first = impression(user="u", a=5)
    scenario.send([first, first])
    scenario.send([{**first, "time": START + HOUR}])
    assert scenario.total("spend_micros") == 5
    assert [(reject.reason, reject.offset) for reject in scenario.rejects] == [
        ("repeated_id", 1),
        ("repeated_id", 2),
    ]


def test_value_past_the_range_of_int64_is_still_exact():
    scenario = Scenario(campaign("a"))
    scenario.network.shards[0].ledger.change(1).accounts["value"][1] = 10**18 - 1, 9
    scenario.send([impression(a=(10**12, 0))])
    assert scenario.total("value") == 10**19 - 1 + 10**12


@pytest.mark.parametrize("rule", [Rule.ROLLING, Rule.MIRROR])
def test_with_no_planner_a_shard_paces_by_the_clock(rule):
    scenario = Scenario(campaign("a", budget=1_000_000, end=START + 10 * HOUR), rule=rule)
    answers = scenario.send(impression(START + i * HOUR // 1000, a=1000) for i in range(10_000))
    assert 490_000 <= sum(answer["cost_micros"] for answer in answers[:5000]) <= 540_000
    assert scenario.total("spend_micros") >= 995_000


def test_exp_agrees_with_the_library():
    assert all(exp(x / 7) == pytest.approx(math.exp(x / 7), rel=1e-9) for x in range(-224, 225))
