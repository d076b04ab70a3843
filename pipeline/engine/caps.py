"""Exact sliding frequency caps, whatever the order in which times arrive."""

import numpy as np

from pipeline.engine.batch import mix
from pipeline.engine.bounds import DAY_MS, HOUR_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import NOT_FOUND, JournalView, append, before, newest

TIME_MS = 2
COLUMNS = 3


@kernel
def grace_ms(period_ms: int) -> int:
    """For how long a win is kept beyond its period, for the sake of impressions that come late."""
    return np.minimum(np.maximum(period_ms, HOUR_MS), 2 * DAY_MS)


@kernel
def _key(terms: np.record, user_hash: int) -> int:
    return mix(user_hash ^ terms.key)


@kernel
def _wins_from(wins: JournalView, first: int, from_ms: int, period_ms: int) -> int:
    count, index = 0, first
    while index != NOT_FOUND:
        count += from_ms <= wins.cells[index, TIME_MS] < from_ms + period_ms
        index = before(wins, index)
    return count


@kernel
def cap_allows(wins: JournalView, terms: np.record, user_hash: int, time_ms: int) -> bool:
    """Whether every period that holds `time_ms` has room for one more win."""
    first, period_ms = newest(wins, _key(terms, user_hash)), terms.cap_period_ms
    earlier, later, index = 0, 0, first
    while index != NOT_FOUND:
        age_ms = time_ms - wins.cells[index, TIME_MS]
        earlier += 0 <= age_ms < period_ms
        later += -period_ms < age_ms < 0
        if earlier >= terms.cap_count:
            return False
        index = before(wins, index)
    if earlier + later < terms.cap_count:
        return True
    # Out of order. The fullest period that holds this time can be slid to end on one of the later wins.
    index = first
    while index != NOT_FOUND:
        from_ms = wins.cells[index, TIME_MS] - period_ms + 1
        ends_later = time_ms - period_ms + 1 < from_ms <= time_ms
        if ends_later and _wins_from(wins, first, from_ms, period_ms) >= terms.cap_count:
            return False
        index = before(wins, index)
    return True


@kernel
def slot_charge(
    wins: JournalView, terms: np.record, user_hash: int, time_ms: int, last_slot_micros: float
) -> float:
    """What comes off a score for using up the cap: nothing for a user's first win, and all for the last.

    A user who has come back is likely to come back again, perhaps with a better impression.
    """
    if last_slot_micros <= 0 or terms.cap_count <= 1:
        return 0.0
    first, period_ms = newest(wins, _key(terms, user_hash)), terms.cap_period_ms
    used = _wins_from(wins, first, time_ms - period_ms + 1, period_ms) / (terms.cap_count - 1)
    return last_slot_micros * used * used


@kernel
def count_win(wins: JournalView, terms: np.record, user_hash: int, time_ms: int) -> None:
    period_ms = terms.cap_period_ms
    index = append(wins, _key(terms, user_hash), time_ms + period_ms + grace_ms(period_ms))
    wins.cells[index, TIME_MS] = time_ms
