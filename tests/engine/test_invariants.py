import pytest

from pipeline.engine.invariants import BrokenInvariant
from tests.scenario import Scenario, campaign, impression


def test_books_that_do_not_add_up_stop_the_shard():
    scenario = Scenario(campaign("a"))
    scenario.network.shards[0].ledger.for_kernels.accounts["spend_micros"][1] = 1
    with pytest.raises(BrokenInvariant, match="'a' has spend and holds"):
        scenario.send([impression()])


def test_a_win_beyond_the_allowance_is_never_answered():
    scenario = Scenario(campaign("a", budget=10))
    scenario.send(impression(a=11) for _ in range(10))
    quotes = scenario.network.shards[0].ledger.for_kernels.quotes
    quotes["waits_from_micros"] = quotes["refused_from_micros"] = 12
    with pytest.raises(BrokenInvariant, match="'a' won more than"):
        scenario.send([impression(id="over", a=11)])
    assert "over" not in scenario.answers


def test_money_that_nobody_gave_stops_the_shard():
    scenario = Scenario(campaign("a", budget=10), shards=2)
    for shard in scenario.network.shards:
        shard.ledger.for_kernels.purses["transferred"][1, 0] = 1
    with pytest.raises(BrokenInvariant, match="given and taken"):
        scenario.send([impression(a=9)])


def test_a_change_that_would_miss_the_next_checkpoint_fails_at_once():
    (shard,) = Scenario(campaign("a")).network.shards
    for array in shard.books:
        with pytest.raises(ValueError, match="read-only"):
            array[1] = array[0]
