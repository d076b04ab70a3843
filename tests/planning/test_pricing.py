import numpy as np
import pytest

from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.roster import Listing, Roster
from pipeline.engine.rules import Rule
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from pipeline.planning.audiences import coming_traffic
from pipeline.planning.capping import quantile_groups
from pipeline.planning.planner import PlannerSettings
from pipeline.planning.pool import Draw, PricingSample, presence
from pipeline.traffic.sample import SAMPLED
from tests.scenario import DAY, HOUR, START, campaign

ROSTER = Roster([Listing(campaign(name, frequency_cap=FrequencyCap(2, DAY))) for name in "ab"])


def sample_of(bidders, span=HOUR, users=None):
    """One bid for each impression, from campaign 1 or 2, evenly over the span."""
    count = len(bidders)
    impressions = np.ones(count, SAMPLED)
    impressions["time_ms"] = START + np.arange(count) * span // count
    impressions["audience_hash"] = np.arange(count) if users is None else users
    amounts = np.arange(1, count + 1, dtype=np.float32)
    first, keys = np.arange(count + 1), ROSTER.terms["key"]
    return PricingSample(impressions, first, np.int32(bidders), value=amounts, cost=amounts, keys=keys)


def evenly(sample):
    return Draw(sample, np.full(len(sample.impressions), 1 / len(sample.impressions)))


def coming_share(chances, span, horizon):
    rng = np.random.default_rng(0)
    sample = sample_of(1 + (rng.random(len(chances)) < chances), span)
    return coming_traffic(sample, horizon, rng)[1][sample.campaign == 2].sum()


def test_a_growing_audience_is_expected_to_be_larger_and_a_steady_one_is_not():
    assert coming_share(np.linspace(0.1, 0.5, 40_000), HOUR, HOUR) > 0.48
    assert coming_share(np.full(40_000, 0.3), HOUR, HOUR) == pytest.approx(0.3, abs=0.015)


def test_an_audience_that_comes_at_night_is_expected_at_night():
    hours = np.linspace(0, 47.5, 100_000)
    assert coming_share(np.where(hours % 24 < 12, 0.8, 0.2), int(47.5 * HOUR), 8 * HOUR) > 0.6


def test_the_time_before_a_campaign_was_bid_for_is_no_lack_of_supply():
    new = np.r_[np.ones(7500), np.tile([1, 2], 1250)]
    rare = 1 + (np.arange(10_000) % 2000 == 0)
    assert presence(evenly(sample_of(new)))[1:] == pytest.approx([1, 0.25], abs=0.03)
    assert presence(evenly(sample_of(rare)))[1:] == pytest.approx([1, 1])


def test_a_quantile_group_may_win_the_cap_from_each_of_its_users():
    users = np.r_[np.zeros(10), np.arange(90)]
    group, limits = quantile_groups(evenly(sample_of(np.ones(100), users=users)), ROSTER.terms)
    assert group.tolist() == np.repeat(np.arange(10), 10).tolist()
    assert limits == pytest.approx([0.02] + [0.1] * 9)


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
