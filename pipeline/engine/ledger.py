"""One shard's money, in integer micros. Floats rank bids, but only the integers here authorise spend.

A purse counts what one campaign and those below it have committed on this shard, in one period of one kind
of limit. Money is committed when it is spent or held, or was spent too late to be billed. A purse is kept
whether or not the campaign has such a limit, so that a daily cap added at noon counts the morning. Under a
limit, a shard may commit its share, plus what other shards gave it, less what it gave them.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import MAX_BUDGET_MICROS
from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.limits import (
    FIRST_SLOTS,
    IS_MONEY,
    KIND_COUNT,
    KIND_OF_SLOT,
    REFUSALS,
    LimitKind,
    period_of,
)
from pipeline.engine.reasons import FUNNEL_STEPS, Reason

CARRY_MICROS = 10**18
_BUDGET_SLOT, _GOAL_SLOT = FIRST_SLOTS[LimitKind.BUDGET], FIRST_SLOTS[LimitKind.GOAL]

# Amounts are in the unit of the purse's kind of limit.
PURSE = np.dtype(
    [
        ("period", "i8"),
        ("committed", "i8"),
        ("transferred", "i8"),  # Taken from other shards, less given to them.
        # The part of the limit that asking cannot bring: other shards have committed it, or do not answer.
        ("out_of_reach", "i8"),
        ("told", "i8"),  # The committed sum that the other shards last heard from this one.
        ("solvent_at", "i8"),  # The newest version of the campaign under which none of them is in debt.
    ]
)
ACCOUNT = np.dtype(
    [
        # The campaign's own wins.
        ("spend_micros", "i8"),
        ("held_micros", "i8"),
        # No budget bounds these two, so each is (micros, multiples of CARRY_MICROS).
        ("value", "i8", 2),
        ("late", "i8", 2),
        ("wins", "i8"),
        # The same for the campaigns that were below it when they won.
        ("below_spend_micros", "i8"),
        ("below_held_micros", "i8"),
        ("below_value", "i8", 2),
        ("below_late", "i8", 2),
        ("below_wins", "i8"),
        # The rest are for the campaign and those below it together.
        ("counted_late_micros", "i8"),  # The late money that has been committed.
        ("returned", "f8"),  # Micros that were held and not billed. Only the planner reads it.
        ("hold_ms", "i8"),  # The longest that an outcome of theirs may take.
        ("last_due_ms", "i8"),  # When the last of their holds ends.
        # What clicks have cost and may yet cost. clicks.py explains these.
        ("clicks", "i8"),
        ("clicked_micros", "f8"),
        ("click_delays_ms", "f8"),
        ("expected_micros", "f8"),
        ("awaited_micros", "f8"),
        ("awaited_at_ms", "i8"),
        ("pace_offset_micros", "f8"),
        # Its own wins, spend, value, held and late money on one day, not yet handed over. See delivery.py.
        ("tally_day", "i8"),
        ("tally", "i8", 5),
        ("revision", "i8"),  # A checkpoint writes a campaign again if this or its funnel has changed.
    ]
)
# A quote saves working out a campaign's price and limits for every bid. It holds for times in
# [from_ms, until_ms), and ends at the campaign's next win. A parent has a quote of its own.
QUOTE = np.dtype(
    [
        ("from_ms", "i8"),
        ("until_ms", "i8"),
        ("price", "f8"),
        ("refused_from_micros", "i8"),  # The least cost that all shards together cannot pay.
        ("refusal", "i8"),  # The Reason that such a bid is given.
        ("waits_from_micros", "i8"),  # The least cost that this shard cannot pay without asking the others.
        ("day", "i8"),
        ("bonus_micros", "f8"),  # What its goal adds to a bid's score. It may be negative.
    ]
)
# How far back a campaign's capped wins and purses are known. Some of what lies before is forgotten.
KNOWN = np.dtype([("caps_from_ms", "i8"), ("exclusions_from_ms", "i8"), ("first_periods", "i8", KIND_COUNT)])


class Books(NamedTuple):
    """All that changes about campaigns. The first axis of each array is the campaign's index."""

    accounts: np.ndarray  # ACCOUNT
    purses: np.ndarray  # PURSE, by campaign and slot
    quotes: np.ndarray  # QUOTE
    paces: np.ndarray  # rules.PACE
    funnel: np.ndarray  # int64, by campaign and Reason: what became of its bids
    known: np.ndarray  # KNOWN
    goal_paces: np.ndarray  # goals.GOAL_PACE


class Ledger:
    """Guards the books. Kernels note their own changes, and other code can write only through `change`."""

    def __init__(self, *, pace: np.dtype, goal_pace: np.dtype) -> None:
        self.for_kernels = Books(
            accounts=np.zeros(0, ACCOUNT),
            purses=np.zeros((0, len(KIND_OF_SLOT)), PURSE),
            quotes=np.zeros(0, QUOTE),
            paces=np.zeros(0, pace),
            funnel=np.zeros((0, FUNNEL_STEPS), np.int64),
            known=np.zeros(0, KNOWN),
            goal_paces=np.zeros(0, goal_pace),
        )
        self.extend_to(1)

    def extend_to(self, campaigns: int) -> None:
        self.for_kernels = Books(*(extended(array, campaigns) for array in self.for_kernels))
        self.read_only = Books(*(array.view() for array in self.for_kernels))
        for array in self.read_only:
            array.flags.writeable = False

    def change(self, campaigns: int | list[int] | np.ndarray | slice, keep_quotes: bool = False) -> Books:
        """The books, to change these campaigns in. They get new quotes, and go in the next checkpoint."""
        books = self.for_kernels
        books.accounts["revision"][campaigns] += 1
        if not keep_quotes:
            books.quotes["until_ms"][campaigns] = 0
        return books

    def clear(self, campaigns: list[int]) -> None:
        """Empty the books at some indexes, for other campaigns to have."""
        books = self.for_kernels
        revisions = books.accounts["revision"][campaigns] + books.funnel[campaigns].sum(axis=1) + 1
        for array in books:
            array[campaigns] = np.zeros((), array.dtype)
        books.accounts["revision"][campaigns] = revisions


def extended(array: np.ndarray, length: int) -> np.ndarray:
    """The array with zeros added to make up `length`. It keeps room to spare, and so is seldom copied."""
    if len(array) == length:
        return array
    whole = array.base
    if whole is None or len(whole) < length:
        whole = np.zeros((length + length // 8, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
    return whole[:length]


@kernel
def add_unbounded(total: np.ndarray, micros: int) -> None:
    total[0] += micros
    if total[0] >= CARRY_MICROS:
        total[0] -= CARRY_MICROS
        total[1] += 1


def read_unbounded(total: np.ndarray | list[int]) -> int:
    return int(total[0]) + int(total[1]) * CARRY_MICROS


@kernel
def find_slot(purses: np.ndarray, kind: int, period: int) -> int:
    """Where among one campaign's purses a period is, or NOT_FOUND."""
    for slot in range(FIRST_SLOTS[kind], FIRST_SLOTS[kind + 1]):
        if purses[slot].period == period:
            return slot
    return NOT_FOUND


@kernel
def committed_in_flight(purses: np.ndarray) -> int:
    return purses[_BUDGET_SLOT].committed


@kernel
def delivered_in_flight(purses: np.ndarray) -> int:
    """The impressions that count towards a goal: the wins, less those that were lost or expired."""
    return purses[_GOAL_SLOT].committed


@hot_kernel
def commit(purses: np.ndarray, day: int, micros: int, impressions: int) -> None:
    """Add to each of a campaign's purses that covers a day. Negative amounts give back."""
    for kind in range(KIND_COUNT):
        slot = find_slot(purses, kind, period_of(kind, day))
        if slot != NOT_FOUND:
            purses[slot].committed += micros if IS_MONEY[kind] else impressions


@kernel
def free_amount(limit: np.record, purse: np.record) -> int:
    """What this shard may still commit. After a cut or late money it can be negative, which is a debt."""
    return limit.share + purse.transferred - purse.committed


@kernel
def waits_from(limit: np.record, purse: np.record) -> int:
    # After a cut, what is free here may be owed to a shard that has spent more than its new share.
    return free_amount(limit, purse) + 1 if purse.solvent_at >= limit.cut_at else 0


class Thresholds(NamedTuple):
    """As the fields of a QUOTE."""

    waits_from_micros: int
    refused_from_micros: int
    refusal: int


@hot_kernel
def cost_thresholds(
    purses: np.ndarray, limits: np.ndarray, day: int, impressions: int, set_aside_micros: int
) -> Thresholds:
    """What one campaign can pay for so many impressions, under the tightest of its limits.

    `set_aside_micros` is what clicks that are still to come on this shard are expected to cost.
    """
    waits_from_micros = refused_from_micros = 1 << 62
    refusal = Reason.BUDGET.value
    if not len(limits) or limits[0].kind != LimitKind.BUDGET.value:
        waits_from_micros = refused_from_micros = MAX_BUDGET_MICROS - committed_in_flight(
            purses
        )  # No overflow.
    for limit in limits:
        slot = find_slot(purses, limit.kind, period_of(limit.kind, day))
        waits = refused = 0  # Nothing can be paid in a period that has been forgotten.
        if slot != NOT_FOUND:
            purse = purses[slot]
            waits, refused = waits_from(limit, purse), limit.amount - purse.committed - purse.out_of_reach + 1
            if not IS_MONEY[limit.kind]:
                waits = 1 << 62 if impressions < waits or not impressions else 0
                refused = 1 << 62 if impressions < refused else 0
            elif set_aside_micros:
                # The other shards are taken to await clicks in proportion to what they have committed.
                others = min(purse.out_of_reach / (purse.committed + 1), limit.amount / (limit.share + 1))
                waits -= set_aside_micros
                refused -= int(min(set_aside_micros * (1 + max(others, 0.0)), MAX_BUDGET_MICROS))
            refused = max(waits, refused)
        if refused < refused_from_micros:
            refused_from_micros = refused
            refusal = Reason.TOO_LATE.value if slot == NOT_FOUND else REFUSALS[limit.kind]
        waits_from_micros = min(waits_from_micros, waits)
    return Thresholds(waits_from_micros, refused_from_micros, refusal)
