"""One shard's money, in integer micros. Floats rank bids; only the integers here authorise spend.

Each limit has a purse: one for a campaign's budget and one for each recent local day. A shard may
commit (spend or hold) its share of the limit, plus what other shards gave it, less what it gave them.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.reasons import FUNNEL_STEPS

WHOLE_FLIGHT = 0  # the slot, and the day, of the budget's purse
NO_SLOT = -1
SLOTS = 10  # the budget's, and nine for days

CARRY_MICROS = 10**18

PURSE = np.dtype(
    [
        ("day", "i8"),
        ("committed_micros", "i8"),
        ("transferred_micros", "i8"),  # taken less given
        ("elsewhere_micros", "i8"),  # of the limit, what the other shards are known to have used
        ("told_micros", "i8"),  # the committed sum that they last heard from this one
        ("solvent_at", "i8"),  # the newest version under which none of them is in debt
    ]
)
ACCOUNT = np.dtype(
    [
        ("spend_micros", "i8"),
        ("held_micros", "i8"),
        # No budget bounds these two, so each is (micros, multiples of CARRY_MICROS).
        ("value", "i8", 2),
        ("late", "i8", 2),
        ("wins", "i8"),
        ("returned", "f8"),  # micros that were held and not billed; only the planner reads it
        ("revision", "i8"),  # rises with every change to the campaign's rows that its funnel does not show
    ]
)
# A campaign's status towards bids with a time in [from_ms, until_ms), kept so that a bid costs little.
QUOTE = np.dtype(
    [
        ("from_ms", "i8"),
        ("until_ms", "i8"),
        ("price", "f8"),
        ("reach_micros", "i8"),  # the largest cost that all shards together may be able to pay
        ("refusal", "i8"),  # the Reason for a cost above that
        ("room_micros", "i8"),  # the largest cost that this shard can pay now
        ("slot", "i8"),
        ("day", "i8"),
    ]
)
# How far back a campaign's limits are known. Some of what lies before has been forgotten.
KNOWN = np.dtype([("caps_from_ms", "i8"), ("first_day", "i8")])


class Books(NamedTuple):
    """All that changes about campaigns, by roster row."""

    accounts: np.ndarray  # ACCOUNT
    purses: np.ndarray  # PURSE [row, slot]
    quotes: np.ndarray  # QUOTE
    paces: np.ndarray  # rules.PACE
    funnel: np.ndarray  # int64 [row, Reason]: what became of its bids
    known: np.ndarray  # KNOWN

    @classmethod
    def empty(cls, pace: np.dtype) -> "Books":
        return cls(
            np.zeros(1, ACCOUNT),
            np.zeros((1, SLOTS), PURSE),
            np.zeros(1, QUOTE),
            np.zeros(1, pace),
            np.zeros((1, FUNNEL_STEPS), np.int64),
            np.zeros(1, KNOWN),
        )

    def touch(self, rows: int | list[int] | np.ndarray | slice) -> None:
        """Note a change made outside the kernels: quotes are stale, and the rows are due a checkpoint."""
        self.quotes["until_ms"][rows] = 0
        self.accounts["revision"][rows] += 1


@kernel
def add_unbounded(total: np.ndarray, micros: int) -> None:
    total[0] += micros
    if total[0] >= CARRY_MICROS:
        total[0] -= CARRY_MICROS
        total[1] += 1


def read_unbounded(total: np.ndarray | list[int]) -> int:
    return int(total[0]) + int(total[1]) * CARRY_MICROS


@kernel
def limit_of(terms: np.record, purse: np.record) -> tuple[int, int, int]:
    """The purse's limit, this shard's share of it, and the version that last cut it."""
    if purse.day == WHOLE_FLIGHT:
        return terms.budget_micros, terms.budget_share_micros, terms.budget_cut_at
    return terms.daily_micros, terms.daily_share_micros, terms.daily_cut_at


@kernel
def free_micros(terms: np.record, purse: np.record) -> int:
    """Negative, a debt, only after a cut."""
    return limit_of(terms, purse)[1] + purse.transferred_micros - purse.committed_micros


@kernel
def room_and_reach(terms: np.record, purse: np.record) -> tuple[int, int]:
    limit_micros, _, cut_at = limit_of(terms, purse)
    # After a cut, what is free here may be owed to a shard that has spent more than its new share.
    room_micros = free_micros(terms, purse) if purse.solvent_at >= cut_at else -1
    return room_micros, max(room_micros, limit_micros - purse.committed_micros - purse.elsewhere_micros)


@kernel
def find_slot(purses: np.ndarray, day: int) -> int:
    for slot in range(SLOTS):
        if purses[slot].day == day:
            return slot
    return NO_SLOT


@kernel
def commit(purses: np.ndarray, slot: int, micros: int) -> None:
    """Take money from the budget and from a day, or with a negative amount give it back."""
    purses[WHOLE_FLIGHT].committed_micros += micros
    if slot != NO_SLOT:
        purses[slot].committed_micros += micros
