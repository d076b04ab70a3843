"""What each campaign has left to spend, and over how much traffic.

A campaign is paced over a period: its flight, or the local day if its daily cap is the tighter limit.
Only traffic in the hours when it may serve is counted.
"""

import numpy as np

from pipeline.engine.bounds import WEEK_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.limits import LimitKind
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster
from pipeline.engine.timetable import FOREVER_MS, OPEN, day_end_ms, open_ms, serving_at
from pipeline.planning.accounts import Accounts
from pipeline.traffic.forecast import Curve

HORIZON = np.dtype(
    [
        ("is_open", "?"),
        ("by_day", "?"),  # whether the period is the day, and not the flight
        ("day", "i8"),
        # The amounts of its limits. A limit that it does not have is infinite.
        ("budget", "f8"),
        ("daily_cap", "f8"),
        ("edge_ms", "i8"),  # when it next opens or closes, or its capped day ends
        ("period_ms", "f8"),  # how long it may serve in the whole period
        ("left_ms", "f8"),  # how much of that time is still to come
        # For the period: the money used and the money left, then the impressions past and to come.
        ("used", "f8"),
        ("money", "f8"),
        ("past", "f8"),
        ("future", "f8"),
        # The last two are for the whole flight.
        ("planned", "f8"),  # what should be spent by now
        ("spendable", "f8"),  # what the budget and the daily caps still allow
    ]
)


def horizons(roster: Roster, accounts: Accounts, curve: Curve, now_ms: int) -> np.ndarray:
    """A HORIZON record for each campaign index."""
    found = np.zeros(len(roster.terms), HORIZON)
    _find_opening(roster.terms, roster.calendar, now_ms, found)
    found["budget"] = roster.amounts(LimitKind.BUDGET)
    found["daily_cap"] = roster.amounts(LimitKind.DAILY_CAP)
    found["used"] = accounts.committed.sum(axis=0)
    _measure(roster.terms, roster.calendar, curve, now_ms, accounts.committed_on(found["day"]), found)
    return found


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
    at_ms, stop_ms, inside = from_ms, min(until_ms, from_ms + 5 * WEEK_MS), 0.0
    while at_ms < stop_ms:
        gate, _, next_ms, _ = serving_at(terms, calendar, at_ms)
        if gate == OPEN:
            inside += _total_at(curve, min(next_ms, stop_ms)) - _total_at(curve, at_ms)
        at_ms = next_ms
    return whole * inside / max(_total_at(curve, stop_ms) - _total_at(curve, from_ms), 1e-300)


@kernel
def _find_opening(all_terms: np.ndarray, calendar: np.ndarray, now_ms: int, found: np.ndarray) -> None:
    for campaign in range(len(found)):
        terms, horizon = all_terms[campaign], found[campaign]
        gate, _, horizon.edge_ms, horizon.day = serving_at(terms, calendar, now_ms)
        horizon.is_open = gate == OPEN and not terms.house
        if campaign == UNKNOWN_CAMPAIGN or terms.house or terms.paused:
            horizon.edge_ms = FOREVER_MS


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
def _measure(
    all_terms: np.ndarray, calendar: np.ndarray, curve: Curve, now_ms: int, today: np.ndarray, out: np.ndarray
) -> None:
    """Fill in the money and traffic. `today` is what each campaign has committed on its local day."""
    for campaign in range(UNKNOWN_CAMPAIGN + 1, len(out)):
        terms, horizon = all_terms[campaign], out[campaign]
        horizon.money = max(horizon.budget - horizon.used, 0.0)
        horizon.past = _open_traffic(terms, calendar, curve, terms.start_ms, now_ms)
        horizon.future = _open_traffic(terms, calendar, curve, now_ms, terms.end_ms)
        horizon.period_ms = open_ms(terms, calendar, terms.start_ms, terms.end_ms)
        horizon.left_ms = open_ms(terms, calendar, now_ms, terms.end_ms)
        horizon.spendable = horizon.money if horizon.left_ms else 0.0
        horizon.planned = horizon.budget * horizon.past / max(horizon.past + horizon.future, 1e-300)
        if horizon.daily_cap == np.inf or not horizon.left_ms:
            continue
        if now_ms < terms.start_ms:
            capped = horizon.daily_cap * _open_days(terms, calendar, now_ms, terms.end_ms)
            horizon.spendable = min(horizon.money, capped)
        else:
            _apply_daily_cap(terms, calendar, curve, now_ms, today[campaign], horizon)


@kernel
def _apply_daily_cap(
    terms: np.record, calendar: np.ndarray, curve: Curve, now_ms: int, used: float, horizon: np.record
) -> None:
    cap, day_until_ms = horizon.daily_cap, day_end_ms(terms, calendar, now_ms)
    day_from_ms = now_ms
    while day_from_ms > terms.start_ms and serving_at(terms, calendar, day_from_ms - 1).day == horizon.day:
        day_from_ms = serving_at(terms, calendar, day_from_ms - 1).from_ms
    past = _open_traffic(terms, calendar, curve, day_from_ms, now_ms)
    future = _open_traffic(terms, calendar, curve, now_ms, day_until_ms)
    room = max(cap - used, 0.0) if future > 0 else 0.0
    earlier = cap * _open_days(terms, calendar, terms.start_ms, day_from_ms)
    later = cap * _open_days(terms, calendar, day_until_ms, terms.end_ms)
    horizon.spendable = min(horizon.money, room + later)
    horizon.planned = min(horizon.planned, earlier + cap * past / max(past + future, 1e-300))

    # Today gets its share of the money by traffic, or more if the later days' caps cannot take the rest.
    fair = horizon.money * future / max(horizon.future, 1e-300)
    money = min(room, max(fair, horizon.money - later))
    if money != fair:
        horizon.by_day, horizon.used, horizon.money = True, used, money
        horizon.past, horizon.future = past, future
        horizon.period_ms = open_ms(terms, calendar, day_from_ms, day_until_ms)
        horizon.left_ms = open_ms(terms, calendar, now_ms, day_until_ms)
