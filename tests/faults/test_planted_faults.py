"""The simulator is worth only what it catches, so each test breaks the engine on purpose."""

import re

import numpy as np
import pytest
from msgspec.structs import replace

from pipeline.engine import (
    clickables,
    delivery,
    forgetting,
    invariants,
    positions,
    resharding,
    retirement,
    settling,
)
from pipeline.engine.exchange import Exchange
from pipeline.engine.journal import KEY
from pipeline.engine.limits import LimitKind
from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.roster import Roster
from pipeline.engine.settling import Settler
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.storage.checkpoint import Checkpoint
from tests.faults import simulated_cluster, simulated_reshard
from tests.faults.simulated_cluster import Owner
from tests.faults.simulator import BrokenPromise, simulate

SEEDS = range(1000)  # A search ends at its first catch, which for most is among the first twenty.
PASSED_A_LIMIT = "overspend|cut|daily_cap"


@pytest.fixture(autouse=True)
def without_the_engines_own_checks(monkeypatch):
    for name in ("check_wins", "check_books", "check_trades"):
        monkeypatch.setattr(invariants, name, lambda *_: None)


def first_catch(kinds, detail=""):
    """The first seed in which a promise of one of these kinds is found broken."""
    for seed in SEEDS:
        try:
            simulate(seed)
        except BrokenPromise as broken:
            if re.search(rf"(^|; )({kinds}): {detail}", str(broken)):
                return seed
    return None


def misread_terms(monkeypatch, change):
    """Kernels cannot be patched, so this gives them wrong terms. `change` alters a Listing."""
    terms_of, limits_of = Roster._terms_of, Roster._limits_of

    def misread(roster, index, limit_count):
        true = roster.listings[index]
        roster.listings[index] = change(true)
        terms = terms_of(roster, index, limit_count)
        roster.listings[index] = true
        return terms

    monkeypatch.setattr(Roster, "_terms_of", misread)
    monkeypatch.setattr(Roster, "_limits_of", lambda roster, listing: limits_of(roster, change(listing)))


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
    misread_terms(monkeypatch, lambda listing: replace(listing, cut_at=(listing.cut_at[0], 0, 0, 0)))
    assert first_catch("daily_cap|cut", ".*(daily cap|DAILY_CAP)") is not None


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


def mishear(monkeypatch, change):
    """`change` alters each Balance that a shard receives."""
    receive = Exchange.receive

    def misheard(exchange, transfer, needs):
        return receive(exchange, replace(transfer, balances=list(map(change, transfer.balances))), needs)

    monkeypatch.setattr(Exchange, "receive", misheard)


def test_transfers_that_destroy_their_money(monkeypatch):
    mishear(monkeypatch, lambda balance: replace(balance, given=0))
    assert first_catch("conservation") is not None


def test_shards_that_keep_their_money_to_themselves(monkeypatch):
    mishear(monkeypatch, lambda balance: replace(balance, wanted=0))
    assert first_catch("stuck") is not None


def test_a_giver_that_sends_before_it_debits(monkeypatch):
    receive, debts = Exchange.receive, {}

    def give_now_and_debit_next_time(exchange, transfer, needs):
        transferred = exchange._shard.ledger.for_kernels.purses["transferred"]
        owed = debts.pop(exchange, 0)
        transferred[: np.size(owed), 0] -= owed
        before = transferred[:, 0].copy()
        traded = receive(exchange, transfer, needs)
        debts[exchange] = np.maximum(before - transferred[:, 0], 0)
        transferred[:, 0] += debts[exchange]
        return traded

    monkeypatch.setattr(Exchange, "receive", give_now_and_debit_next_time)
    assert first_catch(PASSED_A_LIMIT) is not None


def test_a_taker_that_credits_a_repeated_transfer(monkeypatch):
    receive = Exchange.receive

    def forget_and_receive(exchange, transfer, needs):
        exchange.peer_balances.table["taken"][:, transfer.sender] = 0
        return receive(exchange, transfer, needs)

    monkeypatch.setattr(Exchange, "receive", forget_and_receive)
    assert first_catch(PASSED_A_LIMIT) is not None


def test_a_frequency_cap_that_starts_afresh_when_its_wins_are_dropped(monkeypatch):
    monkeypatch.setattr(forgetting, "note_lost_wins", lambda *_: None)
    assert first_catch("frequency_cap") is not None


def test_a_campaign_that_goes_on_paying_its_first_parent(monkeypatch):
    update = Roster.update

    def never_moved(roster, listings):
        def kept(new):
            return with_terms(new, parent=(roster.listing(new.campaign.id) or new).campaign.parent)

        return update(roster, [kept(listing) for listing in listings])

    monkeypatch.setattr(Roster, "update", never_moved)
    assert first_catch(f"{PASSED_A_LIMIT}|monthly_cap|goal|frequency_cap", "'?[pq]") is not None


def test_a_third_level_that_is_not_charged(monkeypatch):
    terms_of = Roster._terms_of

    def without_a_parent_of_p(roster, index, limit_count):
        terms = terms_of(roster, index, limit_count)
        return terms._replace(parent=0) if index == roster.index_of("p") else terms

    monkeypatch.setattr(Roster, "_terms_of", without_a_parent_of_p)
    assert first_catch("overspend|daily_cap", "'q'") is not None


def test_a_cycle_that_serves(monkeypatch):
    parents_of = Roster._parents_of
    monkeypatch.setattr(Roster, "_parents_of", lambda *given: parents_of(*given) or [])
    assert first_catch("paused", "[^;]*cycle") is not None


@pytest.mark.parametrize(
    ("kind", "finding"), [(LimitKind.GOAL, "goal"), (LimitKind.MONTHLY_CAP, "monthly_cap")]
)
def test_a_limit_that_each_shard_takes_for_its_own(monkeypatch, kind, finding):
    limits_of = Roster._limits_of

    def unshared(roster, listing):
        limits = limits_of(roster, listing)
        return [(k, amount, amount if k == kind else share, cut_at) for k, amount, share, cut_at in limits]

    monkeypatch.setattr(Roster, "_limits_of", unshared)
    assert first_catch(finding) is not None


def test_shards_that_keep_their_part_of_a_goal(monkeypatch):
    mishear(monkeypatch, lambda each: replace(each, wanted=each.wanted * (each.kind != LimitKind.GOAL)))
    assert first_catch("stuck", "[^;]*impressions") is not None


def test_a_click_that_is_forgotten_and_billed_again(monkeypatch):
    settle = Settler._settle

    def settle_and_forget(settler, outcomes, rounds):
        settle(settler, outcomes, rounds)
        cells = settler._shard.clickables.cells
        cells[cells[:, clickables.WINNER] & 1 == 1, KEY] = 0

    monkeypatch.setattr(Settler, "_settle", settle_and_forget)
    assert first_catch("settlement", "[^;]*times") is not None


def test_a_click_that_does_not_ask_other_shards_for_money(monkeypatch):
    monkeypatch.setattr(settling, "MAX_WAITING_IMPRESSIONS", 0)
    assert first_catch("stuck", "[^;]*click") is not None


@pytest.mark.parametrize(
    ("field", "kind"),
    [("exclusion_hash", "exclusion"), ("floor_micros", "floor"), ("answer_by_ms", "expired")],
)
def test_an_optional_field_that_is_ignored(monkeypatch, field, kind):
    take = Shard._take_impressions

    def without_it(shard, entry, format):
        entry.batch.impressions[field] = 0
        take(shard, entry, format)

    monkeypatch.setattr(Shard, "_take_impressions", without_it)
    assert first_catch(kind) is not None


def test_a_referral_that_is_applied_again(monkeypatch):
    monkeypatch.setattr(settling, "seen_until", lambda *_: (-1, 0))
    assert first_catch("outcomes") is not None


@pytest.mark.parametrize("result", [OutcomeResult.EXPIRED, OutcomeResult.RELEASED])
def test_settlements_that_are_never_made(monkeypatch, result):
    finish_entry = Settler.finish_entry

    def without_some(settler):
        cells = settler._settlements.cells
        settler._settlements.load(0, cells[cells[:, settling.Settlement._fields.index("result")] != result])
        return finish_entry(settler)

    monkeypatch.setattr(Settler, "finish_entry", without_some)
    assert first_catch("unsettled") is not None


def test_settlements_that_are_numbered_afresh_after_a_restore(monkeypatch):
    restore = simulated_cluster.restore

    def forgetful(*given):
        shard = restore(*given)
        shard.progress.settlements = 0
        return shard

    monkeypatch.setattr(simulated_cluster, "restore", forgetful)
    assert first_catch("contradiction", "settlement") is not None


def after_each_reshard(monkeypatch, damage):
    def damaged(*given):
        for each in (new := resharding.reshard(*given)):
            damage(each)
        return new

    monkeypatch.setattr(simulated_reshard, "reshard", damaged)


@pytest.mark.parametrize(
    ("journal", "kinds"), [("wins", "frequency_cap"), ("ids", "contradiction"), ("holds", "stuck")]
)
def test_a_reshard_that_loses_a_journal(monkeypatch, journal, kinds):
    after_each_reshard(monkeypatch, lambda each: getattr(each, journal).clear())
    assert first_catch(kinds) is not None


def test_a_reshard_that_starts_the_days_afresh(monkeypatch):
    monkeypatch.setattr(resharding, "_fill_periods", lambda *_: None)
    assert first_catch("daily_cap|monthly_cap") is not None


def test_a_reshard_that_loses_the_odd_micros(monkeypatch):
    monkeypatch.setattr(resharding, "_share", lambda totals, each: totals // each.shards)
    assert first_catch("ledger") is not None


def test_a_reshard_after_which_old_inputs_are_taken_again(monkeypatch):
    monkeypatch.setattr(positions, "may_be_seen_earlier", lambda *_: False)
    assert first_catch("outcomes|contradiction") is not None


def test_a_reshard_that_hides_a_hold_or_an_outcome_behind_another_with_its_id(monkeypatch):
    monkeypatch.setattr(resharding, "_part_namesakes", lambda _: None)
    assert first_catch("outcomes|unsettled|delivery") is not None


@pytest.mark.parametrize("is_sealed", [True, False], ids=["at a reshard", "at retirement"])
def test_a_last_day_that_is_never_delivered(monkeypatch, is_sealed):
    flush_tallies = delivery.flush_tallies
    monkeypatch.setattr(
        delivery,
        "flush_tallies",
        lambda each, at: each.progress.is_sealed == is_sealed or flush_tallies(each, at),
    )
    assert first_catch("delivery") is not None


def test_a_retired_campaign_that_comes_back_with_fresh_limits(monkeypatch):
    revive = retirement.Archive.revive

    def afresh(archive, keys):
        roster = archive._shard.roster
        before = set(roster.indexes)
        revive(archive, keys)
        campaigns = [roster.indexes[key] for key in roster.indexes.keys() - before]
        archive._shard.ledger.change(campaigns).purses["committed"][campaigns] = 0

    monkeypatch.setattr(retirement.Archive, "revive", afresh)
    assert first_catch(PASSED_A_LIMIT) is not None


def test_a_retired_campaign_that_is_not_told_of_dropped_wins(monkeypatch):
    monkeypatch.setattr(simulated_cluster, "ENDINGS_SHARE", 1)
    monkeypatch.setattr(retirement, "note_wins_lost_since", lambda *_: None)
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
