"""Money held for campaigns that are billed on outcome, until it is settled, released or expires.

An impression's state is its newest row in the holds journal. A cursor walks the journal as rows fall
due, so a HELD or EARLY row behind the cursor has expired.

The clock may prove to have been wrong. A hold that is dated far ahead of a proven clock is given the
usual time from now. One that expired too soon is still billed, if its money has not been spent since.
"""

import numpy as np

from pipeline.engine.batch import COST_OF_HOLD
from pipeline.engine.bounds import DAY_MS, HOLD_MS
from pipeline.engine.clock import LATE_MS, UNSET
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import EXPIRES_MS, KEY, NOT_FOUND, Rows, append, newest
from pipeline.engine.ledger import (
    NO_SLOT,
    WHOLE_FLIGHT,
    Books,
    add_unbounded,
    commit,
    find_slot,
    room_and_reach,
)
from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.roster import NO_DAILY_CAP

# A HELD row has the allocation's ROW, DAY, COST and VALUE. The others have the outcome's WON and COST.
STATE, ROW, DAY, COST, VALUE, WON = range(2, 8)
COLUMNS = 8
OWN_DUE_MS = WON  # of a HELD row whose expiry was brought forward: when it would have been. Otherwise 0.
HELD, EARLY, CLOSED = range(3)

_MAX_EARLY_MS = 30 * DAY_MS
_EXPIRY_STEP_MS = 1000

DESK = np.dtype(
    [
        ("cursor", "i8"),
        ("next_expiry_ms", "i8"),
        ("released", "i8"),  # set when committed money has come back
        ("results", "i8", len(OutcomeResult)),
        ("unmatched", "i8", 2),  # money, as in add_unbounded
    ]
)


@kernel
def is_pending(holds: Rows, desk: np.record, index: int, state: int) -> bool:
    return index >= desk.cursor and holds.cells[index, STATE] == state


@kernel
def expiry_is_due(desk: np.record, clock_ms: int) -> bool:
    """Also true if the clock has gone back since `expire` last ran."""
    return not desk.next_expiry_ms - HOLD_MS <= clock_ms < desk.next_expiry_ms


@kernel
def _due_ms(hold: np.ndarray) -> int:
    return max(hold[EXPIRES_MS], hold[OWN_DUE_MS])


@kernel
def _hold_again(books: Books, terms: np.record, hold: np.ndarray) -> bool:
    """Commit an expired hold's money once more, if this shard has it to spare."""
    purses = books.purses[hold[ROW]]
    slot, room_micros = find_slot(purses, hold[DAY]), room_and_reach(terms, purses[WHOLE_FLIGHT])[0]
    if terms.daily_micros != NO_DAILY_CAP:
        room_micros = -1 if slot == NO_SLOT else min(room_micros, room_and_reach(terms, purses[slot])[0])
    if room_micros < hold[COST]:
        return False
    commit(purses, slot, hold[COST])
    books.accounts[hold[ROW]].held_micros += hold[COST]
    books.accounts[hold[ROW]].returned -= hold[COST]
    return True


@kernel
def _add_outcome(holds: Rows, key: int, due_ms: int, state: int, won: int, cost_micros: int) -> None:
    cells = holds.cells[append(holds, key, due_ms)]
    cells[STATE], cells[WON], cells[COST] = state, won, cost_micros


@kernel
def _release(books: Books, desk: np.record, hold: np.ndarray, billed_micros: int) -> None:
    """End a hold. What is billed stays on the day of the impression."""
    account, purses = books.accounts[hold[ROW]], books.purses[hold[ROW]]
    account.held_micros -= hold[COST]
    account.spend_micros += billed_micros
    account.returned += hold[COST] - billed_micros
    commit(purses, find_slot(purses, hold[DAY]), billed_micros - hold[COST])
    books.quotes[hold[ROW]].until_ms = 0
    account.revision += 1
    desk.released |= billed_micros < hold[COST]


@kernel
def _close(
    books: Books, holds: Rows, desk: np.record, index: int, is_held: bool, won: int, cost: int, time_ms: int
) -> None:
    hold = holds.cells[index]
    account = books.accounts[hold[ROW]]
    cost = (hold[COST] if cost == COST_OF_HOLD else cost) * won
    billed = 0
    if is_held and time_ms < _due_ms(hold):
        billed = min(cost, hold[COST])
        add_unbounded(account.value, hold[VALUE] * won)
        desk.results[OutcomeResult.SETTLED.value if won else OutcomeResult.RELEASED.value] += 1
        desk.results[OutcomeResult.ABOVE_HOLD.value] += cost > billed
    else:
        desk.results[OutcomeResult.LATE.value] += 1
        desk.results[OutcomeResult.EXPIRED.value] += is_held
    if is_held:
        _release(books, desk, hold, billed)
    add_unbounded(account.late, cost - billed)
    account.revision += 1
    _add_outcome(holds, hold[KEY], hold[EXPIRES_MS], CLOSED, won, cost)
    holds.cells[holds.used[0] - 1, VALUE] = hold[COST]  # to tell whether a repeat with no cost agrees


@kernel
def hold_cost(
    books: Books,
    holds: Rows,
    desk: np.record,
    key: int,
    row: int,
    day: int,
    value: int,
    cost: int,
    from_ms: int,
) -> None:
    """Hold a cost that has been committed. Takes up to two rows."""
    earlier = newest(holds, key)
    index = append(holds, key, from_ms + HOLD_MS)
    cells = holds.cells[index]
    cells[STATE], cells[ROW], cells[DAY], cells[COST], cells[VALUE] = HELD, row, day, cost, value
    books.accounts[row].held_micros += cost
    if is_pending(holds, desk, earlier, EARLY):
        outcome = holds.cells[earlier]
        _close(books, holds, desk, index, True, outcome[WON], outcome[COST], from_ms)


@kernel
def _agrees(first: np.ndarray, outcome: np.record) -> bool:
    cost = outcome.cost_micros
    if cost == COST_OF_HOLD and first[STATE] == CLOSED:
        cost = first[VALUE]
    return outcome.won == first[WON] and (not outcome.won or cost == first[COST])


@kernel
def settle(
    books: Books,
    terms: np.ndarray,
    holds: Rows,
    desks: np.ndarray,
    outcomes: np.ndarray,
    clock_ms: int,
    may_hold_again: bool,
) -> None:
    """Apply outcomes. Each takes up to one row."""
    desk = desks[0]
    for j in range(len(outcomes)):
        outcome = outcomes[j]
        index = newest(holds, outcome.id_hash)
        if index == NOT_FOUND:
            from_ms = max(outcome.time_ms, clock_ms)
            if clock_ms != UNSET:
                from_ms = min(from_ms, clock_ms + _MAX_EARLY_MS)
            _add_outcome(holds, outcome.id_hash, from_ms + HOLD_MS, EARLY, outcome.won, outcome.cost_micros)
            desk.results[OutcomeResult.EARLY.value] += 1
        elif holds.cells[index, STATE] == HELD:
            hold, is_held = holds.cells[index], index >= desk.cursor
            if not is_held and may_hold_again and outcome.won:
                is_in_time = max(outcome.time_ms, clock_ms) < _due_ms(hold)
                is_held = is_in_time and _hold_again(books, terms[hold[ROW]], hold)
            _close(books, holds, desk, index, is_held, outcome.won, outcome.cost_micros, outcome.time_ms)
        elif _agrees(holds.cells[index], outcome):
            desk.results[OutcomeResult.REPEATED.value] += 1
        else:
            desk.results[OutcomeResult.CONFLICTING.value] += 1


@kernel
def expire(books: Books, holds: Rows, desks: np.ndarray, clock_ms: int, is_proven: bool) -> None:
    """Move the cursor over all that is due. Takes up to one row for each that is ahead of the cursor."""
    desk = desks[0]
    desk.next_expiry_ms = clock_ms + HOLD_MS
    for index in range(desk.cursor, holds.used[0]):
        cells = holds.cells[index]
        if cells[STATE] != CLOSED and newest(holds, cells[KEY]) == index:
            if cells[EXPIRES_MS] > clock_ms + HOLD_MS:
                # Its time is ahead of the clock. It goes to the back, so as not to keep the others waiting.
                moved = holds.cells[append(holds, cells[KEY], cells[EXPIRES_MS])]
                for column in range(STATE, COLUMNS):
                    moved[column] = cells[column]
                if is_proven and cells[EXPIRES_MS] > clock_ms + HOLD_MS + LATE_MS:
                    moved[EXPIRES_MS] = clock_ms + HOLD_MS
                    if cells[STATE] == HELD:
                        moved[OWN_DUE_MS] = _due_ms(cells)
            elif cells[EXPIRES_MS] > clock_ms:
                desk.next_expiry_ms = max(cells[EXPIRES_MS], clock_ms + _EXPIRY_STEP_MS)
                return
            elif cells[STATE] == HELD:
                _release(books, desk, cells, 0)
                desk.results[OutcomeResult.EXPIRED.value] += 1
            else:
                add_unbounded(desk.unmatched, max(cells[COST], 0) * cells[WON])
                desk.results[OutcomeResult.UNMATCHED.value] += 1
        desk.cursor = index + 1
