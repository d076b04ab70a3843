import numpy as np
import pytest

from pipeline.engine.roster import Listing, Roster
from pipeline.lp.program import MONEY
from pipeline.planning.accounts import Accounts
from pipeline.planning.horizon import horizons
from pipeline.planning.lineage import Lineage
from pipeline.traffic.forecast import HEDGE, forecast
from pipeline.traffic.local_time import LocalTime
from pipeline.traffic.sampler import TICK_MS
from tests.scenario import DAY, HOUR, START, campaign

WEEKDAY = [5] * 8 + [20] * 16  # impressions a tick, by the hour


def curve_after(hourly, silence=0):
    """The curve, and the time at which it is made."""
    counts = np.repeat(np.array(hourly, float), HOUR // TICK_MS)
    now = START + len(hourly) * HOUR + silence
    return forecast(START, counts, now), now


def rates_after(hourly, hours, silence=0):
    """A tick, in each of these hours from now, with the hedge taken off."""
    (curve, now), hours = curve_after(hourly, silence), np.array(hours)
    hedge = 1 + HEDGE * np.minimum((hours + 0.5) / 24, 1)
    return curve.between(now + hours * HOUR, now + (hours + 1) * HOUR) / (HOUR // TICK_MS) / hedge


def test_under_a_day_of_traffic_is_expected_to_go_on_as_it_is():
    assert rates_after([7] * 3, [0, 5, 1000]) == pytest.approx(7, rel=0.01)


def test_the_shape_of_the_day_is_learnt():
    assert rates_after(WEEKDAY, [3, 12, 27]) == pytest.approx([5, 20, 5], rel=0.02)


def test_the_shape_of_the_week_is_learnt():
    week = WEEKDAY * 5 + [rate // 5 for rate in WEEKDAY] * 2
    assert rates_after(week * 2, [12, 5 * 24 + 12]) == pytest.approx([20, 4], rel=0.05)


def test_a_busy_morning_raises_the_next_hour_more_than_the_evening():
    soon, evening = rates_after(WEEKDAY * 2 + [2 * rate for rate in WEEKDAY[:12]], [0, 10])
    assert 40 >= soon > 34 and 30 > evening > 24


def test_an_outage_is_not_taken_for_the_usual_traffic():
    assert rates_after(WEEKDAY * 2 + [0] * 72 + WEEKDAY, [3, 12]) == pytest.approx([5, 20], rel=0.02)
    assert rates_after(WEEKDAY, [3, 12], silence=7 * DAY) == pytest.approx([5, 20], rel=0.02)


def test_a_silence_is_expected_again_only_if_it_has_recurred_or_lasted_a_night():
    closed = [9] * 3 + [0] * 4 + [9] * 17
    assert [*rates_after([9] * 24 + closed, [5]), *rates_after(closed, [5])] == pytest.approx(
        [9, 9], rel=0.02
    )
    assert rates_after(closed * 2, [5]) < 0.1 and rates_after([9] * 3 + [0] * 12 + [9] * 9, [8]) < 0.1


def test_the_day_follows_a_change_of_the_clocks():
    counts, now = np.repeat(np.array(WEEKDAY * 3, float), HOUR // TICK_MS), START + 3 * DAY
    local = LocalTime([campaign("a", timezone="Europe/London", utc_offsets=((0, 0), (now + HOUR, HOUR)))])
    morning = forecast(START, counts, now, local).between(now + 7 * HOUR, now + 8 * HOUR)
    assert morning / (HOUR // TICK_MS) == pytest.approx(20, rel=0.06)


def test_any_counts_give_a_finite_curve_that_rises():
    rng = np.random.default_rng(0)
    for _ in range(100):
        counts = rng.poisson(10 ** rng.uniform(-4, 1), int(10 ** rng.uniform(0, 5.3))).astype(float)
        counts[[0, -1]] += 1
        first = START + TICK_MS * int(rng.integers(10**5))
        curve = forecast(first, counts, first + (len(counts) - 1) * TICK_MS + int(10 ** rng.uniform(-1, 9)))
        assert np.isfinite(curve.totals).all() and (np.diff(curve) >= 0).all()


def horizon_of(hours, **terms):
    roster, (curve, now) = Roster([Listing(campaign("a", **terms))]), curve_after([1] * hours)
    return horizons(roster, Lineage(roster.terms), Accounts.of(roster, [], 1), curve, now)


def test_only_traffic_inside_the_dayparts_counts():
    mondays = horizon_of(6, end=START + 700 * DAY, dayparts=((0, 12 * 60),))
    ticks = HOUR // TICK_MS
    assert mondays.flight["past"][1] == 6 * ticks and mondays.edge_ms[1] == START + 12 * HOUR
    assert mondays.flight["future"][1] == pytest.approx(100 * 12 * ticks * (1 + HEDGE), rel=0.03)


@pytest.mark.parametrize(
    ("budget", "by_day", "money", "spendable"), [(300, 0, 300, 300), (9000, 1, 100, 3000)]
)
def test_the_period_is_the_day_only_when_the_daily_cap_binds(budget, by_day, money, spendable):
    horizon = horizon_of(6, budget=budget, daily_cap_micros=100)
    period = horizon.pacing[MONEY, 1]
    assert (period["number"] > 0, period["left"], horizon.usable[MONEY, 1]) == (by_day, money, spendable)


@pytest.mark.filterwarnings("error")
def test_traffic_that_comes_only_in_bursts_is_expected_to_go_on():
    counts = np.zeros((8, 4 * HOUR // TICK_MS))
    counts[:, :40] = 5
    now = START + 28 * HOUR + 40 * TICK_MS
    curve = forecast(START, np.trim_zeros(counts.ravel()), now)
    assert curve.between(now, now + DAY) == pytest.approx(6 * 200, rel=0.25)
