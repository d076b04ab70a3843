"""What must be true of a shard's money after every entry. A shard that finds otherwise publishes nothing.

Each entry checks the campaigns that it charged or traded, and a few others in turn, so that the cost
does not grow with the number of campaigns.
"""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.entries import Transfer
from pipeline.engine.ledger import NO_SLOT, WHOLE_FLIGHT, find_slot, free_micros
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

_ROWS_IN_TURN = 64


class BrokenInvariant(AssertionError):
    """A fault in the engine, never in its input."""


@kernel
def _adds_up(account: np.record, budget: np.record) -> bool:
    spend, held = account.spend_micros, account.held_micros
    return min(spend, held) >= 0 and spend + held == budget.committed_micros


@kernel
def _first_unbalanced(accounts: np.ndarray, purses: np.ndarray, position: int) -> int:
    for turn in range(min(_ROWS_IN_TURN, len(accounts))):
        row = (position * _ROWS_IN_TURN + turn) % len(accounts)
        if not _adds_up(accounts[row], purses[row, WHOLE_FLIGHT]):
            return row
    return UNKNOWN_CAMPAIGN


@kernel
def _first_overdrawn(
    accounts: np.ndarray, purses: np.ndarray, terms: np.ndarray, decisions: np.ndarray
) -> int:
    for decision in decisions:
        if decision.reason != Reason.ALLOCATED.value:
            continue
        row = decision.campaign
        budget, slot = purses[row, WHOLE_FLIGHT], find_slot(purses[row], decision.day)
        if not _adds_up(accounts[row], budget) or free_micros(terms[row], budget) < 0:
            return row
        if slot != NO_SLOT and free_micros(terms[row], purses[row, slot]) < 0:
            return row
    return UNKNOWN_CAMPAIGN


def check_wins(shard: "Shard", decisions: np.ndarray) -> None:
    if row := _first_overdrawn(shard.books.accounts, shard.books.purses, shard.roster.terms, decisions):
        raise _broken(shard, row, "won more than this shard's allowance, or its books do not add up")


def check_books(shard: "Shard") -> None:
    if row := _first_unbalanced(shard.books.accounts, shard.books.purses, shard.progress.position):
        raise _broken(shard, row, "has spend and holds that do not add up to what it has committed")


def check_trades(shard: "Shard", transfer: Transfer) -> None:
    for balance in transfer.balances:
        row = shard.roster.indexes.get(balance.key, UNKNOWN_CAMPAIGN)
        purses, dealings = shard.books.purses[row], shard.exchange.dealings.get(row, {}).get(balance.day)
        if dealings is None or (slot := find_slot(purses, balance.day)) == NO_SLOT:
            continue
        if purses[slot]["transferred_micros"] != sum(
            each.taken_micros - each.given_micros for each in dealings
        ):
            raise _broken(shard, row, "has an allowance that differs from what was given and taken")


def _broken(shard: "Shard", row: int, fault: str) -> BrokenInvariant:
    return BrokenInvariant(f"the campaign {shard.roster.listings[row].campaign.id!r} {fault}")
