"""The simulator is worth only what it catches, so each test breaks the engine on purpose."""

import re

import pytest
from msgspec.structs import replace

from pipeline.engine import forgetting, invariants
from pipeline.engine.exchange import Exchange
from pipeline.engine.roster import Roster
from pipeline.errors import DualpaceError
from pipeline.storage.checkpoint import Checkpoint
from tests.faults import simulated_cluster
from tests.faults.simulated_cluster import Owner
from tests.faults.simulator import BrokenPromise, simulate

SEEDS = range(300)
PASSED_A_LIMIT = "overspend|cut|daily_cap"


@pytest.fixture(autouse=True)
def without_the_engines_own_checks(monkeypatch):
    for name in ("check_wins", "check_books", "check_trades"):
        monkeypatch.setattr(invariants, name, lambda *_: None)


def first_catch(kinds):
    """The first seed in which a promise of one of these kinds is found broken."""
    for seed in SEEDS:
        try:
            simulate(seed)
        except BrokenPromise as broken:
            if re.search(rf"(^|; )({kinds}):", str(broken)):
                return seed
    return None


def misread_terms(monkeypatch, change):
    """Kernels cannot be patched, so this gives them wrong terms. `change` alters a Listing."""
    for name in ("_terms_of", "_limits_of"):
        read = getattr(Roster, name)
        monkeypatch.setattr(
            Roster, name, lambda roster, each, more, read=read: read(roster, change(each), more)
        )


def with_terms(listing, **terms):
    return replace(listing, campaign=replace(listing.campaign, **terms))


def test_shares_that_add_up_to_more_than_the_budget(monkeypatch):
    monkeypatch.setattr(Roster, "_share", lambda roster, micros: micros // roster._shards + 2)
    assert first_catch(PASSED_A_LIMIT) is not None


def test_no_daily_cap_under_outcome_billing(monkeypatch):
    misread_terms(
        monkeypatch,
        lambda each: with_terms(each, daily_cap_micros=None) if each.campaign.billing == "outcome" else each,
    )
    assert first_catch("daily_cap") is not None


def test_a_shard_that_spends_after_the_cut_of_a_daily_cap_without_hearing_from_the_others(monkeypatch):
    misread_terms(monkeypatch, lambda listing: replace(listing, cut_at=(listing.cut_at[0], 0)))
    assert first_catch("daily_cap|cut") is not None


def test_a_daily_cap_that_stays_as_it_was_when_it_is_cut(monkeypatch):
    update = Roster.update

    def never_lower(roster, listings):
        def kept(new):
            old = roster.listing(new.campaign.id)
            caps = [old and old.campaign.daily_cap_micros, new.campaign.daily_cap_micros]
            return with_terms(new, daily_cap_micros=max(caps)) if all(caps) else new

        return update(roster, [kept(listing) for listing in listings])

    monkeypatch.setattr(Roster, "update", never_lower)
    assert first_catch("daily_cap") is not None


@pytest.mark.parametrize(("terms", "kind"), [({"status": "active"}, "paused"), ({"dayparts": ()}, "daypart")])
def test_a_timetable_that_is_ignored(monkeypatch, terms, kind):
    misread_terms(monkeypatch, lambda listing: with_terms(listing, **terms))
    assert first_catch(kind) is not None


def test_transfers_that_destroy_their_money(monkeypatch):
    balance = Exchange._balance
    monkeypatch.setattr(Exchange, "_balance", lambda *given: replace(balance(*given), given_micros=0))
    assert first_catch("conservation") is not None


def test_shards_that_keep_their_money_to_themselves(monkeypatch):
    monkeypatch.setattr(Exchange, "_offer", lambda *_: 0)
    assert first_catch("stuck") is not None


def test_a_giver_that_sends_before_it_debits(monkeypatch):
    give, debts = Exchange._give, {}

    def give_now_and_debit_next_time(exchange, opened, peer, micros):
        opened.purse["transferred_micros"] -= debts.pop((exchange, opened.id), 0)
        given = debts[exchange, opened.id] = give(exchange, opened, peer, micros)
        opened.purse["transferred_micros"] += given
        return given

    monkeypatch.setattr(Exchange, "_give", give_now_and_debit_next_time)
    assert first_catch(PASSED_A_LIMIT) is not None


def test_a_taker_that_credits_a_repeated_transfer(monkeypatch):
    hear = Exchange._hear

    def forget_and_hear(exchange, opened, transfer, balance):
        opened.peers[transfer.sender].taken_micros = 0
        return hear(exchange, opened, transfer, balance)

    monkeypatch.setattr(Exchange, "_hear", forget_and_hear)
    assert first_catch(PASSED_A_LIMIT) is not None


def test_a_frequency_cap_that_starts_afresh_when_its_wins_are_dropped(monkeypatch):
    monkeypatch.setattr(forgetting, "note_lost_wins", lambda *_: None)
    assert first_catch("frequency_cap") is not None


def test_a_checkpoint_that_does_not_wait_for_its_answers(monkeypatch):
    monkeypatch.setattr(Owner, "is_acknowledged", lambda owner: True)
    assert first_catch("unanswered") is not None


def test_a_checkpoint_that_deletes_before_its_root_is_stored(monkeypatch):
    checkpoint_of = simulated_cluster.checkpoint_of

    def deletions_first(shard, stored):
        pages, root, deletions = checkpoint_of(shard, stored)
        return Checkpoint({key: None for key in deletions if key.part != "root"} | pages, root, deletions)

    monkeypatch.setattr(simulated_cluster, "checkpoint_of", deletions_first)
    with pytest.raises(DualpaceError, match="lacks pages"):
        first_catch(PASSED_A_LIMIT)
