import numpy as np
import pytest

from pipeline.engine.campaign import campaign_key
from pipeline.engine.entries import NO_ROUND, Plan, Timeout
from pipeline.engine.routing import route_impressions
from pipeline.engine.rules import PACE, Rule
from pipeline.formats.json.impressions import decode_json
from pipeline.offline.network import IMPRESSIONS
from tests.scenario import DAY, START, Scenario, campaign, decoded, impression

SHARDS = pytest.mark.parametrize("shards", [1, 2, 4, 8])


@SHARDS
@pytest.mark.parametrize("burst", [10, 1000])
def test_a_budget_for_ten_impressions_buys_exactly_ten(shards, burst):
    scenario = Scenario(campaign("a", budget=20_000, pacing="asap"), shards=shards, rule=Rule.ROLLING)
    assert scenario.winners(impression(a=2000) for _ in range(burst)).count("a") == 10


@SHARDS
def test_a_campaign_whose_audience_is_on_one_shard_spends_everything_there(shards):
    scenario = Scenario(campaign("a", budget=100_000), shards=shards)
    winners = [scenario.winners([impression(user="only", a=1000)])[0] for _ in range(105)]
    assert winners == ["a"] * 100 + [None] * 5


@SHARDS
def test_a_daily_cap_is_shared_like_a_budget(shards):
    scenario = Scenario(campaign("a", daily_cap_micros=7000), shards=shards)
    for day in range(12):
        assert (
            scenario.winners(impression(START + day * DAY + i, "only", a=1000) for i in range(50)).count("a")
            == 7
        )


@SHARDS
def test_spend_survives_a_raise_and_a_cut_below_it_stops_serving(shards):
    scenario = Scenario(campaign("a", budget=100), shards=shards)
    scenario.send(impression(user="only", a=1) for _ in range(40))
    scenario.edit(campaign("a", budget=150))
    scenario.edit(campaign("a", budget=30))
    assert set(scenario.reasons(impression(a=1) for _ in range(100))) == {"budget"}
    assert scenario.total("spend_micros") == 40


@SHARDS
@pytest.mark.parametrize("limit", ["budget", "daily_cap_micros"])
def test_a_cut_holds_from_the_next_impression_and_strands_nothing(shards, limit):
    scenario = Scenario(campaign("a", **{limit: 1000}), shards=shards)
    scenario.send(impression(user="only", a=1) for _ in range(40))
    for new_limit in (55, 70, 69, 90):
        scenario.edit(campaign("a", **{limit: new_limit}))
        before = scenario.total("spend_micros")
        scenario.send(impression(a=1) for _ in range(100))
        assert scenario.total("spend_micros") == max(new_limit, before)


@SHARDS
def test_a_daily_cap_added_at_noon_counts_the_morning(shards):
    scenario = Scenario(campaign("a"), shards=shards)
    scenario.send(impression(a=1) for _ in range(40))
    scenario.edit(campaign("a", daily_cap_micros=50))
    assert scenario.winners(impression(a=1) for _ in range(100)).count("a") == 10


@pytest.mark.parametrize("format", [1, 2])
def test_a_daily_cap_that_is_cleared_while_a_peer_is_silent_stops_nothing(format):
    scenario = Scenario(campaign("a", daily_cap_micros=80), shards=8, format=format)
    network = scenario.network
    batch = decoded(decode_json, [impression(user="only", a=50)])
    ((number, entry),) = route_impressions(IMPRESSIONS, Rule.GREEDY, batch, 8).items()
    _, *asks = network.shards[number].apply(entry, format).transfers
    scenario.edit(campaign("a"))
    network.deliver({ask.receiver: ask for ask in asks})
    network.deliver({number: Timeout(network.shards[number].open_round)})
    assert [answer["campaign"] for answer in scenario.answers.values()] == ["a"]


def test_a_silent_shard_delays_one_round_only_and_its_money_is_used_when_it_returns():
    scenario = Scenario(campaign("a", budget=10), campaign("b"), shards=2)
    network = scenario.network

    def offer(offset):
        batch = decoded(decode_json, [impression(user="only", a=8, b=1)], offset)
        ((number, entry),) = route_impressions(IMPRESSIONS, Rule.GREEDY, batch, 2).items()
        return network.shards[number], network.shards[number].apply(entry)

    shard, effects = offer(0)
    (ask,) = effects.transfers
    assert shard.waiting
    network.deliver({shard.number: Timeout(shard.open_round)})
    assert [answer["campaign"] for answer in scenario.answers.values()] == ["b"]
    assert offer(1)[1].transfers == []
    network.deliver({ask.receiver: ask})
    scenario.send([impression(), impression()])  # past the two offsets used above
    assert scenario.winners([impression(user="only", a=8, b=1)]) == ["a"]


def _offer(scenario, offset, user="only", **bids):
    """Apply one impression, and deliver no transfer. Returns its shard and the effects."""
    network, batch = scenario.network, decoded(decode_json, [impression(user=user, **bids)], offset)
    ((number, entry),) = route_impressions(IMPRESSIONS, network._rule, batch, len(network.shards)).items()
    return network.shards[number], network.shards[number].apply(entry, network.format)


@pytest.mark.parametrize(("format", "waits"), [(1, range(4, 20)), (2, range(2))])
def test_money_comes_ahead_of_demand_in_few_messages(format, waits):
    scenario, waited, asks = Scenario(campaign("a", budget=100_000), shards=4, format=format), 0, 0
    for offset in range(1000):
        shard, effects = _offer(scenario, offset, a=100)
        waited, asks = waited + len(shard.waiting), asks + bool(effects.transfers)
        scenario.network.deliver({ask.receiver: ask for ask in effects.transfers})
    assert scenario.total("spend_micros") == 100_000
    assert waited in waits
    assert asks < 20


def test_crumbs_gather_on_the_shard_that_won_last():
    scenario = Scenario(campaign("a", budget=400), shards=4)
    # Each shard has 100. A first win brings this one 75 from each other, which leaves them too little to use.
    for offset, cost in enumerate((90, 200, 110)):
        shard, effects = _offer(scenario, offset, a=cost)
        assert not shard.waiting
        assert {ask.round for ask in effects.transfers} <= {NO_ROUND}
        scenario.network.deliver({ask.receiver: ask for ask in effects.transfers})
    assert scenario.total("spend_micros") == 400


@pytest.mark.parametrize(
    ("pacing", "rival", "waits"),
    [("even", {"b": 45}, False), ("even", {"b": 10}, True), ("even", {}, True), ("asap", {"b": 99}, True)],
)
def test_a_priced_bid_gives_way_to_a_close_rival_rather_than_lengthen_a_queue(pacing, rival, waits):
    campaigns = campaign("a", budget=200, pacing=pacing), campaign("b", pacing="asap")
    scenario = Scenario(*campaigns, shards=4, rule=Rule.FIXED)
    paces = np.zeros(1, PACE)
    paces["price"], paces["from_ms"], paces["until_ms"] = 0.5, START, START + DAY
    plan = Plan(Rule.FIXED, START, np.array([campaign_key("a")]), np.array([1]), paces)
    scenario.network.deliver(dict.fromkeys(range(4), plan))
    for offset in range(8):  # The first has nobody ahead of it, and waits though it has a close rival.
        _offer(scenario, offset, a=100, **({} if offset else {"b": 49}))
    shard, _ = _offer(scenario, 8, a=100, **rival)
    assert len(shard.waiting) == 8 + waits
    assert scenario.total("spend_micros") == (0 if waits else 45)
