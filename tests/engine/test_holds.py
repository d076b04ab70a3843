import pytest

from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, campaign, impression


@pytest.fixture(params=[1, 4])
def scenario(request):
    return Scenario(campaign("a", budget=10_000, billing="outcome"), shards=request.param)


def outcome(won=True, cost=None, time=START + SECOND, id="r"):
    return {"id": id, "user": "u", "time": time, "won": won, "cost_micros": cost}


def money(scenario):
    return [scenario.total(field) for field in ("spend_micros", "held_micros", "late")]


def pass_time(scenario, until):
    scenario.send(impression(until + i) for i in range(200))


@pytest.mark.parametrize(
    ("outcomes", "spend_held_late", "results"),
    [
        ([], [0, 2000, 0], {}),
        ([outcome()], [2000, 0, 0], {"settled": 1}),
        ([outcome(cost=1750)], [1750, 0, 0], {"settled": 1}),
        ([outcome(won=False)], [0, 0, 0], {"released": 1}),
        ([outcome(cost=2500)], [2000, 0, 500], {"settled": 1, "above_hold": 1}),
        ([outcome(time=START + HOUR)], [0, 0, 2000], {"late": 1, "expired": 1}),
        ([outcome(), outcome(), outcome(cost=2000)], [2000, 0, 0], {"settled": 1, "repeated": 2}),
        (
            [outcome(cost=1750), outcome(cost=1750), outcome(cost=1900)],
            [1750, 0, 0],
            {"settled": 1, "repeated": 1, "conflicting": 1},
        ),
    ],
)
def test_what_an_outcome_does_to_a_hold(scenario, outcomes, spend_held_late, results):
    scenario.send([impression(id="r", user="u", a=2000)])
    for each in outcomes:
        scenario.settle(each)
    assert (money(scenario), scenario.results()) == (spend_held_late, results)


def test_an_outcome_before_its_impression_waits_for_it(scenario):
    scenario.settle(outcome(cost=1500))
    scenario.send([impression(id="r", user="u", a=2000)])
    assert (money(scenario), scenario.results()) == ([1500, 0, 0], {"early": 1, "settled": 1})


def test_an_outcome_whose_impression_never_comes_is_shown_as_unmatched(scenario):
    scenario.settle(outcome(cost=1500))
    pass_time(scenario, START + HOUR)
    assert scenario.results() == {"early": 1, "unmatched": 1}
    assert sum(statement.unmatched_micros for statement in scenario.network.statements()) == 1500


def test_expired_money_is_spent_again_and_a_late_win_never_passes_the_budget(scenario):
    assert scenario.winners([impression(id="r", user="u", a=10_000)]) == ["a"]
    assert set(scenario.reasons(impression(a=1) for _ in range(20))) == {"budget"}
    pass_time(scenario, START + HOUR)
    assert scenario.winners([impression(START + HOUR, "v", id="s", a=10_000)]) == ["a"]
    scenario.settle(outcome(), {**outcome(id="s", time=START + HOUR), "user": "v"})
    assert money(scenario) == [10_000, 0, 10_000]


def test_a_hold_with_a_stray_time_does_not_keep_others_from_expiring(scenario):
    pass_time(scenario, START)
    scenario.send([impression(START + 20 * DAY, "u", a=1), impression(START + MINUTE, "u", a=2000)])
    pass_time(scenario, START + HOUR)
    assert money(scenario) == [0, 1, 0]


def test_a_win_after_midnight_is_booked_to_the_day_of_its_impression():
    scenario = Scenario(campaign("a", billing="outcome", daily_cap_micros=2000))
    scenario.send([impression(START + DAY - 10 * SECOND, "u", id="r", a=2000)])
    scenario.settle(outcome(cost=1500, time=START + DAY + 20 * SECOND))
    first_day, second_day = START + DAY - SECOND, START + DAY + MINUTE
    impressions = [impression(first_day, a=501), impression(first_day, a=500), impression(second_day, a=2000)]
    assert scenario.winners(impressions) == [None, "a", "a"]
