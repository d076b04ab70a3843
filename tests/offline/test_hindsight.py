import pytest

from pipeline.formats.json.impressions import decode_json
from pipeline.offline.hindsight import hindsight_of
from tests.scenario import DAY, HOUR, START, at, campaign, decoded, impression


def optimum(campaigns, records):
    return hindsight_of(campaigns, [decoded(decode_json, records)]).solve(gap=1e-7)


def test_a_parents_budget_and_dayparts_bind_its_children():
    parent = campaign("brand", 25, dayparts=((0, 60),), timezone="Etc/GMT")
    records = [
        impression(a=(40, 10)),
        impression(b=(30, 10)),
        impression(b=(20, 10)),
        impression(START + HOUR, a=(99, 1)),
    ]
    found = optimum([parent, *(campaign(name, parent="brand") for name in "ab")], records)
    assert (found.bound, *found.spend, *found.prices) == pytest.approx((80, 25, 10, 15, 2, 0, 0))


def test_a_monthly_cap_renews_in_its_owners_time_zone():
    parent = campaign("brand", None, end=None, monthly_cap_micros=10, utc_offsets=((0, 2 * HOUR),))
    times = ("2026-03-05T00:00Z", "2026-03-31T21:00Z", "2026-03-31T23:00Z")
    records = [impression(at(time), a=(value, 10)) for time, value in zip(times, (50, 70, 20), strict=True)]
    assert optimum(
        [parent, campaign("a", end=START + 60 * DAY, parent="brand")], records
    ).bound == pytest.approx(90)


def test_goals_are_met_by_priority_and_value_is_what_is_left_to_earn():
    book = [campaign("top", None, goal=2, priority=1), campaign("low", None, goal=9), campaign("open")]
    records = [impression(top=0, open=value) for value in (10, 20, 30)] + [impression(top=0, low=5, open=90)]
    found = optimum(book, records)
    assert (found.bound, *found.wins) == pytest.approx((35, 2, 1, 1))


def test_value_is_what_a_win_earns_above_its_floor():
    records = [impression(a=100) | {"floor_micros": floor} for floor in (0, 70, 500)]
    assert optimum([campaign("a")], records).bound == pytest.approx(130)
