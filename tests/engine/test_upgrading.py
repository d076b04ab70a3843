import pytest

from pipeline.engine.campaign import FrequencyCap
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, campaign, impression, traffic

NOON = START + 12 * HOUR
FLIGHT = {"end": START + 300 * DAY, "pacing": "asap"}
SHARDS = pytest.mark.parametrize("shards", [1, 4])


@SHARDS
def test_spend_caps_and_holds_carry_over(shards):
    terms = {"frequency_cap": FrequencyCap(1, DAY), "daily_cap_micros": 150, "billing": "outcome", **FLIGHT}
    scenario, before = Scenario(campaign("a", **terms), shards=shards, format=1), traffic(NOON, a=1)
    scenario.send(before)
    scenario.upgrade()
    returning = [impression(NOON + 2 * MINUTE, each["user"], a=1) for each in before]
    assert set(scenario.reasons(returning)) == {"frequency_cap"}
    assert scenario.winners(traffic(NOON + 3 * MINUTE, a=1)).count("a") == 50
    scenario.settle(*({**each, "won": True} for each in before))
    scenario.send(traffic(NOON + HOUR, 200))
    assert (scenario.total("spend_micros"), scenario.total("held_micros")) == (100, 0)


@SHARDS
@pytest.mark.parametrize("offset", [30 * DAY, 73 * 365 * DAY])
def test_a_shard_whose_clock_format_1_had_lost_serves_again(shards, offset):
    terms = {"frequency_cap": FrequencyCap(1, DAY), "daily_cap_micros": 250, **FLIGHT}
    scenario, before = Scenario(campaign("a", **terms), shards=shards, format=1), traffic(NOON, a=1)
    scenario.send(before + traffic(NOON + offset, 200))
    assert not any(answer and answer["campaign"] for answer in scenario.send(traffic(NOON + HOUR, a=1)))
    scenario.upgrade()
    assert scenario.winners(traffic(NOON + HOUR, 200, a=1)).count("a") == 150
    assert scenario.clock_ms == NOON + HOUR + 199 * SECOND
    assert scenario.reasons([impression(NOON + DAY - SECOND, before[0]["user"], a=1)]) == ["frequency_cap"]
    assert scenario.winners(traffic(NOON + DAY, 200, a=1)) == ["a"] * 200


def test_what_a_lost_clock_made_format_1_drop_is_refused_until_it_no_longer_matters():
    limits = {"a": {"frequency_cap": FrequencyCap(1, 2 * HOUR)}, "b": {"daily_cap_micros": 10}}
    scenario = Scenario(*(campaign(name, **FLIGHT, **terms) for name, terms in limits.items()), format=1)
    scenario.send(traffic(NOON - HOUR, 3000, a=1, b=2))
    scenario.send(traffic(NOON + 30 * DAY, a=1, b=2))
    assert scenario.network.shards[0].wins.head > 0
    scenario.upgrade()
    assert set(scenario.reasons(traffic(NOON, 3000, a=1, b=2))) == {"too_late"}
    assert set(scenario.winners(traffic(NOON + 2 * HOUR + MINUTE, a=1, b=2))) == {"a"}
    assert scenario.winners(traffic(START + DAY, a=1, b=2)).count("b") == 5


@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="with no wall clock, it looks like a return from a wrong date"
)
def test_old_traffic_that_comes_again_straight_after_the_upgrade_does_not_start_a_cap_afresh():
    scenario = Scenario(campaign("a", frequency_cap=FrequencyCap(1, HOUR), **FLIGHT), format=1)
    days = traffic(START, 5 * 1440, MINUTE, a=1)
    scenario.send(days)
    scenario.upgrade()
    again = [{**each, "id": f"again-{each['id']}"} for each in days]
    for first in range(0, len(again), 500):
        assert "allocated" not in scenario.reasons(again[first : first + 500])
