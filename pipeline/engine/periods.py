"""Opening the purse of a period, whatever times the impressions claim to be from.

A campaign has a few slots for each kind of limit. When they are full, the period furthest from the clock
moves to the shard's journal of past purses, and comes back if it is wanted again. So wrong dates cannot crowd
out the right ones. A period is lost only when a sweep drops it from that journal, and is then never reopened.
"""

import numpy as np

from pipeline.engine import format1
from pipeline.engine.batch import mix
from pipeline.engine.bounds import DAY_MS, LATE_DAYS
from pipeline.engine.clock import UNSET
from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.journal import NOT_FOUND, JournalView, append, newest
from pipeline.engine.ledger import Books, find_slot
from pipeline.engine.limits import FIRST_SLOTS, KIND_COUNT, day_after, period_of

_DAYS_KEPT = LATE_DAYS + 1  # A local day can be one away from the clock's day in UTC.

# A row of the journal has a campaign's index and a kind of limit, and then the fields of a PURSE.
CAMPAIGN, KIND, PERIOD, COMMITTED, TRANSFERRED, OUT_OF_REACH, TOLD, SOLVENT_AT = range(2, 10)
COLUMNS = 10


@kernel
def _key(campaign: int, kind: int, period: int) -> int:
    return mix(campaign << 32 | kind << 24 | period)


@kernel
def find_past_purse(past: JournalView, campaign: int, kind: int, period: int) -> int:
    """The journal's newest row for a purse, or NOT_FOUND."""
    return newest(past, _key(campaign, kind, period))


@kernel
def _amounts_in(past: JournalView, row: int) -> tuple[int, int, int, int, int]:
    if row == NOT_FOUND:
        return 0, 0, 0, 0, 0
    cells = past.cells[row]
    return cells[COMMITTED], cells[TRANSFERRED], cells[OUT_OF_REACH], cells[TOLD], cells[SOLVENT_AT]


@kernel
def add_past_purse(past: JournalView, campaign: int, kind: int, period: int, hold_ms: int) -> int:
    """Add an empty row for a purse. It is kept for as long as an impression or its outcome may be late."""
    row = append(
        past, _key(campaign, kind, period), (day_after(kind, period) + _DAYS_KEPT) * DAY_MS + hold_ms
    )
    past.cells[row, CAMPAIGN], past.cells[row, KIND], past.cells[row, PERIOD] = campaign, kind, period
    return row


@kernel
def _put_away(past: JournalView, campaign: int, kind: int, purse: np.record, hold_ms: int) -> None:
    amounts = (
        purse.committed,
        purse.transferred,
        purse.out_of_reach,
        purse.told,
        purse.solvent_at,
    )
    if amounts != _amounts_in(past, find_past_purse(past, campaign, kind, purse.period)):
        cells = past.cells[add_past_purse(past, campaign, kind, purse.period, hold_ms)]
        cells[COMMITTED], cells[TRANSFERRED], cells[OUT_OF_REACH], cells[TOLD], cells[SOLVENT_AT] = amounts


@kernel
def open_purse(
    books: Books, past: JournalView, campaign: int, kind: int, period: int, clock_ms: int, format: int
) -> int:
    """The slot of a period's purse, or NOT_FOUND if the period is lost. It may add a row to the journal."""
    purses = books.purses[campaign]
    slot = find_slot(purses, kind, period)
    if slot != NOT_FOUND:
        return slot
    if format == format1.FORMAT:
        return format1.open_day(purses, period, clock_ms) if kind in format1.LIMIT_KINDS else NOT_FOUND
    row = find_past_purse(past, campaign, kind, period)
    if row == NOT_FOUND and period < books.known[campaign].first_periods[kind]:
        return NOT_FOUND

    present, furthest = period if clock_ms == UNSET else period_of(kind, clock_ms // DAY_MS), -1
    for other in range(FIRST_SLOTS[kind], FIRST_SLOTS[kind + 1]):
        is_used = purses[other].period != 0
        distance = abs(purses[other].period - present) if is_used else 1 << 32
        if distance > furthest:
            slot, furthest = other, distance
    purse = purses[slot]
    _put_away(past, campaign, kind, purse, books.accounts[campaign].hold_ms)
    purse.period = period
    (
        purse.committed,
        purse.transferred,
        purse.out_of_reach,
        purse.told,
        purse.solvent_at,
    ) = _amounts_in(past, row)
    return slot


@hot_kernel
def open_purses(books: Books, past: JournalView, campaign: int, day: int, clock_ms: int, format: int) -> None:
    """Open each of a campaign's purses that covers a local day, unless it is lost."""
    for kind in range(KIND_COUNT):
        period = period_of(kind, day)
        if find_slot(books.purses[campaign], kind, period) == NOT_FOUND:
            open_purse(books, past, campaign, kind, period, clock_ms, format)
