"""Expiring holds and early outcomes when the clock reaches their time.

Holds have different lengths, so their rows do not fall due in order. For each block of rows an index keeps
a time before which none of them is due, and blocks that have nothing due are skipped. The index only saves
time: it is never stored, and what expires depends on the rows alone.

A row that is dated far ahead of a proven clock had a wrong time. It is given its usual length from now.
"""

import numpy as np

from pipeline.engine import holds as rows
from pipeline.engine.batch import COST_OF_HOLD
from pipeline.engine.bounds import HOLD_MS
from pipeline.engine.clock import LATE_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.holds import CAMPAIGN, COST, DAY, EARLY, HELD, LENGTH_MS, STATE, WON, Settlement
from pipeline.engine.journal import EXPIRES_MS, KEY, Journal, JournalView, newest
from pipeline.engine.ledger import Books, add_unbounded
from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.timetable import FOREVER_MS

BLOCK_ROWS = 256
_STEP_MS = 1000  # Holds are expired no more often than this.
_SOONEST_DUE, _LATEST_START = 0, 1  # The columns of the index.


class DueIndex:
    def __init__(self) -> None:
        self._blocks, self._head, self._rows = np.empty((0, 2), np.int64), 0, 0

    def of(self, holds: Journal) -> np.ndarray:
        """The blocks, brought up to date with the journal."""
        if holds.head != self._head:
            self._blocks, self._head, self._rows = self._blocks[:0], holds.head, 0
        if (needed := len(holds) // BLOCK_ROWS + 1) > len(self._blocks):
            self._blocks = np.concatenate([self._blocks, np.tile([FOREVER_MS, 0], (needed, 1))])
        _add_rows(self._blocks, holds.with_room(0), self._rows)
        self._rows = len(holds)
        return self._blocks


@kernel
def _include(block: np.ndarray, cells: np.ndarray) -> None:
    block[_SOONEST_DUE] = min(block[_SOONEST_DUE], cells[EXPIRES_MS])
    block[_LATEST_START] = max(block[_LATEST_START], cells[EXPIRES_MS] - cells[LENGTH_MS])


@kernel
def _add_rows(blocks: np.ndarray, holds: JournalView, start: int) -> None:
    for index in range(start, holds.used[0]):
        if holds.cells[index, STATE] <= EARLY:
            _include(blocks[index // BLOCK_ROWS], holds.cells[index])


@kernel
def is_live(holds: JournalView, index: int) -> bool:
    """Whether a row that is not behind the cursor is pending."""
    return holds.cells[index, STATE] <= EARLY and newest(holds, holds.cells[index, KEY]) == index


@kernel
def lapse(books: Books, totals: np.record, cells: np.ndarray) -> Settlement:
    """Give up on a pending row."""
    key, time_ms = cells[KEY], cells[EXPIRES_MS]
    if cells[STATE] == EARLY:
        add_unbounded(totals.unmatched, max(cells[COST], 0) * cells[WON])
        totals.results[OutcomeResult.UNMATCHED.value] += 1
        return rows.unbooked(key, time_ms, OutcomeResult.UNMATCHED.value, cells[COST] * cells[WON])
    rows.release(books, totals, cells, 0, 0)
    totals.results[OutcomeResult.EXPIRED.value] += 1
    campaign, day = cells[CAMPAIGN], max(cells[DAY], 0)
    return Settlement(key, time_ms, OutcomeResult.EXPIRED.value, campaign, day, 0, 0, 0, 0, cells[COST])


@kernel
def expire(
    books: Books,
    holds: JournalView,
    hold_totals: np.ndarray,
    blocks: np.ndarray,
    settlements: JournalView,
    clock_ms: int,
    is_proven: bool,
) -> bool:
    """Expire all that is due. Returns False if a journal has run out of room, and it must be called again."""
    totals, used, next_ms = hold_totals[0], holds.used[0], clock_ms + HOLD_MS
    wrong_from_ms = clock_ms + LATE_MS if is_proven else FOREVER_MS
    for number in range(totals.cursor // BLOCK_ROWS, (used - 1) // BLOCK_ROWS + 1):
        block = blocks[number]
        if block[_SOONEST_DUE] >= next_ms and block[_LATEST_START] <= wrong_from_ms:
            continue
        if min(len(holds.older) - holds.used[0], len(settlements.older) - settlements.used[0]) < BLOCK_ROWS:
            return False
        block[_SOONEST_DUE], block[_LATEST_START] = FOREVER_MS, 0
        for index in range(max(number * BLOCK_ROWS, totals.cursor), min((number + 1) * BLOCK_ROWS, used)):
            if not is_live(holds, index):
                continue
            cells = holds.cells[index]
            if cells[EXPIRES_MS] <= clock_ms:
                rows.write_down(settlements, lapse(books, totals, cells))
                if cells[STATE] == HELD:
                    holds.cells[rows.copy_to_back(holds, index), STATE] = rows.LAPSED
                    totals.released = True  # Its place in a goal has come back, even if it held no money.
                else:
                    rows.add_outcome(holds, index, rows.CLOSED, cells[WON], cells[COST], COST_OF_HOLD)
            elif cells[EXPIRES_MS] - cells[LENGTH_MS] > wrong_from_ms:
                moved = holds.cells[rows.copy_to_back(holds, index)]
                moved[EXPIRES_MS] = clock_ms + cells[LENGTH_MS]
                if cells[STATE] == HELD:
                    moved[rows.OWN_DUE_MS] = rows.due_ms(cells)
                next_ms = min(next_ms, moved[EXPIRES_MS])
            else:
                _include(block, cells)
                next_ms = min(next_ms, cells[EXPIRES_MS])
    while totals.cursor < holds.used[0] and not is_live(holds, totals.cursor):
        totals.cursor += 1
    totals.next_expiry_ms = max(next_ms, clock_ms + _STEP_MS)
    return True


@kernel
def expire_in_format_1(books: Books, holds: JournalView, hold_totals: np.ndarray, clock_ms: int) -> None:
    """Move the cursor over all that is due. It adds up to one row for each that is ahead of the cursor."""
    totals = hold_totals[0]
    totals.next_expiry_ms = clock_ms + HOLD_MS
    for index in range(totals.cursor, holds.used[0]):
        cells = holds.cells[index]
        if is_live(holds, index):
            if cells[EXPIRES_MS] > clock_ms + HOLD_MS:
                rows.copy_to_back(holds, index)  # It must not keep the others waiting.
            elif cells[EXPIRES_MS] > clock_ms:
                totals.next_expiry_ms = max(cells[EXPIRES_MS], clock_ms + _STEP_MS)
                return
            else:
                lapse(books, totals, cells)
        totals.cursor = index + 1


@kernel
def count_live(holds: JournalView, start: int, end: int) -> int:
    count = 0
    for index in range(start, end):
        count += is_live(holds, index)
    return count


@kernel
def move_live_to_back(holds: JournalView, start: int, end: int) -> None:
    for index in range(start, end):
        if is_live(holds, index):
            rows.copy_to_back(holds, index)
