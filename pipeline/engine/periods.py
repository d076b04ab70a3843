"""Finding the purse of a campaign's local day, whatever days its impressions claim to be from.

A campaign has a few slots for days. When they are full, the day furthest from the clock moves to the
shard's journal of days, and comes back if it is wanted again. So wrong dates cannot crowd out the right
ones. A day is lost only when a sweep drops it from that journal, and a lost day is never opened again.
"""

import numpy as np

from pipeline.engine.batch import mix
from pipeline.engine.bounds import DAY_MS, LATE_DAYS
from pipeline.engine.clock import UNSET
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import NOT_FOUND, Rows, append, newest
from pipeline.engine.ledger import NO_SLOT, SLOTS, Books, find_slot

DAYS_BACK = LATE_DAYS + 1  # from the clock's UTC day, since a local day is within one of that

# A row of the journal has the campaign's roster row, and then the fields of a PURSE.
ROW, DAY, COMMITTED, TRANSFERRED, ELSEWHERE, TOLD, SOLVENT_AT = range(2, 9)
COLUMNS = 9


@kernel
def find_day(days: Rows, row: int, day: int) -> int:
    """The index of the journal's newest copy of a purse, or NOT_FOUND."""
    return newest(days, mix(row << 32 | day))


@kernel
def _stored(days: Rows, index: int) -> tuple[int, int, int, int, int]:
    if index == NOT_FOUND:
        return 0, 0, 0, 0, 0
    cells = days.cells[index]
    return cells[COMMITTED], cells[TRANSFERRED], cells[ELSEWHERE], cells[TOLD], cells[SOLVENT_AT]


@kernel
def _put_away(days: Rows, row: int, purse: np.record) -> None:
    fields = (
        purse.committed_micros,
        purse.transferred_micros,
        purse.elsewhere_micros,
        purse.told_micros,
        purse.solvent_at,
    )
    if fields != _stored(days, find_day(days, row, purse.day)):
        cells = days.cells[append(days, mix(row << 32 | purse.day), (purse.day + 1 + DAYS_BACK) * DAY_MS)]
        cells[ROW], cells[DAY] = row, purse.day
        cells[COMMITTED], cells[TRANSFERRED], cells[ELSEWHERE], cells[TOLD], cells[SOLVENT_AT] = fields


@kernel
def open_day(books: Books, days: Rows, row: int, day: int, clock_ms: int) -> int:
    """The slot of a day's purse, or NO_SLOT if that day is lost. Takes up to one row of the journal."""
    purses = books.purses[row]
    slot = find_slot(purses, day)
    if slot != NO_SLOT:
        return slot
    index = find_day(days, row, day)
    if index == NOT_FOUND and day < books.known[row].first_day:
        return NO_SLOT

    today, furthest = day if clock_ms == UNSET else clock_ms // DAY_MS, -1
    for other in range(1, SLOTS):
        distance = abs(purses[other].day - today) if purses[other].day else 1 << 32
        if distance > furthest:
            slot, furthest = other, distance
    purse = purses[slot]
    if purse.day:
        _put_away(days, row, purse)
    purse.day = day
    (
        purse.committed_micros,
        purse.transferred_micros,
        purse.elsewhere_micros,
        purse.told_micros,
        purse.solvent_at,
    ) = _stored(days, index)
    return slot
