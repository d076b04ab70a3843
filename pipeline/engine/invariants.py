"""What must be true of a shard's money after every entry. A shard that finds otherwise publishes nothing.

Each entry checks the campaigns that it charged or traded, and a few others in turn, so that the cost
does not grow with the number of campaigns.
"""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.entries import Transfer
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.ledger import Books, committed_in_flight, find_slot, free_micros
from pipeline.engine.limits import period_of
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, RosterView, limits_of

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

_CAMPAIGNS_IN_TURN = 64


class BrokenInvariant(AssertionError):
    """A fault in the engine, never in its input."""


@kernel
def _adds_up(books: Books, campaign: int) -> bool:
    spend, held = books.accounts[campaign].spend_micros, books.accounts[campaign].held_micros
    return min(spend, held) >= 0 and spend + held == committed_in_flight(books.purses[campaign])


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
        if not _adds_up(books, decision.campaign):
            return decision.campaign
        for limit in limits_of(roster, decision.campaign):
            slot = find_slot(books.purses[limit.owner], limit.kind, period_of(limit.kind, decision.day))
            if slot != NOT_FOUND and free_micros(limit, books.purses[limit.owner, slot]) < 0:
                return decision.campaign
    return UNKNOWN_CAMPAIGN


def check_wins(shard: "Shard", decisions: np.ndarray) -> None:
    if campaign := _first_overdrawn(shard.ledger.for_kernels, shard.roster.view, decisions):
        raise _broken(shard, campaign, "won more than this shard's allowance, or its books do not add up")


def check_books(shard: "Shard") -> None:
    if campaign := _first_unbalanced(shard.ledger.for_kernels, shard.progress.position):
        raise _broken(shard, campaign, "has spend and holds that do not add up to what it has committed")


def check_trades(shard: "Shard", transfer: Transfer) -> None:
    for balance in transfer.balances:
        campaign = shard.roster.indexes.get(balance.key, UNKNOWN_CAMPAIGN)
        purses = shard.ledger.for_kernels.purses[campaign]
        peers = shard.exchange.peer_balances.get(campaign, {}).get((balance.kind, balance.period))
        if peers is None or (slot := find_slot(purses, balance.kind, balance.period)) == NOT_FOUND:
            continue
        if purses[slot]["transferred_micros"] != sum(peer.taken_micros - peer.given_micros for peer in peers):
            raise _broken(shard, campaign, "has an allowance that differs from what was given and taken")


def _broken(shard: "Shard", campaign: int, fault: str) -> BrokenInvariant:
    return BrokenInvariant(f"the campaign {shard.roster.listings[campaign].campaign.id!r} {fault}")
