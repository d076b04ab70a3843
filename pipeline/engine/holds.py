"""Money held for campaigns that are billed on outcome, until it is settled, released or expires.

Three invariants hold:

1. A campaign's committed money is its spend plus its holds, and a hold bills at most its own cost. So an
   outcome can never cause overspend.
2. An impression's state is its newest row in the journal: HELD, EARLY (its outcome came first) or CLOSED.
3. A cursor walks the journal as rows fall due, so a HELD or EARLY row behind the cursor has expired.

For example, a win at 12:00 holds 500 micros until 12:30. An outcome at 12:10 says that it cost 400: 400 is
billed and 100 comes back. Had that outcome been dated 12:40, all 500 would have come back, and its 400 would
count as late money.

The clock may prove to have been wrong. A hold that is dated far ahead of a proven clock is given the usual
time from now. One that expired too soon is still billed, if its money has not been spent since.
"""

import numpy as np

from pipeline.engine.batch import COST_OF_HOLD
from pipeline.engine.bounds import DAY_MS, HOLD_MS
from pipeline.engine.clock import LATE_MS, UNSET
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import EXPIRES_MS, KEY, NOT_FOUND, JournalView, append, newest
from pipeline.engine.ledger import Books, add_unbounded, commit, cost_thresholds, find_slot
from pipeline.engine.limits import LimitKind
from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.roster import RosterView, limits_of

# A HELD row has the allocation's CAMPAIGN, DAY, COST and VALUE. The others have the outcome's WON and COST.
STATE, CAMPAIGN, DAY, COST, VALUE, WON = range(2, 8)
COLUMNS = 8
OWN_DUE_MS = WON  # If a HELD row's expiry was brought forward, this has the original time. Otherwise 0.
HELD, EARLY, CLOSED = range(3)

_UNCOUNTED_DAY = -1  # A day that had no purse to commit to must get nothing back, if it is opened later.
_MAX_EARLY_MS = 30 * DAY_MS
_EXPIRY_STEP_MS = 1000

HOLD_TOTALS = np.dtype(
    [
        ("cursor", "i8"),
        ("next_expiry_ms", "i8"),
        ("released", "i8"),  # set when committed money has come back
        ("results", "i8", len(OutcomeResult)),
        ("unmatched", "i8", 2),  # money, as in add_unbounded
    ]
)


@kernel
def is_pending(holds: JournalView, totals: np.record, index: int, state: int) -> bool:
    return index >= totals.cursor and holds.cells[index, STATE] == state


@kernel
def expiry_is_due(totals: np.record, clock_ms: int) -> bool:
    """Also true if the clock has gone back since `expire` last ran."""
    return not totals.next_expiry_ms - HOLD_MS <= clock_ms < totals.next_expiry_ms


@kernel
def _due_ms(hold: np.ndarray) -> int:
    return max(hold[EXPIRES_MS], hold[OWN_DUE_MS])


@kernel
def _hold_again(books: Books, roster: RosterView, hold: np.ndarray) -> bool:
    """Commit an expired hold's money once more, if this shard has it to spare."""
    waits_from_micros = cost_thresholds(books.purses, limits_of(roster, hold[CAMPAIGN]), hold[DAY])[0]
    if hold[COST] >= waits_from_micros:
        return False
    commit(books.purses[hold[CAMPAIGN]], hold[DAY], hold[COST])
    books.accounts[hold[CAMPAIGN]].held_micros += hold[COST]
    books.accounts[hold[CAMPAIGN]].returned -= hold[COST]
    return True


@kernel
def _add_outcome(holds: JournalView, key: int, due_ms: int, state: int, won: int, cost_micros: int) -> None:
    cells = holds.cells[append(holds, key, due_ms)]
    cells[STATE], cells[WON], cells[COST] = state, won, cost_micros


@kernel
def _release(books: Books, totals: np.record, hold: np.ndarray, billed_micros: int) -> None:
    """End a hold. What is billed stays on the day of the impression."""
    account, purses = books.accounts[hold[CAMPAIGN]], books.purses[hold[CAMPAIGN]]
    account.held_micros -= hold[COST]
    account.spend_micros += billed_micros
    account.returned += hold[COST] - billed_micros
    commit(purses, hold[DAY], billed_micros - hold[COST])
    books.quotes[hold[CAMPAIGN]].until_ms = 0
    account.revision += 1
    totals.released |= billed_micros < hold[COST]


@kernel
def _close(
    books: Books,
    holds: JournalView,
    totals: np.record,
    index: int,
    is_held: bool,
    won: int,
    cost: int,
    time_ms: int,
) -> None:
    hold = holds.cells[index]
    account = books.accounts[hold[CAMPAIGN]]
    cost = (hold[COST] if cost == COST_OF_HOLD else cost) * won
    billed = 0
    if is_held and time_ms < _due_ms(hold):
        billed = min(cost, hold[COST])
        add_unbounded(account.value, hold[VALUE] * won)
        totals.results[OutcomeResult.SETTLED.value if won else OutcomeResult.RELEASED.value] += 1
        totals.results[OutcomeResult.ABOVE_HOLD.value] += cost > billed
    else:
        totals.results[OutcomeResult.LATE.value] += 1
        totals.results[OutcomeResult.EXPIRED.value] += is_held
    if is_held:
        _release(books, totals, hold, billed)
    add_unbounded(account.late, cost - billed)
    account.revision += 1
    _add_outcome(holds, hold[KEY], hold[EXPIRES_MS], CLOSED, won, cost)
    holds.cells[holds.used[0] - 1, VALUE] = hold[COST]  # to tell whether a repeat with no cost agrees


@kernel
def hold_cost(
    books: Books, holds: JournalView, totals: np.record, impression: np.record, decision: np.record
) -> None:
    """Hold a cost that has just been committed. It adds up to two rows to the journal."""
    earlier, from_ms = newest(holds, impression.id_hash), max(impression.time_ms, decision.sure_ms)
    index = append(holds, impression.id_hash, from_ms + HOLD_MS)
    cells = holds.cells[index]
    cells[STATE], cells[CAMPAIGN], cells[DAY] = HELD, decision.campaign, decision.day
    cells[COST], cells[VALUE] = decision.cost_micros, decision.value_micros
    if find_slot(books.purses[decision.campaign], LimitKind.DAILY_CAP.value, decision.day) == NOT_FOUND:
        cells[DAY] = _UNCOUNTED_DAY
    books.accounts[decision.campaign].held_micros += decision.cost_micros
    if is_pending(holds, totals, earlier, EARLY):
        outcome = holds.cells[earlier]
        _close(books, holds, totals, index, True, outcome[WON], outcome[COST], from_ms)


@kernel
def _agrees(first: np.ndarray, outcome: np.record) -> bool:
    cost = outcome.cost_micros
    if cost == COST_OF_HOLD and first[STATE] == CLOSED:
        cost = first[VALUE]
    return outcome.won == first[WON] and (not outcome.won or cost == first[COST])


@kernel
def settle(
    books: Books,
    roster: RosterView,
    holds: JournalView,
    hold_totals: np.ndarray,
    outcomes: np.ndarray,
    clock_ms: int,
    may_hold_again: bool,
) -> None:
    """Apply outcomes. Each adds up to one row to the journal."""
    totals = hold_totals[0]
    for j in range(len(outcomes)):
        outcome = outcomes[j]
        index = newest(holds, outcome.id_hash)
        if index == NOT_FOUND:
            from_ms = max(outcome.time_ms, clock_ms)
            if clock_ms != UNSET:
                from_ms = min(from_ms, clock_ms + _MAX_EARLY_MS)
            _add_outcome(holds, outcome.id_hash, from_ms + HOLD_MS, EARLY, outcome.won, outcome.cost_micros)
            totals.results[OutcomeResult.EARLY.value] += 1
        elif holds.cells[index, STATE] == HELD:
            hold, is_held = holds.cells[index], index >= totals.cursor
            if not is_held and may_hold_again and outcome.won:
                is_in_time = max(outcome.time_ms, clock_ms) < _due_ms(hold)
                is_held = is_in_time and _hold_again(books, roster, hold)
            _close(books, holds, totals, index, is_held, outcome.won, outcome.cost_micros, outcome.time_ms)
        elif _agrees(holds.cells[index], outcome):
            totals.results[OutcomeResult.REPEATED.value] += 1
        else:
            totals.results[OutcomeResult.CONFLICTING.value] += 1


@kernel
def expire(books: Books, holds: JournalView, hold_totals: np.ndarray, clock_ms: int, is_proven: bool) -> None:
    """Move the cursor over all that is due. It adds up to one row for each that is ahead of the cursor."""
    totals = hold_totals[0]
    totals.next_expiry_ms = clock_ms + HOLD_MS
    for index in range(totals.cursor, holds.used[0]):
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
                totals.next_expiry_ms = max(cells[EXPIRES_MS], clock_ms + _EXPIRY_STEP_MS)
                return
            elif cells[STATE] == HELD:
                _release(books, totals, cells, 0)
                totals.results[OutcomeResult.EXPIRED.value] += 1
            else:
                add_unbounded(totals.unmatched, max(cells[COST], 0) * cells[WON])
                totals.results[OutcomeResult.UNMATCHED.value] += 1
        totals.cursor = index + 1
