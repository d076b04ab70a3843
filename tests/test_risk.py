from functools import partial

import numpy as np
import pytest

from pipeline import DualpaceError, risk
from pipeline.engine.campaign import campaign_key
from pipeline.engine.entries import Plan
from pipeline.engine.rules import LOG_FLOOR_MICROS, PACE, Rule
from tests.scenario import HOUR, START, Scenario, campaign, impression

RULES = [rule.name.lower() for rule in Rule]
CURVED = ["log", "exponential", "mirror", "rolling"]
NAMES = "abcde"
IMPRESSIONS = 60


def arguments_of(rule, budget, price, progress):
    """Those that follow `left` or `belief`."""
    return {
        "greedy": (budget,),
        "fixed": (budget, price),
        "log": (budget, price, 0.05 * budget),
        "exponential": (budget, price, 3, progress),
        "mirror": (budget, price, 2 / budget, progress),
        "rolling": (budget, price, 3, progress, 0.4),
    }[rule]


def paces_of(rule, budget, price):
    """The same settings, as the kernel takes them."""
    paces = np.zeros(len(budget), PACE)
    paces["price"], paces["micros_per_ms"] = price, budget / HOUR
    paces["from_ms"], paces["until_ms"] = START, START + HOUR
    paces["barrier_micros"] = 0.05 * budget * (rule == "log")
    paces["gain"] = 3 / budget * (rule in ("exponential", "rolling"))
    paces["slope"] = 2 / budget * (rule == "mirror")
    paces["lift"] = 0.4 * (rule == "rolling")
    return paces


def value_of(rule, arguments, left):
    return getattr(risk, f"{rule}_value")(left, *arguments)


def decisions(rule, largest_cost):
    """Run the real shard, and yield (value function, left, values, costs, choice) for each impression.

    Every campaign bids. The choice after the last campaign is nobody.
    """
    for seed in range(5):
        rng = np.random.default_rng(seed)
        budget = rng.integers(10**7, 2 * 10**7, len(NAMES))
        terms = [campaign(name, int(b), end=START + HOUR) for name, b in zip(NAMES, budget, strict=True)]
        scenario = Scenario(*terms, rule=Rule[rule.upper()])
        keys = np.array([campaign_key(name) for name in NAMES])
        paces = paces_of(rule, budget, rng.uniform(0, 1.5, len(NAMES)) * (rng.random(len(NAMES)) < 0.8))
        scenario.network.deliver({0: Plan(Rule[rule.upper()], 0, keys, np.ones_like(keys), paces)})
        left = budget.copy()
        for time in range(0, HOUR, HOUR // IMPRESSIONS):
            price = scenario.network.shards[0].books.paces["price"][1:].copy()  # mirror projects it
            values, costs = rng.integers(1, largest_cost, (2, len(NAMES)))
            bids = dict(zip(NAMES, zip(values.tolist(), costs.tolist(), strict=True), strict=True))
            (winner,) = scenario.winners([impression(START + time, **bids)])
            choice = NAMES.index(winner) if winner else len(NAMES)
            value = partial(value_of, rule, arguments_of(rule, budget, price, time / HOUR))
            yield value, left, values, costs, choice
            left = left - costs * (np.arange(len(NAMES)) == choice)


def risks(value, left, values, costs):
    """After each choice. One that cannot be paid has no end of risk."""
    after = [
        risk.risk(values[i], value(left - paid)) if paid[i] <= left[i] else np.inf
        for i, paid in enumerate(np.diag(costs))
    ]
    return np.array([*after, risk.risk(0, value(left))])


def slope(value, left):
    return (value(left + 0.25) - value(left - 0.25)) / 0.5


@pytest.mark.parametrize("rule", ["greedy", "fixed"])
def test_with_a_straight_value_the_choice_has_exactly_the_least_risk(rule):
    chosen = set()
    for *position, choice in decisions(rule, 4 * 10**6):
        assert choice == risks(*position).argmin()
        chosen.add(choice)
    assert len(chosen) == len(NAMES) + 1


@pytest.mark.parametrize("rule", CURVED)
def test_with_a_curved_value_the_choice_has_the_least_risk_to_first_order(rule):
    for value, left, values, costs, choice in decisions(rule, 4 * 10**6):
        payable = costs <= left
        at = np.where(payable, left - costs, 0) + LOG_FLOOR_MICROS if rule == "log" else left
        change = np.where(payable, costs * slope(value, at) - values, np.inf)
        assert choice == np.append(change, 0).argmin()


@pytest.mark.parametrize("rule", CURVED)
def test_large_bids_can_miss_the_least_risk_by_their_cost_times_the_move_in_price(rule):
    misses = 0
    for value, left, values, costs, choice in decisions(rule, 4 * 10**6):
        after = risks(value, left, values, costs)
        if choice != after.argmin():
            misses += 1
            # `log` charges a bid too much, and so passes over the best. The others charge too little.
            i = after.argmin() if rule == "log" else choice
            move = slope(value, np.maximum(left - costs, 1)) - slope(value, np.maximum(left, 1))
            assert after[choice] - after.min() <= costs[i] * move[i]
    assert 0 < misses < IMPRESSIONS * 5 / 2


@pytest.mark.parametrize("rule", CURVED)
def test_small_bids_get_exactly_the_least_risk(rule):
    for *position, choice in decisions(rule, 1000):
        assert choice == risks(*position).argmin()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(3))
def test_each_penalty_is_the_dual_of_its_value(rule, seed):
    rng = np.random.default_rng(seed)
    budget = rng.uniform(1, 5)
    arguments = arguments_of(rule, budget, rng.uniform(0.2, 2), rng.random())
    value, penalty = partial(value_of, rule, arguments), getattr(risk, f"{rule}_penalty")

    shares = (0, 1) if rule in ("greedy", "fixed", "log") else (-3, 9)
    left = budget * np.linspace(*shares, 20_001)
    values = value(left)
    for belief in (0, *rng.uniform(0, 4, 10)):
        assert penalty(belief, *arguments) == pytest.approx((values - belief * left).max(), abs=1e-5)

    beliefs = np.append(0, np.geomspace(1e-3, 100, 100_000))
    penalties = penalty(beliefs, *arguments)
    for left in budget * rng.uniform(0.05, 1, 10):
        assert value(left) == pytest.approx((beliefs * left + penalties).min(), abs=1e-3)


def test_only_rolling_can_be_moved_from_a_price_of_zero():
    assert risk.exponential_penalty([0, 0.1], 10, 0, 3, 0.5).tolist() == [0, np.inf]
    assert np.isfinite(risk.rolling_penalty(0.1, 10, 0, 3, 0.5, 0.4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk.log_value(1, 2, 0.5, 0), "gamma must be positive"),
        (lambda: risk.fixed_penalty(-1, 2, 0.5), "belief must not be negative"),
        (lambda: risk.fixed_value(float("nan"), 2, 0.5), "left must be finite"),
        (lambda: risk.fixed_value([1, 2], [1, 2, 3], 0.5), "arrays of one length"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(DualpaceError, match=message):
        call()
