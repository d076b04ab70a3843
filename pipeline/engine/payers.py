"""Who pays for a win: its campaign and that campaign's parents, each on its own local day.

The payers are fixed when the impression is won. So if a campaign moves to another parent, what it has spent
stays with the old one, and so does an outcome or a click that comes later for an earlier win.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import MAX_LEVELS
from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.entries import FORMAT_VERSION
from pipeline.engine.journal import JournalView
from pipeline.engine.ledger import Books, add_unbounded, commit
from pipeline.engine.periods import open_purses

# Each parent is packed as its index, and then by how many days its date differs from the campaign's.
_DAY_BITS, _PARENT_BITS, _SAME_DAY = 3, 30, 3


class Payers(NamedTuple):
    campaign: int
    day: int
    parents: int  # Packed, with the nearest in the lowest bits. It is 0 for none.


class Posting(NamedTuple):
    """A change to the books. All but the value and the late money may be negative."""

    spend_micros: int
    held_micros: int
    value_micros: int
    late_micros: int
    counted_late_micros: int  # The part of the late money that uses up limits.
    impressions: int  # Towards a goal.


@hot_kernel
def payers_now(quotes: np.ndarray, terms: np.ndarray, campaign: int) -> Payers:
    """The payers of a win at the time of their present quotes."""
    day, parents, parent = quotes[campaign].day, 0, terms[campaign].parent
    for level in range(MAX_LEVELS - 1):
        if parent:
            parents |= (parent << _DAY_BITS | quotes[parent].day - day + _SAME_DAY) << level * _PARENT_BITS
            parent = terms[parent].parent
    return Payers(campaign, day, parents)


@kernel
def payer_count(payers: Payers) -> int:
    return 1 + (payers.parents > 0) + (payers.parents >> _PARENT_BITS > 0)


@kernel
def payer_at(payers: Payers, level: int) -> tuple[int, int]:
    """The index and the local day of a payer. Level 0 is the campaign that won."""
    if not level:
        return payers.campaign, payers.day
    packed = payers.parents >> (level - 1) * _PARENT_BITS & (1 << _PARENT_BITS) - 1
    return packed >> _DAY_BITS, payers.day + (packed & (1 << _DAY_BITS) - 1) - _SAME_DAY


def each_payer(payers: Payers) -> list[tuple[int, int]]:
    """As `payer_at`, for every level. It is for code outside the kernels."""
    count = payer_count.py_func(payers)  # type: ignore[attr-defined]
    return [payer_at.py_func(payers, level) for level in range(count)]  # type: ignore[attr-defined]


def parents_in(packed: np.ndarray) -> list[np.ndarray]:
    """For each level, the parent's index in each of many packed `parents`."""
    mask = (1 << _PARENT_BITS) - 1
    return [(packed >> level * _PARENT_BITS & mask) >> _DAY_BITS for level in range(MAX_LEVELS - 1)]


def renumber_parents(packed: np.ndarray, new_indexes: np.ndarray) -> np.ndarray:
    for level, old in enumerate(parents_in(packed)):
        packed = packed ^ (old ^ new_indexes[old]) << level * _PARENT_BITS + _DAY_BITS
    return packed


@kernel
def reopen_purses(books: Books, past_purses: JournalView, payers: Payers, clock_ms: int) -> None:
    """Call this before committing money to an earlier win, whose day or month may have been put away."""
    for level in range(payer_count(payers)):
        payer, day = payer_at(payers, level)
        open_purses(books, past_purses, payer, day, clock_ms, FORMAT_VERSION)
        books.quotes[payer].until_ms = 0  # The day of its quote may have been put away in turn.
        books.accounts[payer].revision += 1


@hot_kernel
def post(books: Books, payers: Payers, posting: Posting) -> None:
    """Change the account and the purses of every payer. The caller notes the revision of the first."""
    committed_micros = posting.spend_micros + posting.held_micros + posting.counted_late_micros
    for level in range(payer_count(payers)):
        payer, day = payer_at(payers, level)
        account = books.accounts[payer]
        if level:
            account.below_spend_micros += posting.spend_micros
            account.below_held_micros += posting.held_micros
            add_unbounded(account.below_value, posting.value_micros)
            add_unbounded(account.below_late, posting.late_micros)
            account.revision += 1
        else:
            account.spend_micros += posting.spend_micros
            account.held_micros += posting.held_micros
            add_unbounded(account.value, posting.value_micros)
            add_unbounded(account.late, posting.late_micros)
        account.counted_late_micros += posting.counted_late_micros
        commit(books.purses[payer], day, committed_micros, posting.impressions)
        books.quotes[payer].until_ms = 0
