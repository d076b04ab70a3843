"""The wins that a click may yet be billed to, and the billing of that click.

A row takes 32 bytes: the hash of the impression's id, when its hold ends, and who pays. A click adds a second
row, which says what it cost, so that a repeat is never billed again.
"""

import numpy as np

from pipeline.engine.batch import BUCKET_BITS, COST_OF_HOLD, audience_hash, bucket_of
from pipeline.engine.clicks import note_click
from pipeline.engine.compiling import kernel
from pipeline.engine.holds import Settlement, countable_micros, repeat_result, unbooked
from pipeline.engine.journal import EXPIRES_MS, KEY, JournalView, append
from pipeline.engine.ledger import Books, cost_thresholds
from pipeline.engine.payers import (
    Payers,
    Posting,
    payer_at,
    payer_count,
    post,
    renumber_parents,
    reopen_purses,
)
from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.roster import RosterView, limits_of

# WINNER packs the campaign, its day, the user's bucket and whether there has been a click, in that order.
# It is 0 in a row that only hides an earlier one.
WINNER, PARENTS = 2, 3
CLICK_COST = PARENTS  # in a row that has been clicked
COLUMNS = 4
_DAY_BITS = 17

WAITS = -1  # The result of a click that is waiting for money from other shards.


@kernel
def add_clickable(clickables: JournalView, impression: np.record, decision: np.record, due_ms: int) -> None:
    cells = clickables.cells[append(clickables, impression.id_hash, due_ms)]
    winner = (decision.campaign << _DAY_BITS | decision.day) << BUCKET_BITS
    cells[WINNER], cells[PARENTS] = (winner | bucket_of(audience_hash(impression))) << 1, decision.parents


@kernel
def is_unclicked(cells: np.ndarray) -> bool:
    return cells[WINNER] != 0 and not is_clicked(cells)


def renumber(cells: np.ndarray, new_indexes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with other indexes for their payers, and the bucket of each."""
    cells, shift = cells[cells[:, WINNER] != 0], _DAY_BITS + BUCKET_BITS + 1
    has_payers = cells[:, WINNER] & 1 == 0
    old = cells[has_payers, WINNER] >> shift
    cells[has_payers, WINNER] ^= (old ^ new_indexes[old]) << shift
    cells[has_payers, PARENTS] = renumber_parents(cells[has_payers, PARENTS], new_indexes)
    return cells, cells[:, WINNER] >> 1 & (1 << BUCKET_BITS) - 1


@kernel
def is_clicked(cells: np.ndarray) -> bool:
    return cells[WINNER] & 1 == 1


@kernel
def payers_of(cells: np.ndarray) -> Payers:
    """Only a row that has not been clicked has them."""
    winner = cells[WINNER] >> BUCKET_BITS + 1
    return Payers(winner >> _DAY_BITS, winner & (1 << _DAY_BITS) - 1, cells[PARENTS])


@kernel
def _payable_micros(books: Books, roster: RosterView, payers: Payers) -> tuple[int, int]:
    """The most that the payers' limits allow on this shard, and the most with the other shards' help."""
    here = anywhere = 1 << 62
    for level in range(payer_count(payers)):
        payer, day = payer_at(payers, level)
        found = cost_thresholds(books.purses[payer], limits_of(roster, payer), day, 0, 0)
        here, anywhere = min(here, found.waits_from_micros - 1), min(anywhere, found.refused_from_micros - 1)
    return here, anywhere


@kernel
def bill_click(
    books: Books,
    roster: RosterView,
    past_purses: JournalView,
    clickables: JournalView,
    index: int,
    outcome: np.record,
    clock_ms: int,
    may_wait: bool,
) -> Settlement:
    """Apply an outcome to the row at `index`. If the result is WAITS, nothing has been billed or noted."""
    cells, cost, time_ms = clickables.cells[index], outcome.cost_micros, outcome.time_ms
    if is_clicked(cells):
        return unbooked(cells[KEY], time_ms, repeat_result(1, cells[CLICK_COST], COST_OF_HOLD, outcome), cost)
    payers = payers_of(cells)
    if not outcome.won or cost == COST_OF_HOLD:  # This is no click, and one may still come.
        result = OutcomeResult.NO_COST.value if outcome.won else OutcomeResult.RELEASED.value
        return Settlement(cells[KEY], time_ms, result, payers.campaign, payers.day, 0, 0, 0, 0, 0)

    reopen_purses(books, past_purses, payers, clock_ms)
    here, anywhere = _payable_micros(books, roster, payers)
    if time_ms >= cells[EXPIRES_MS]:
        result, billed, counted = OutcomeResult.LATE.value, 0, countable_micros(books, payers, cost)
    elif may_wait and min(cost, anywhere) > max(here, 0):
        return Settlement(cells[KEY], time_ms, WAITS, payers.campaign, payers.day, cost, 0, 0, 0, 0)
    else:
        billed, counted = min(cost, max(here, 0)), 0
        result = OutcomeResult.SETTLED.value if billed == cost else OutcomeResult.OVER_LIMIT.value
    post(books, payers, Posting(billed, 0, 0, cost - billed, counted, 0))
    took_ms = time_ms - (cells[EXPIRES_MS] - roster.terms[payers.campaign].hold_ms)
    for level in range(payer_count(payers)):
        note_click(books.accounts[payer_at(payers, level)[0]], cost, billed + counted, took_ms, clock_ms)
    clicked = clickables.cells[append(clickables, cells[KEY], max(cells[EXPIRES_MS], clock_ms))]
    clicked[WINNER], clicked[CLICK_COST] = cells[WINNER] | 1, cost
    return Settlement(
        cells[KEY], time_ms, result, payers.campaign, payers.day, cost, billed, cost - billed, 0, 0
    )
