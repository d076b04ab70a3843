import numpy as np
import pytest

from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.roster import Listing, Roster
from pipeline.engine.rules import Rule
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from pipeline.planning.audiences import coming_traffic
from pipeline.planning.capping import quantile_groups
from pipeline.planning.habits import habits_of
from pipeline.planning.planner import PlannerSettings
from pipeline.planning.pool import Pool
from pipeline.traffic.local_time import UTC
from pipeline.traffic.sample import BID, SAMPLED, Sample
from tests.scenario import DAY, HOUR, START, campaign

ROSTER = Roster([Listing(campaign(name, frequency_cap=FrequencyCap(2, DAY))) for name in "ab"])


def pool_of(bidders, span=HOUR, users=None):
    """One bid for each impression, from campaign 1 or 2, evenly over the span."""
    count = len(bidders)
    impressions, bids = np.ones(count, SAMPLED), np.empty(count, BID)
    impressions["time_ms"] = START + np.arange(count) * span // count
    impressions["audience_hash"] = np.arange(count) if users is None else users
    bids["key"], bids["value"] = ROSTER.terms["key"][np.int64(bidders)], np.arange(1, count + 1)
    return Pool.of([Sample(impressions, bids)], ROSTER)


def coming_share(chances, span, horizon):
    rng = np.random.default_rng(0)
    pool = pool_of(1 + (rng.random(len(chances)) < chances), span)
    return np.average(pool.campaign == 2, weights=coming_traffic(pool, ROSTER.terms["key"], horizon, rng)[1])


def test_a_growing_audience_is_expected_to_be_larger_and_a_steady_one_is_not():
    assert coming_share(np.linspace(0.1, 0.5, 40_000), HOUR, HOUR) > 0.48
    assert coming_share(np.full(40_000, 0.3), HOUR, HOUR) == pytest.approx(0.3, abs=0.015)


@pytest.mark.parametrize(("by_day", "like"), [(0.2, 0), (0.8, 1)])
def test_night_and_day_are_unlike_only_if_an_audience_tells_them_apart(by_day, like):
    hours = np.linspace(0, 47.5, 20_000)
    bidders = 1 + (np.random.default_rng(0).random(len(hours)) < np.where(hours % 24 < 12, 0.8, by_day))
    habits = habits_of(pool_of(bidders, int(47.5 * HOUR)), ROSTER.terms, np.arange(3) > 0, UTC)
    assert habits.likeness(np.array([3]), np.array([7, 15]))[0] == pytest.approx([1, like], abs=0.02)


def test_the_time_before_a_campaign_was_bid_for_is_no_lack_of_supply():
    new = np.r_[np.ones(7500), np.tile([2, 1], 1250)]
    rare = 1 + (np.arange(10_000) % 2000 == 1999)
    assert pool_of(new).seen_from_ms[1:].tolist() == [0, START + 3 * HOUR // 4]
    assert pool_of(rare).seen_from_ms[1:].tolist() == [0, 0]


def test_a_quantile_group_may_win_the_cap_from_each_of_its_users():
    pool = pool_of(np.ones(100), users=np.r_[np.zeros(10), np.arange(90)])
    group, limits = quantile_groups(
        pool.impressions, np.ones(100), pool.campaign, pool.bids["value"], ROSTER.terms
    )
    assert group.tolist() == np.repeat(np.arange(10), 10).tolist()
    assert limits == pytest.approx([2] + [10] * 9)


@pytest.fixture(scope="module")
def earnings():
    def earn(seed, cap=None, **settings):
        shape = Shape(campaigns=12, bids=5, impressions=12_000, flight_ms=HOUR, users=1500, drift=1.5)
        generator = Generator(shape.changed(seed=seed, frequency_cap=cap))
        replay = Replay(generator.campaigns(), PlannerSettings(**settings))
        replay.seed(generator.batches(-1))
        return replay.run(generator.batches()).value_micros

    return earn


def test_every_rule_beats_greedy_and_rolling_beats_them_all(earnings):
    greedy, *published, rolling = (earnings(1, rule=rule) for rule in Rule)
    assert greedy < min(published) and max(published) < rolling


@pytest.mark.parametrize(
    ("caps", "share"), [("measured", 1), pytest.param("quantiles", 0.99, marks=pytest.mark.slow)]
)
def test_allowing_for_frequency_caps_earns_more_than_not(earnings, caps, share):
    cap = FrequencyCap(2, DAY)
    assert earnings(2, cap, caps=caps) > share * earnings(2, cap, caps="none")
