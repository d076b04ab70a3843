"""Money held for campaigns that are billed on outcome, until it is settled, released or expires.

Three invariants hold:

1. A hold commits its cost, and bills at most that cost. So an outcome can never cause overspend.
2. An impression's state is its newest row in the journal. A HELD row is waiting for its outcome, and an
   EARLY row is an outcome that is waiting for its impression. Those two states are pending.
3. No row behind the cursor is pending. Format 1 expired a row by moving the cursor past it.

For example, a win at 12:00 holds 500 micros until 12:30. An outcome at 12:10 says that it cost 400: 400 is
billed and 100 comes back. Had that outcome been dated 12:40, all 500 would have come back, and its 400 would
be late money. Late money is never billed, but it uses up the campaign's limits, as it was really spent.

The clock may prove to have been wrong. A hold that expired too soon is still billed, if its money has not
been spent since. expiry.py deals with one that is dated too far ahead.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine import format1
from pipeline.engine.batch import COST_OF_HOLD, audience_hash, bucket_of
from pipeline.engine.bounds import DAY_MS, HOLD_MS, MAX_BUDGET_MICROS
from pipeline.engine.clock import UNSET
from pipeline.engine.compiling import allocating_kernel, hot_kernel, kernel
from pipeline.engine.journal import EXPIRES_MS, KEY, Journal, JournalView, append, newest
from pipeline.engine.ledger import Books, add_unbounded, committed_in_flight, cost_thresholds, find_slot
from pipeline.engine.limits import LimitKind
from pipeline.engine.payers import Payers, Posting, payer_at, payer_count, post, reopen_purses
from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.roster import RosterView, limits_of

# A HELD or LAPSED row has the allocation's payers, COST and VALUE. Others have the outcome's WON and COST.
STATE, CAMPAIGN, DAY, COST, VALUE, WON, PARENTS, LENGTH_MS, BUCKET = range(2, 11)
COLUMNS = 11
OWN_DUE_MS = WON  # If a HELD row's expiry was brought forward, this has the original time. Otherwise 0.
# A LAPSED row is a hold that has expired. A CLAIMED row is an early outcome that has been taken elsewhere.
HELD, EARLY, CLOSED, LAPSED, CLAIMED = range(5)

_MAX_EARLY_MS = 30 * DAY_MS

HOLD_TOTALS = np.dtype(
    [
        ("cursor", "i8"),
        ("next_expiry_ms", "i8"),
        ("released", "i8"),  # set when committed money has come back
        ("results", "i8", len(OutcomeResult)),
        ("unmatched", "i8", 2),  # money, as in add_unbounded
    ]
)


class Settlement(NamedTuple):
    """What became of one outcome or one expired hold."""

    id_hash: int
    time_ms: int  # The outcome's time, or when the hold was due.
    result: int
    campaign: int  # This and the day are 0 if no win is known.
    day: int
    cost_micros: int  # What the outcome says that it cost.
    billed_micros: int
    late_micros: int
    value_micros: int  # What has been earned by it.
    held_micros: int  # The hold that it ended.


@kernel
def unbooked(id_hash: int, time_ms: int, result: int, cost_micros: int) -> Settlement:
    """The settlement of an outcome that changes no campaign's books."""
    return Settlement(id_hash, time_ms, result, 0, 0, max(cost_micros, 0), 0, 0, 0, 0)


@kernel
def write_down(settlements: JournalView, settlement: Settlement) -> None:
    cells = settlements.cells[append(settlements, settlement.id_hash, settlement.time_ms)]
    for column in range(2, len(settlement)):
        cells[column] = settlement[column]


@kernel
def is_pending(holds: JournalView, totals: np.record, index: int, state: int) -> bool:
    return index >= totals.cursor and holds.cells[index, STATE] == state


@allocating_kernel
def _find_pending(holds: JournalView, totals: np.record) -> np.ndarray:
    is_held = np.zeros(holds.used[0], np.bool_)
    for index in range(totals.cursor, holds.used[0]):
        is_held[index] = holds.cells[index, STATE] == HELD and newest(holds, holds.cells[index, KEY]) == index
    return is_held


def pending_holds(holds: Journal, hold_totals: np.ndarray) -> np.ndarray:
    """A copy of the rows that hold money now."""
    return holds.cells[_find_pending(holds.with_room(0), hold_totals[0])]


@hot_kernel
def is_held_for(holds: JournalView, totals: np.record, id_hash: int) -> bool:
    return is_pending(holds, totals, newest(holds, id_hash), HELD)


@kernel
def expiry_is_due(totals: np.record, clock_ms: int) -> bool:
    """Also true if the clock has gone back since holds were last expired."""
    return not totals.next_expiry_ms - HOLD_MS <= clock_ms < totals.next_expiry_ms


@kernel
def due_ms(hold: np.ndarray) -> int:
    return max(hold[EXPIRES_MS], hold[OWN_DUE_MS])


@kernel
def payers_of(hold: np.ndarray) -> Payers:
    return Payers(hold[CAMPAIGN], hold[DAY], hold[PARENTS])


@kernel
def _note_returned(books: Books, payers: Payers, micros: int) -> None:
    for level in range(payer_count(payers)):
        books.accounts[payer_at(payers, level)[0]].returned += micros


@kernel
def copy_to_back(holds: JournalView, index: int) -> int:
    """Add a copy of a row, and return its index."""
    copy = append(holds, holds.cells[index, KEY], holds.cells[index, EXPIRES_MS])
    for column in range(STATE, COLUMNS):
        holds.cells[copy, column] = holds.cells[index, column]
    return copy


@kernel
def add_outcome(
    holds: JournalView, earlier: int, state: int, won: int, cost_micros: int, hold_micros: int
) -> None:
    """Put an outcome in place of an earlier row. The hold tells whether a repeat with no cost agrees."""
    cells = holds.cells[append(holds, holds.cells[earlier, KEY], holds.cells[earlier, EXPIRES_MS])]
    cells[STATE], cells[WON], cells[COST], cells[VALUE] = state, won, cost_micros, hold_micros
    cells[BUCKET] = holds.cells[earlier, BUCKET]


@kernel
def add_early(holds: JournalView, outcome: np.record, clock_ms: int) -> int:
    """Keep an outcome whose impression has not come, and return until when."""
    from_ms = max(outcome.time_ms, clock_ms)
    if clock_ms != UNSET:
        from_ms = min(from_ms, clock_ms + _MAX_EARLY_MS)
    cells = holds.cells[append(holds, outcome.id_hash, from_ms + HOLD_MS)]
    cells[STATE], cells[WON], cells[COST] = EARLY, outcome.won, outcome.cost_micros
    cells[LENGTH_MS], cells[BUCKET] = HOLD_MS, bucket_of(outcome.user_hash or outcome.id_hash)
    return from_ms + HOLD_MS


@kernel
def hold_again(
    books: Books, roster: RosterView, past_purses: JournalView, hold: np.ndarray, clock_ms: int
) -> bool:
    """Commit an expired hold once more, if this shard has the money to spare."""
    payers = payers_of(hold)
    reopen_purses(books, past_purses, payers, clock_ms)
    for level in range(payer_count(payers)):
        payer, day = payer_at(payers, level)
        if hold[COST] >= cost_thresholds(books.purses[payer], limits_of(roster, payer), day, 1, 0)[0]:
            return False
    post(books, payers, Posting(0, hold[COST], 0, 0, 0, 1))
    _note_returned(books, payers, -hold[COST])
    return True


@kernel
def release(books: Books, totals: np.record, hold: np.ndarray, billed_micros: int, is_won: int) -> None:
    """End a hold. What is billed stays on the day of the impression."""
    payers = payers_of(hold)
    post(books, payers, Posting(billed_micros, -hold[COST], hold[VALUE] * is_won, 0, 0, is_won - 1))
    _note_returned(books, payers, hold[COST] - billed_micros)
    books.accounts[hold[CAMPAIGN]].revision += 1
    totals.released |= billed_micros < hold[COST]


@kernel
def countable_micros(books: Books, payers: Payers, late_micros: int) -> int:
    """All of some late money, unless so much has been counted that a purse could overflow."""
    for level in range(payer_count(payers)):
        if committed_in_flight(books.purses[payer_at(payers, level)[0]]) > MAX_BUDGET_MICROS:
            return 0
    return late_micros


@kernel
def close(
    books: Books,
    holds: JournalView,
    totals: np.record,
    index: int,
    is_held: bool,
    outcome: tuple[int, int, int],
    format: int,
) -> Settlement:
    """Apply an outcome (won, cost, time) to the hold at `index`, which has expired unless `is_held`."""
    (won, cost, time_ms), hold = outcome, holds.cells[index]
    cost = (hold[COST] if cost == COST_OF_HOLD else cost) * won
    is_in_time = is_held and time_ms < due_ms(hold)
    billed = min(cost, hold[COST]) * is_in_time
    if is_in_time:
        result = OutcomeResult.SETTLED.value if won else OutcomeResult.RELEASED.value
        totals.results[OutcomeResult.ABOVE_HOLD.value] += cost > billed
    else:
        result = OutcomeResult.LATE.value
        totals.results[OutcomeResult.EXPIRED.value] += is_held
    totals.results[result] += 1
    if is_held:
        release(books, totals, hold, billed, won * is_in_time)
    if format == format1.FORMAT:
        add_unbounded(books.accounts[hold[CAMPAIGN]].late, cost - billed)
    elif cost > billed or (won and not is_in_time):
        counted = countable_micros(books, payers_of(hold), cost - billed)
        post(books, payers_of(hold), Posting(0, 0, 0, cost - billed, counted, 1 - is_in_time))
    elif not won:
        totals.released |= is_held  # Its place in a goal has come back, even if it held no money.
    books.accounts[hold[CAMPAIGN]].revision += 1
    add_outcome(holds, index, CLOSED, won, cost, hold[COST])
    return Settlement(
        id_hash=hold[KEY],
        time_ms=time_ms,
        result=OutcomeResult.ABOVE_HOLD.value if is_in_time and cost > billed else result,
        campaign=hold[CAMPAIGN],
        day=max(hold[DAY], 0),
        cost_micros=cost,
        billed_micros=billed,
        late_micros=cost - billed,
        value_micros=hold[VALUE] * won * is_in_time,
        held_micros=hold[COST] * is_pending(holds, totals, index, HELD),
    )


@kernel
def add_hold(
    books: Books,
    holds: JournalView,
    totals: np.record,
    impression: np.record,
    decision: np.record,
    length_ms: int,
    format: int,
) -> None:
    """Note a cost that has just been posted as held. It adds up to two rows to the journal."""
    earlier, from_ms = newest(holds, impression.id_hash), max(impression.time_ms, decision.sure_ms)
    index = append(holds, impression.id_hash, from_ms + length_ms)
    cells = holds.cells[index]
    cells[STATE], cells[CAMPAIGN], cells[DAY] = HELD, decision.campaign, decision.day
    cells[COST], cells[VALUE], cells[PARENTS] = decision.cost_micros, decision.value_micros, decision.parents
    cells[LENGTH_MS], cells[BUCKET] = length_ms, bucket_of(audience_hash(impression))
    if format != format1.FORMAT:
        totals.next_expiry_ms = min(totals.next_expiry_ms, from_ms + length_ms)
        return
    if find_slot(books.purses[decision.campaign], LimitKind.DAILY_CAP.value, decision.day) < 0:
        cells[DAY] = format1.UNCOUNTED_DAY
    if is_pending(holds, totals, earlier, EARLY):
        outcome = holds.cells[earlier, WON], holds.cells[earlier, COST], from_ms
        close(books, holds, totals, index, True, outcome, format)


@kernel
def repeat_result(won: int, cost_micros: int, hold_micros: int, outcome: np.record) -> int:
    """Whether a second outcome for an id agrees with the first."""
    cost = hold_micros if outcome.cost_micros == COST_OF_HOLD else outcome.cost_micros
    agrees = outcome.won == won and (not won or cost == cost_micros)
    return OutcomeResult.REPEATED.value if agrees else OutcomeResult.CONFLICTING.value
