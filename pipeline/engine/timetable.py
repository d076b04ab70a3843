"""When a campaign may serve: its flight, its local days and its dayparts."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS, MINUTE_MS, WEEK_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.reasons import Reason

FOREVER_MS = 1 << 62
OPEN = Reason.ALLOCATED.value


class Serving(NamedTuple):
    """A span of time in which a campaign's local day does not change, nor whether it may serve."""

    gate: int  # OPEN, or the Reason why it may not serve
    from_ms: int
    until_ms: int
    day: int


@kernel
def serving_at(terms: np.record, calendar: np.ndarray, time_ms: int) -> Serving:
    if time_ms < terms.start_ms:
        return Serving(Reason.FLIGHT.value, 0, terms.start_ms, 0)
    if time_ms >= terms.end_ms:
        return Serving(Reason.FLIGHT.value, terms.end_ms, FOREVER_MS, 0)
    if terms.paused:
        return Serving(Reason.PAUSED.value, terms.start_ms, terms.end_ms, 0)

    from_ms, until_ms, offset_ms = terms.start_ms, terms.end_ms, 0
    for i in range(terms.offsets_first, terms.offsets_end):
        if calendar[i, 0] > time_ms:
            until_ms = min(until_ms, calendar[i, 0])
            break
        from_ms, offset_ms = max(from_ms, calendar[i, 0]), calendar[i, 1]
    day = (time_ms + offset_ms) // DAY_MS
    midnight_ms = day * DAY_MS - offset_ms
    from_ms, until_ms = max(from_ms, midnight_ms), min(until_ms, midnight_ms + DAY_MS)
    if terms.dayparts_first == terms.dayparts_end:
        return Serving(OPEN, from_ms, until_ms, day)

    monday_ms = midnight_ms - (day + 3) % 7 * DAY_MS  # day 0 was a Thursday
    for i in range(terms.dayparts_first, terms.dayparts_end):
        opens_ms, closes_ms = monday_ms + calendar[i, 0] * MINUTE_MS, monday_ms + calendar[i, 1] * MINUTE_MS
        if time_ms < opens_ms:
            until_ms = min(until_ms, opens_ms)
            break
        if time_ms < closes_ms:
            return Serving(OPEN, max(from_ms, opens_ms), min(until_ms, closes_ms), day)
        from_ms = max(from_ms, closes_ms)
    return Serving(Reason.DAYPART.value, from_ms, until_ms, day)


def local_day(terms: np.void, calendar: np.ndarray, time_ms: int) -> int:
    """The campaign's day at any time, in its flight or not."""
    offsets = calendar[terms["offsets_first"] : terms["offsets_end"]].tolist()
    return (time_ms + next((offset for since, offset in reversed(offsets) if since <= time_ms), 0)) // DAY_MS


@kernel
def open_ms(terms: np.record, calendar: np.ndarray, from_ms: int, until_ms: int) -> int:
    """For how long the campaign may serve between two times. Whole weeks ignore changes of the clocks."""
    from_ms, until_ms = max(from_ms, terms.start_ms), min(until_ms, terms.end_ms)
    if from_ms >= until_ms or terms.paused:
        return 0
    if terms.dayparts_first == terms.dayparts_end:
        return until_ms - from_ms
    weeks = (until_ms - from_ms) // WEEK_MS
    until_ms -= weeks * WEEK_MS
    total_ms = 0
    for i in range(terms.dayparts_first, terms.dayparts_end):
        total_ms += weeks * (calendar[i, 1] - calendar[i, 0]) * MINUTE_MS
    while from_ms < until_ms:
        serving = serving_at(terms, calendar, from_ms)
        if serving.gate == OPEN:
            total_ms += min(serving.until_ms, until_ms) - from_ms
        from_ms = serving.until_ms
    return total_ms


@kernel
def day_end_ms(terms: np.record, calendar: np.ndarray, time_ms: int) -> int:
    """When the local day of a time in the flight ends, or the flight if that is sooner."""
    today = day = serving_at(terms, calendar, time_ms).day
    while day == today and time_ms < terms.end_ms:
        time_ms = serving_at(terms, calendar, time_ms).until_ms
        day = serving_at(terms, calendar, time_ms).day
    return time_ms


# The Gregorian calendar repeats every 400 years. It is simplest in years that begin on the first of March.
_DAYS_TO_1970, _DAYS_IN_400_YEARS = 719_468, 146_097


@kernel
def month_of(day: int) -> int:
    """The month of a day since 1970, as 12 * year + month - 1."""
    era, in_era = (day + _DAYS_TO_1970) // _DAYS_IN_400_YEARS, (day + _DAYS_TO_1970) % _DAYS_IN_400_YEARS
    year = (in_era - in_era // 1460 + in_era // 36_524 - in_era // 146_096) // 365
    since_march = in_era - (365 * year + year // 4 - year // 100)
    return (400 * era + year) * 12 + (5 * since_march + 2) // 153 + 2


@kernel
def first_day_of(month: int) -> int:
    year, since_march = divmod(month - 2, 12)
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * since_march + 2) // 5 - _DAYS_TO_1970
