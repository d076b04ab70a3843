"""Exact sliding frequency caps, whatever the order in which times arrive.

A journal has a row for each win that counts towards a campaign's caps, under a key made from the campaign
and the user. An exclusion is a cap of one, on a top-level parent and a page, and is kept in the same way.

A row is two words: the key, and then the time, the user's bucket and a code for how long to keep it.
With the journal's index that comes to about 26 bytes a win. Format 1 has three words and no bucket.
"""

import numpy as np

from pipeline.engine.batch import BUCKET_BITS, NO_BUCKET, audience_hash, bucket_of, mix
from pipeline.engine.bounds import DAY_MS, EXCLUSION_MS, HOUR_MS, MAX_CAP_PERIOD_MS
from pipeline.engine.compiling import allocating_kernel, hot_kernel, kernel
from pipeline.engine.journal import EXPIRES_MS, KEY, NOT_FOUND, JournalView, append, before, newest

COLUMNS, FORMAT_1_COLUMNS = 2, 3
_PACKED, _FORMAT_1_TIME_MS = 1, 2
# The packed word, from its lowest bit. It is negative if the row came from format 1, and so has no bucket.
_TIME_BITS, _CODE_BITS = 43, 8
TIME_MASK = (1 << _TIME_BITS) - 1
_CODE_SHIFT, _FROM_FORMAT_1 = _TIME_BITS + BUCKET_BITS, -(1 << 63)
_LEAST_SHIFT = 18  # A code is a float with three bits of fraction, so a win is kept up to an eighth too long.


@kernel
def grace_ms(period_ms: int) -> int:
    """For how long a win is kept beyond its period, for the sake of impressions that come late."""
    return np.minimum(np.maximum(period_ms, HOUR_MS), 2 * DAY_MS)


@kernel
def _time_ms(wins: JournalView, index: int) -> int:
    return wins.cells[index, wins.cells.shape[1] - 1] & TIME_MASK


@kernel
def _packed(time_ms: int, kept_ms: int, bucket: int) -> int:
    shift = _LEAST_SHIFT
    while kept_ms > 15 << shift:
        shift += 1
    code = 8 * (shift - _LEAST_SHIFT) + max(0, (kept_ms - 1 >> shift) + 1 - 8)
    return code << _CODE_SHIFT | bucket << _TIME_BITS | time_ms


@kernel
def _expiry_ms(packed: int) -> int:
    code = packed >> _CODE_SHIFT & (1 << _CODE_BITS) - 1
    return (packed & TIME_MASK) + (8 + code % 8 << _LEAST_SHIFT + code // 8)


@allocating_kernel
def alive_at(cells: np.ndarray, now_ms: int) -> np.ndarray:
    is_alive = np.empty(len(cells), np.bool_)
    for j in range(len(cells)):
        is_alive[j] = _expiry_ms(cells[j, _PACKED]) > now_ms
    return is_alive


@kernel
def latest_of(cells: np.ndarray) -> tuple[int, int]:
    """The latest time and the latest expiry among some rows."""
    time_ms = expiry_ms = 0
    for j in range(len(cells)):
        packed = cells[j, _PACKED]
        time_ms, expiry_ms = max(time_ms, packed & TIME_MASK), max(expiry_ms, _expiry_ms(packed))
    return time_ms, expiry_ms


@allocating_kernel
def from_format_1(old: np.ndarray) -> np.ndarray:
    cells = np.empty((len(old), COLUMNS), np.int64)
    for j in range(len(old)):
        time_ms = old[j, _FORMAT_1_TIME_MS]
        cells[j, KEY] = old[j, KEY]
        cells[j, _PACKED] = _packed(time_ms, old[j, EXPIRES_MS] - time_ms, 0) | _FROM_FORMAT_1
    return cells


def buckets_of(cells: np.ndarray) -> np.ndarray:
    packed = cells[:, _PACKED]
    return np.where(packed < 0, NO_BUCKET, packed >> _TIME_BITS & (1 << BUCKET_BITS) - 1)


@kernel
def _key(terms: np.record, user_hash: int) -> int:
    return mix(user_hash ^ terms.key)


@kernel
def _wins_from(wins: JournalView, first: int, from_ms: int, period_ms: int) -> int:
    count, index = 0, first
    while index != NOT_FOUND:
        count += from_ms <= _time_ms(wins, index) < from_ms + period_ms
        index = before(wins, index)
    return count


@hot_kernel
def _has_room(wins: JournalView, first: int, count: int, period_ms: int, time_ms: int) -> bool:
    """Whether every period that holds `time_ms` has room for one more win. `first` is the newest win."""
    earlier, later, index = 0, 0, first
    while index != NOT_FOUND:
        age_ms = time_ms - _time_ms(wins, index)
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
        from_ms = _time_ms(wins, index) - period_ms + 1
        ends_later = time_ms - period_ms + 1 < from_ms <= time_ms
        if ends_later and _wins_from(wins, first, from_ms, period_ms) >= count:
            return False
        index = before(wins, index)
    return True


@hot_kernel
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


@hot_kernel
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


@hot_kernel
def _add_win(wins: JournalView, key: int, impression: np.record, period_ms: int) -> None:
    time_ms, kept_ms = impression.time_ms, period_ms + grace_ms(period_ms)
    if wins.cells.shape[1] == FORMAT_1_COLUMNS:
        wins.cells[append(wins, key, time_ms + kept_ms), _FORMAT_1_TIME_MS] = time_ms
    else:
        append(wins, key, _packed(time_ms, kept_ms, bucket_of(audience_hash(impression))))


@hot_kernel
def count_win(wins: JournalView, terms: np.record, impression: np.record) -> None:
    # Under a cap on the whole flight, a win is kept for a year after the end, in case the flight is extended.
    period_ms = min(terms.cap_period_ms, terms.end_ms - impression.time_ms + MAX_CAP_PERIOD_MS)
    _add_win(wins, _key(terms, impression.user_hash), impression, period_ms)


@kernel
def count_slot(wins: JournalView, top: np.record, impression: np.record) -> None:
    _add_win(wins, _page_key(top, impression), impression, EXCLUSION_MS)
