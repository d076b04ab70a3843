import pytest

from pipeline.engine.exchange import Exchange
from pipeline.engine.roster import Roster
from pipeline.errors import DualpaceError
from pipeline.formats.checkpoint import Checkpoint
from tests.faults import simulator
from tests.faults.simulator import BrokenPromise, Owner, simulate

SEEDS = range(300)


def test_no_fault_breaks_a_promise():
    worlds = [(len(w.transfers), len(w.answers) - len(set(w.answers))) for w in map(simulate, SEEDS)]
    # The runs must really move money and repeat answers, or they would show nothing.
    assert sum(transfers > 0 and repeats > 0 for transfers, repeats in worlds) > len(SEEDS) / 3


def catches(pattern, error=BrokenPromise):
    with pytest.raises(error, match=pattern):
        for seed in SEEDS:
            simulate(seed)


def test_it_catches_a_ledger_whose_shares_add_up_to_more_than_the_budget(monkeypatch):
    monkeypatch.setattr(Roster, "_share", lambda roster, micros: micros // roster._shards + 2)
    catches("overspend|cut|daily_cap")


def test_it_catches_a_giver_that_sends_before_it_debits(monkeypatch):
    give, debts = Exchange._give, {}

    def give_now_and_debit_next_time(exchange, row, purse, peer, micros):
        purse["transferred_micros"] -= debts.pop((exchange, row, int(purse["day"])), 0)
        given = debts[exchange, row, int(purse["day"])] = give(exchange, row, purse, peer, micros)
        purse["transferred_micros"] += given
        return given

    monkeypatch.setattr(Exchange, "_give", give_now_and_debit_next_time)
    catches("overspend|cut|daily_cap|contradiction|state")


def test_it_catches_a_taker_that_credits_a_repeated_transfer(monkeypatch):
    hear = Exchange._hear

    def forget_and_hear(exchange, row, purse, transfer, balance):
        exchange.dealings[row][balance.day][transfer.sender].taken_micros = 0
        return hear(exchange, row, purse, transfer, balance)

    monkeypatch.setattr(Exchange, "_hear", forget_and_hear)
    catches("overspend|cut|daily_cap")


def test_it_catches_a_checkpoint_that_does_not_wait_for_its_answers(monkeypatch):
    monkeypatch.setattr(Owner, "is_acknowledged", lambda owner: True)
    catches("lost")


def test_it_catches_a_checkpoint_that_deletes_before_its_root_is_stored(monkeypatch):
    checkpoint_of = simulator.checkpoint_of

    def deletions_first(shard, stored):
        pages, root, deletions = checkpoint_of(shard, stored)
        return Checkpoint({key: None for key in deletions if key.part != "root"} | pages, root, deletions)

    monkeypatch.setattr(simulator, "checkpoint_of", deletions_first)
    catches("lacks pages", DualpaceError)
