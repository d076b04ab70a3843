import doctest
import random

import numpy as np
import pytest

from pipeline import Allocator, DualpaceError, solve_prices
from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.rules import Rule
from tests.commands import ROOT
from tests.scenario import HOUR, START, Scenario, campaign, impression

FLIGHT = {"start": "2026-03-02T00:00Z", "end": "2026-03-02T10:00Z"}


def test_the_manuals_examples_run():
    result = doctest.testfile(str(ROOT / "docs/python-api.md"), module_relative=False)
    assert result.attempted > 5
    assert not result.failed


@pytest.mark.parametrize("rule", ["greedy", "rolling"])
def test_it_decides_as_a_shard_does(rule):
    rng, names = random.Random(1), "abcde"
    allocator = Allocator(
        [{"id": name, "budget": 0.3, "frequency_cap": "2/1h", **FLIGHT} for name in names], rule
    )
    terms = {"end": START + 10 * HOUR, "frequency_cap": FrequencyCap(2, HOUR)}
    scenario = Scenario(*(campaign(name, 300_000, **terms) for name in names), rule=Rule[rule.upper()])
    impressions, decisions = [], []
    for j in range(9000):
        picked = rng.sample(range(5), 3)
        values, costs = ([rng.randint(1, 900) for _ in picked] for _ in range(2))
        time, user = START + 4000 * j, f"u{rng.randrange(200)}"
        decisions.append(allocator.decide(time, picked, np.array(values, np.int32), np.array(costs), user))
        bids = {names[k]: bid for k, *bid in zip(picked, values, costs, strict=True)}
        impressions.append(impression(time, user, **{name: tuple(bid) for name, bid in bids.items()}))
    fields = ("campaign", "value_micros", "cost_micros", "reason")
    assert decisions == [tuple(map(answer.get, fields)) for answer in scenario.send(impressions)]
    assert all(290_000 < micros <= 300_000 for micros in allocator.spend_micros().values())


@pytest.mark.parametrize(
    "arguments",
    [
        (START, [1], [5], [5]),
        (START, [-1], [5], [5]),
        (START, [0], [5], [-5]),
        (START, [0], [10**13], [5]),
        (START, [0], [5.5], [5]),
        (START, [0, 0], [5], [5]),
        (START, [[0]], [[5]], [[5]]),
        (START, [0] * 10_001, [5] * 10_001, [5] * 10_001),
        (START // 1000, [0], [5], [5]),
    ],
)
def test_bad_bids_are_refused_and_charge_nothing(arguments):
    allocator = Allocator([{"id": "a", "budget": 1, **FLIGHT}])
    with pytest.raises(DualpaceError):
        allocator.decide(*arguments)
    assert allocator.spend_micros() == {"a": 0}


def test_bad_campaigns_and_problems_are_refused_by_name():
    with pytest.raises(DualpaceError, match="budget"):
        Allocator([{"id": "a", "budget": -1, **FLIGHT}])
    with pytest.raises(DualpaceError, match="every campaign"):
        solve_prices([1], [0], [1], [5])


def test_bids_may_come_in_any_order_and_there_may_be_none():
    assert solve_prices(
        [150, 1000], ["y", "x", "x", "y"], [1, 0, 1, 0], [60, 100, 90, 100]
    ).value == pytest.approx(195)
    assert solve_prices([1], [], [], []).prices.tolist() == [0]


def test_it_keeps_a_parents_limits_a_goal_and_several_caps():
    always = {"budget": "none", "start": "2026-03-02", "end": "none"}
    allocator = Allocator(
        [
            {"id": "acme", **always, "monthly_cap": "0.00005", "pacing": "asap"},
            {"id": "a", **always, "parent": "acme", "frequency_cap": "1/1h; 2/flight"},
            {"id": "b", **always, "parent": "acme"},
            {"id": "deal", **always, "goal": 3},
        ]
    )
    decisions = [allocator.decide(START + n * HOUR, [1, 2, 3], [9, 5, 0], [10, 10, 0], "u") for n in range(9)]
    assert [each.campaign for each in decisions] == ["deal"] * 3 + ["a"] * 2 + ["b"] * 3 + [None]
    assert allocator.spend_micros() == {"acme": 50, "a": 20, "b": 30, "deal": 0}
    assert allocator.decide(START + 31 * 24 * HOUR, [2], [5], [10]).campaign == "b"


def test_floors_and_exclusion_keys_bind_only_their_own_impressions():
    allocator = Allocator([{"id": name, "budget": 1, **FLIGHT} for name in "ab"], "greedy")

    def decide(**fields):
        decision = allocator.decide(START, [0, 1], [9, 5], [1, 1], **fields)
        return decision.campaign or decision.reason

    assert [decide(floor_micros=floor) for floor in (9, np.int64(8), None)] == ["floor", "a", "a"]
    pages = ["p", "p", "p", "q", None]
    assert [decide(exclusion_key=page) for page in pages] == ["a", "b", "exclusion", "a", "a"]
    for floor in (-1, 0.5, 10**13, "9"):
        with pytest.raises(DualpaceError, match="floor_micros"):
            decide(floor_micros=floor)


@pytest.mark.parametrize("user", [None, "", "00000000-0000-0000-0000-000000000000"])
def test_an_impression_with_no_user_cannot_win_a_capped_campaign(user):
    allocator = Allocator([{"id": "a", "budget": 1, "frequency_cap": "1/1h", **FLIGHT}], "greedy")
    assert allocator.decide(START, [0], [5], [5], user).reason == "frequency_cap"
    assert allocator.decide(START, [0], [5], [5], "u").reason == "allocated"


@pytest.mark.parametrize("billing", ["outcome", "click"])
def test_billing_that_needs_outcomes_is_refused(billing):
    with pytest.raises(DualpaceError, match=f"'a' is billed on {billing}"):
        Allocator([{"id": "a", "budget": 1, "billing": billing, **FLIGHT}])
