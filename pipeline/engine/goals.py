"""Pacing a goal: the bonus that it adds to the score of each of its bids.

A goal is a count of impressions that must be filled, so its price may be negative. The bonus is that price
with its sign changed. It rises while delivery is behind the target, and falls while it is ahead:

    price = lift sinh(asinh(p / lift) + gain ahead)

So a price that is far from 0 changes by a factor of exp(gain) for each impression, whatever its size. The
bonus never passes the goal's penalty, which is above any bid's value and higher for a more urgent priority.

For example, a goal's bids are worth 0 and its rival's are worth from 1,000 to 9,000. The goal needs a sixth
of the traffic. It falls behind until its bonus is about 2,300, and then takes the impressions for which
the rival bids less than that. Those cost the rival least.
"""

import numpy as np

from pipeline.engine.bounds import LOWEST_PRIORITY, MAX_AMOUNT_MICROS
from pipeline.engine.clock import LATE_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.ledger import Books, delivered_in_flight, free_amount
from pipeline.engine.limits import FIRST_SLOTS, LimitKind
from pipeline.engine.roster import RosterView, limits_of
from pipeline.engine.rules import exp, front_haste
from pipeline.engine.timetable import open_ms

GOAL_PACE = np.dtype(
    [
        ("price_micros", "f8"),  # for each impression
        ("lift_micros", "f8"),
        ("gain", "f8"),  # for each impression ahead
        # The target is `anchor` impressions, plus `per_ms` from from_ms to until_ms.
        ("anchor", "f8"),
        ("per_ms", "f8"),
        ("from_ms", "i8"),
        ("until_ms", "i8"),  # if no plan has come by then, the shard renews the pace itself
        ("step_ms", "i8"),  # between wins, a bonus stands for this long
    ]
)

PENALTY_STEP_MICROS = 2.0 * MAX_AMOUNT_MICROS  # from one priority to the next
MARGIN = 0.02  # A goal aims to be met before this last share of its time, in which it takes all that it can.

_GOAL_SLOT = FIRST_SLOTS[LimitKind.GOAL]
# In a pace that the shard makes itself, the bonus grows e-fold when it is behind by 1/200 of what is left.
# The pace lasts for 1/50 of the time left.
_OWN_GAIN, _OWN_SPANS, _OWN_STEPS, _OWN_LIFT_MICROS = 200.0, 50, 20, 10.0


@kernel
def penalty_micros(priority: int) -> float:
    return (LOWEST_PRIORITY + 1 - priority) * PENALTY_STEP_MICROS


@kernel
def _price_micros(pace: np.record, delivered: int, time_ms: int) -> float:
    ahead = delivered - pace.anchor - pace.per_ms * max(0, min(time_ms, pace.until_ms) - pace.from_ms)
    lift, size = max(pace.lift_micros, 1e-3), abs(pace.price_micros)
    # With u = asinh(size / lift), these are lift exp(u) and lift exp(-u). A square root is exact on any host.
    larger = size + np.sqrt(size * size + lift * lift)
    smaller = lift * lift / larger
    rising, falling = (larger, smaller) if pace.price_micros >= 0 else (smaller, larger)
    return (rising * exp(pace.gain * ahead) - falling * exp(-pace.gain * ahead)) / 2


@kernel
def _renew(books: Books, roster: RosterView, campaign: int, now_ms: int, span_ms: int) -> None:
    """Spread what this shard has left of the goal over `span_ms`, from the bonus last quoted."""
    pace, terms, purses = books.goal_paces[campaign], roster.terms[campaign], books.purses[campaign]
    left = max(free_amount(limits_of(roster, campaign)[-1], purses[_GOAL_SLOT]), 1)  # A goal is listed last.
    lasts_ms = span_ms // _OWN_SPANS + (terms.end_ms - terms.start_ms) // (_OWN_SPANS * _OWN_SPANS) + 1
    pace.price_micros, pace.lift_micros = -books.quotes[campaign].bonus_micros, _OWN_LIFT_MICROS
    pace.gain = min(_OWN_GAIN / left, 0.5)
    pace.anchor = delivered_in_flight(purses)
    pace.per_ms = front_haste(terms, roster.calendar, now_ms) * left / span_ms
    pace.from_ms, pace.until_ms, pace.step_ms = now_ms, now_ms + lasts_ms, lasts_ms // _OWN_STEPS


@kernel
def requote_goal(books: Books, roster: RosterView, campaign: int, time_ms: int, clock_ms: int) -> None:
    """Set the bonus in a quote that is otherwise ready."""
    quote, pace, terms = books.quotes[campaign], books.goal_paces[campaign], roster.terms[campaign]
    # An impression's own time may be wrong, so the clock's is used unless that is outside the flight.
    now_ms = clock_ms if terms.start_ms <= clock_ms < terms.end_ms else time_ms
    margin_ms = int(MARGIN * open_ms(terms, roster.calendar, terms.start_ms, terms.end_ms))
    span_ms = open_ms(terms, roster.calendar, now_ms, terms.end_ms) - margin_ms
    most_micros = penalty_micros(terms.priority)
    if terms.goal_asap or span_ms <= 0:
        quote.bonus_micros = most_micros
        return
    if not pace.from_ms - LATE_MS <= now_ms < pace.until_ms:
        _renew(books, roster, campaign, now_ms, span_ms)
    step_ms = max(pace.step_ms, 1)
    price_micros = _price_micros(pace, delivered_in_flight(books.purses[campaign]), now_ms + step_ms // 2)
    quote.bonus_micros = min(max(-price_micros, -2 * penalty_micros(0)), most_micros)
    quote.until_ms = min(quote.until_ms, max(now_ms, time_ms) + step_ms)
