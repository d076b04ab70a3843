import pytest

from pipeline.engine.campaign import FrequencyCap
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, campaign, impression, traffic


@pytest.mark.parametrize("gap", [1, SECOND, 10 * MINUTE, HOUR])
def test_the_clock_keeps_up_with_dense_and_sparse_traffic(gap):
    scenario = Scenario(campaign("a"))
    scenario.send(traffic(START, gap=gap))
    assert scenario.clock_ms == START + 99 * gap


@pytest.mark.parametrize("shards", [1, 4])
def test_stray_times_are_answered_or_rejected_and_move_nothing(shards):
    terms = {"end": START + 300 * DAY, "daily_cap_micros": 10, "frequency_cap": FrequencyCap(1, HOUR)}
    scenario = Scenario(campaign("a", **terms), shards=shards)
    scenario.send(traffic(START, 300))
    assert scenario.winners([impression(START + 299 * SECOND, "u", a=9)]) == ["a"]
    strays = [impression(START + days * DAY, "u", a=1) for days in (21, 22, 23, 24, 25, 11_000)]
    answers = scenario.send(strays)
    assert [answer is None for answer in answers] == [False] * 5 + [True]
    assert [reject.reason for reject in scenario.rejects] == ["over_limit"]
    assert scenario.clock_ms == START + 299 * SECOND
    now = START + 300 * SECOND
    assert scenario.reasons([impression(now, "u", a=1), impression(now, "v", a=2)]) == [
        "frequency_cap",
        "daily_cap",
    ]
    assert scenario.winners([impression(START + DAY, "u", a=10)]) == ["a"]


def test_a_stray_time_in_first_place_does_not_set_the_clock():
    scenario = Scenario(campaign("a"))
    scenario.send([impression(START + 11_000 * DAY), *traffic(START)])
    assert scenario.clock_ms == START + 99 * SECOND


@pytest.mark.parametrize("shards", [1, 4])
def test_the_clock_follows_traffic_that_resumes_after_a_week(shards):
    scenario = Scenario(campaign("a", daily_cap_micros=200), shards=shards)
    for start in (START, START + 7 * DAY):
        assert scenario.winners(traffic(start, 200, a=1)) == ["a"] * 200
        assert scenario.clock_ms == start + 199 * SECOND


@pytest.mark.parametrize("shards", [1, 4])
def test_yesterdays_impression_counts_against_yesterday(shards):
    scenario = Scenario(campaign("a", daily_cap_micros=101), shards=shards)
    scenario.send(traffic(START, a=1))
    scenario.send(traffic(START + DAY, a=1))
    late = [impression(START + HOUR, a=1) for _ in range(5)]
    assert scenario.winners(late).count("a") == 1
    assert scenario.winners(traffic(START + DAY + 100 * SECOND, 5, a=1)).count("a") == 1
