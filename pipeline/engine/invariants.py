"""What must be true of a shard's money after every entry. A shard that finds otherwise publishes nothing.

Each entry checks the campaigns that it charged or traded, and a few others in turn, so that the cost
does not grow with the number of campaigns.
"""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.ledger import Books, committed_in_flight, find_slot, free_amount
from pipeline.engine.limits import period_of
from pipeline.engine.payers import Payers, payer_at, payer_count
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, RosterView, limits_of

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

_CAMPAIGNS_IN_TURN = 64


class BrokenInvariant(AssertionError):
    """A fault in the engine, never in its input."""


@hot_kernel
def _adds_up(books: Books, campaign: int) -> bool:
    account = books.accounts[campaign]
    own, below = (
        (account.spend_micros, account.held_micros),
        (account.below_spend_micros, account.below_held_micros),
    )
    committed_micros = sum(own) + sum(below) + account.counted_late_micros
    return min(*own, *below) >= 0 and committed_micros == committed_in_flight(books.purses[campaign])


@kernel
def _first_unbalanced(books: Books, position: int) -> int:
    for turn in range(min(_CAMPAIGNS_IN_TURN, len(books.accounts))):
        campaign = (position * _CAMPAIGNS_IN_TURN + turn) % len(books.accounts)
        if not _adds_up(books, campaign):
            return campaign
    return UNKNOWN_CAMPAIGN


@kernel
def _first_overdrawn(books: Books, roster: RosterView, decisions: np.ndarray) -> int:
    for decision in decisions:
        if decision.reason != Reason.ALLOCATED.value:
            continue
        payers = Payers(decision.campaign, decision.day, decision.parents)
        for level in range(payer_count(payers)):
            payer, day = payer_at(payers, level)
            if not _adds_up(books, payer):
                return payer
            for limit in limits_of(roster, payer):
                slot = find_slot(books.purses[payer], limit.kind, period_of(limit.kind, day))
                if slot != NOT_FOUND and free_amount(limit, books.purses[payer, slot]) < 0:
                    return payer
    return UNKNOWN_CAMPAIGN


@kernel
def _first_mistraded(purses: np.ndarray, peers: np.ndarray, traded: np.ndarray) -> int:
    for each in traded:
        slot, net = find_slot(purses[each.campaign], each.kind, each.period), 0
        for peer in peers[each.row]:
            net += peer.taken - peer.given
        if NOT_FOUND not in (each.slot, slot) and purses[each.campaign, slot].transferred != net:
            return each.campaign
    return UNKNOWN_CAMPAIGN


def check_wins(shard: "Shard", decisions: np.ndarray) -> None:
    if campaign := _first_overdrawn(shard.ledger.for_kernels, shard.roster.view, decisions):
        raise _broken(shard, campaign, "won more than this shard's allowance, or its books do not add up")


def check_books(shard: "Shard") -> None:
    if campaign := _first_unbalanced(shard.ledger.for_kernels, shard.progress.position):
        raise _broken(shard, campaign, "has spend and holds that do not add up to what it has committed")


def check_trades(shard: "Shard", traded: np.ndarray) -> None:
    if campaign := _first_mistraded(
        shard.ledger.for_kernels.purses, shard.exchange.peer_balances.table, traded
    ):
        raise _broken(shard, campaign, "has an allowance that differs from what was given and taken")


def _broken(shard: "Shard", campaign: int, fault: str) -> BrokenInvariant:
    return BrokenInvariant(f"the campaign {shard.roster.listings[campaign].campaign.id!r} {fault}")
