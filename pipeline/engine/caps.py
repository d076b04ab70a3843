"""Exact sliding frequency caps, whatever the order in which times arrive.

A journal has a row for each win that counts towards a campaign's caps, under a key made from the campaign
and the user. An exclusion is a cap of one, on a top-level parent and a page, and is kept in the same way.
"""

import numpy as np

from pipeline.engine.batch import mix
from pipeline.engine.bounds import DAY_MS, EXCLUSION_MS, HOUR_MS, MAX_CAP_PERIOD_MS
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
def _has_room(wins: JournalView, first: int, count: int, period_ms: int, time_ms: int) -> bool:
    """Whether every period that holds `time_ms` has room for one more win. `first` is the newest win."""
    earlier, later, index = 0, 0, first
    while index != NOT_FOUND:
        age_ms = time_ms - wins.cells[index, TIME_MS]
        earlier += 0 <= age_ms < period_ms
        later += -period_ms < age_ms < 0
        if earlier >= count:
            return False
        index = before(wins, index)
    if earlier + later < count:
        return True
    # Out of order. The fullest period that holds this time can be slid to end on one of the later wins.
    index = first
    while index != NOT_FOUND:
        from_ms = wins.cells[index, TIME_MS] - period_ms + 1
        ends_later = time_ms - period_ms + 1 < from_ms <= time_ms
        if ends_later and _wins_from(wins, first, from_ms, period_ms) >= count:
            return False
        index = before(wins, index)
    return True


@kernel
def caps_allow(
    wins: JournalView, terms: np.record, calendar: np.ndarray, user_hash: int, time_ms: int
) -> bool:
    first = newest(wins, _key(terms, user_hash))
    for cap in range(terms.caps_first, terms.caps_end):
        if not _has_room(wins, first, calendar[cap, 0], calendar[cap, 1], time_ms):
            return False
    return True


@kernel
def _page_key(top: np.record, impression: np.record) -> int:
    return _key(top, mix(impression.exclusion_hash) ^ impression.user_hash)


@kernel
def is_excluded(wins: JournalView, top: np.record, impression: np.record) -> bool:
    """Whether a top-level campaign, or one below it, has another slot of this impression's page."""
    return not _has_room(wins, newest(wins, _page_key(top, impression)), 1, EXCLUSION_MS, impression.time_ms)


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
def _add_win(wins: JournalView, key: int, time_ms: int, period_ms: int) -> None:
    wins.cells[append(wins, key, time_ms + period_ms + grace_ms(period_ms)), TIME_MS] = time_ms


@kernel
def count_win(wins: JournalView, terms: np.record, user_hash: int, time_ms: int) -> None:
    # Under a cap on the whole flight, a win is kept for a year after the end, in case the flight is extended.
    period_ms = min(terms.cap_period_ms, terms.end_ms - time_ms + MAX_CAP_PERIOD_MS)
    _add_win(wins, _key(terms, user_hash), time_ms, period_ms)


@kernel
def count_slot(wins: JournalView, top: np.record, impression: np.record) -> None:
    _add_win(wins, _page_key(top, impression), impression.time_ms, EXCLUSION_MS)
