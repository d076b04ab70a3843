"""The present period of each limit: how much of it is used, and how much traffic it has had and will have.

Only traffic in the hours when the campaign may serve is counted.
"""

import numpy as np

from pipeline.engine.bounds import DAY_MS, WEEK_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.limits import KIND_COUNT, LimitKind, period_end_ms, period_of
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster
from pipeline.engine.timetable import OPEN, first_day_of, month_of, open_ms, serving_at
from pipeline.planning.accounts import Accounts
from pipeline.traffic.forecast import Curve

LOOK_AHEAD_MS = 5 * WEEK_MS  # A flight with no end is planned as far as this.

# Before a flight, this is its first period. Amounts are in the limit's unit.
PERIOD = np.dtype(
    [
        ("number", "i8"),  # as limits.period_of gives it
        ("until_ms", "i8"),
        ("amount", "f8"),  # infinite if the campaign has no such limit
        ("used", "f8"),
        ("left", "f8"),
        # How long the campaign may serve in the whole period, and how much of that is still to come.
        ("whole_ms", "f8"),
        ("left_ms", "f8"),
        # The impressions that have come, and that are to come.
        ("past", "f8"),
        ("future", "f8"),
        # What the flight's earlier and later periods allow.
        ("earlier", "f8"),
        ("later", "f8"),
    ]
)


def periods_of(roster: Roster, accounts: Accounts, curve: Curve, now_ms: int) -> np.ndarray:
    """A PERIOD for each [kind of limit, campaign]."""
    periods = np.zeros((KIND_COUNT, len(roster.terms)), PERIOD)
    periods["amount"] = [roster.amounts(kind) for kind in LimitKind]
    _measure(roster.terms, roster.calendar, curve, now_ms, periods)
    periods["used"] = [accounts.used(kind, periods["number"][kind]) for kind in LimitKind]
    periods["left"] = np.maximum(periods["amount"] - periods["used"], 0)
    return periods


@kernel
def _total_at(curve: Curve, time_ms: int) -> float:
    times_ms, totals = curve
    after = min(max(int(np.searchsorted(times_ms, time_ms, side="right")), 1), len(times_ms) - 1)
    share = (time_ms - times_ms[after - 1]) / (times_ms[after] - times_ms[after - 1])
    return totals[after - 1] + share * (totals[after] - totals[after - 1])


@kernel
def _open_traffic(terms: np.record, calendar: np.ndarray, curve: Curve, from_ms: int, until_ms: int) -> float:
    """The impressions in a span while the campaign may serve. Five weeks of dayparts stand for the rest."""
    from_ms, until_ms = max(from_ms, terms.start_ms), min(until_ms, terms.end_ms)
    if from_ms >= until_ms:
        return 0.0
    whole = _total_at(curve, until_ms) - _total_at(curve, from_ms)
    if terms.dayparts_first == terms.dayparts_end:
        return whole
    at_ms, stop_ms, inside = from_ms, min(until_ms, from_ms + LOOK_AHEAD_MS), 0.0
    while at_ms < stop_ms:
        gate, _, next_ms, _ = serving_at(terms, calendar, at_ms)
        if gate == OPEN:
            inside += _total_at(curve, min(next_ms, stop_ms)) - _total_at(curve, at_ms)
        at_ms = next_ms
    return whole * inside / max(_total_at(curve, stop_ms) - _total_at(curve, from_ms), 1e-300)


@kernel
def _open_days(terms: np.record, calendar: np.ndarray, from_ms: int, until_ms: int) -> float:
    """Count the local days on which the campaign may serve. Later whole weeks count as the first does."""
    days, counted, at_ms = 0.0, -1, max(from_ms, terms.start_ms)
    weeks = max((until_ms - at_ms) // WEEK_MS - 1, 0)
    repeated_until_ms = at_ms + WEEK_MS
    while at_ms < until_ms - weeks * WEEK_MS:
        gate, _, next_ms, day = serving_at(terms, calendar, at_ms)
        if gate == OPEN and day != counted:
            days, counted = days + 1 + weeks * (at_ms < repeated_until_ms), day
        at_ms = next_ms
    return days


@kernel
def _find_cap_period(
    kind: int, terms: np.record, calendar: np.ndarray, at_ms: int, end_ms: int, period: np.record
) -> int:
    """Fill in the day or month that holds a time in the flight, and return when it began."""
    day, from_ms = serving_at(terms, calendar, at_ms).day, at_ms
    period.number = period_of(kind, day)
    period.until_ms = min(period_end_ms(kind, terms, calendar, at_ms, day), end_ms)
    while from_ms > terms.start_ms and serving_at(terms, calendar, from_ms - 1).day == day:
        from_ms = serving_at(terms, calendar, from_ms - 1).from_ms
    if kind == LimitKind.DAILY_CAP.value:
        period.earlier = period.amount * _open_days(terms, calendar, terms.start_ms, from_ms)
        period.later = period.amount * _open_days(terms, calendar, period.until_ms, end_ms)
        return from_ms
    first_day, last_day = (
        serving_at(terms, calendar, terms.start_ms).day,
        serving_at(terms, calendar, end_ms - 1).day,
    )
    period.earlier = period.amount * (period.number - month_of(first_day))
    period.later = period.amount * (month_of(last_day) - period.number)
    return from_ms - (day - first_day_of(period.number)) * DAY_MS


@kernel
def _measure(all_terms: np.ndarray, calendar: np.ndarray, curve: Curve, now_ms: int, out: np.ndarray) -> None:
    for campaign in range(UNKNOWN_CAMPAIGN + 1, len(all_terms)):
        terms = all_terms[campaign]
        at_ms = max(now_ms, terms.start_ms)
        end_ms = terms.end_ms if terms.has_end else at_ms + LOOK_AHEAD_MS
        for kind in range(KIND_COUNT):
            period, from_ms = out[kind, campaign], terms.start_ms
            period.until_ms = end_ms
            if period.amount == np.inf and kind != LimitKind.BUDGET.value:
                continue
            if period_of(kind, 1) and at_ms < end_ms and not terms.paused:
                from_ms = _find_cap_period(kind, terms, calendar, at_ms, end_ms, period)
            period.past = _open_traffic(terms, calendar, curve, from_ms, now_ms)
            period.future = _open_traffic(terms, calendar, curve, now_ms, period.until_ms)
            period.whole_ms = open_ms(terms, calendar, from_ms, period.until_ms)
            period.left_ms = open_ms(terms, calendar, now_ms, period.until_ms)
