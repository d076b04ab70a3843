"""The price that each rule puts on a budget between two plans.

A pace is a price, a target for spend, and how the price answers when spend strays from that target. With
`ahead` the money committed beyond the target, every rule is a case of

    price = max(0, (p + lift) exp(gain ahead) - lift + slope ahead) + barrier / (money left after paying)

`fixed` has p alone, `log` adds the barrier, `exponential` the gain and `mirror` the slope. `rolling`
has gain and lift: the lift lets it raise a price that the plan put at 0.

A price only ranks bids, so no pace can cause overspend. For example, with p = 0.5, lift = 1 and a gain of
0.001, a campaign that is 100 micros ahead has the price 1.5 exp(0.1) - 1 = 0.66. At 405 behind, it has 0.
"""

from enum import IntEnum

import numpy as np

from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.ledger import Books, committed_in_flight, find_slot, free_amount
from pipeline.engine.limits import IS_MONEY, LimitKind, period_end_ms, period_of
from pipeline.engine.roster import RosterView, limits_of
from pipeline.engine.timetable import open_ms


class Rule(IntEnum):
    GREEDY = 0
    FIXED = 1
    LOG = 2
    EXPONENTIAL = 3
    MIRROR = 4
    ROLLING = 5


# One shard's instructions for one campaign.
PACE = np.dtype(
    [
        ("price", "f8"),
        ("lift", "f8"),
        ("gain", "f8"),  # for each micro ahead, as is the slope
        ("slope", "f8"),
        ("barrier_micros", "f8"),
        ("last_slot_micros", "f8"),  # see caps.slot_charge
        # The target: anchor_micros, plus micros_per_ms from from_ms to until_ms, plus
        # micros_per_impression for each that the shard has seen beyond anchor_seen.
        ("anchor_micros", "f8"),
        ("micros_per_ms", "f8"),
        ("micros_per_impression", "f8"),
        ("anchor_seen", "i8"),
        ("from_ms", "i8"),
        ("until_ms", "i8"),  # if no plan has come by then, the shard renews the pace itself
        ("step_ms", "i8"),  # between wins, a price stands for this long
    ]
)

LOG_FLOOR_MICROS = 1.0  # keeps the price of `log` finite when a bid takes the last micro
# In a pace that the shard makes itself, the gain and slope are these divided by the money to be paced.
_OWN_GAIN, _OWN_LIFT, _OWN_SLOPE = 30.0, 1.0, 30.0
_OWN_STEPS = 1000
_OWN_HASTE = 1.01  # The target runs a little fast, since spend trails it whenever the price has to fall.
# A new campaign has no price yet. Its first pace lasts a fiftieth of its time and reacts ten times as hard,
# so that it spends little while the price rises. That price overshoots, so the next starts at 10 at most.
_FIRST_GAIN, _FIRST_SPANS, _AFTER_FIRST_PRICE = 300.0, 50, 10.0
# A pace that loads the front, or goes by estimates of clicks, is made afresh after this share of its time.
_SHORT_SPANS = 20


@kernel
def exp(x: float) -> float:
    """e**x, to 1e-9, for x clipped to +-32. Only + * and /, since libm differs from host to host."""
    y = min(max(x, -32.0), 32.0) / 256.0
    power = 1.0 + y * (
        1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y / 5040)))))
    )
    for _ in range(8):
        power *= power
    return power


@hot_kernel
def paced_micros(books: Books, campaign: int) -> float:
    """The spend that a pace goes by. It is the money committed, with clicks at what they should cost."""
    return committed_in_flight(books.purses[campaign]) + books.accounts[campaign].pace_offset_micros


@kernel
def front_haste(terms: np.record, calendar: np.ndarray, time_ms: int) -> float:
    """How many times faster than evenly what is left is to go now.

    Under `front`, the share 1.5 x - 0.5 x x is delivered by the share x of the flight.
    """
    if not (terms.front and terms.has_end):
        return 1.0
    whole_ms = max(open_ms(terms, calendar, terms.start_ms, terms.end_ms), 1)
    gone = open_ms(terms, calendar, terms.start_ms, time_ms) / whole_ms
    return (1.5 - gone) / (1 - gone / 2)


@kernel
def unclipped_price(pace: np.record, committed_micros: float, time_ms: int, seen: int) -> float:
    elapsed_ms = max(0, min(time_ms, pace.until_ms) - pace.from_ms)
    due = pace.micros_per_ms * elapsed_ms + pace.micros_per_impression * (seen - pace.anchor_seen)
    ahead = committed_micros - pace.anchor_micros - due
    if pace.gain == 0:
        return pace.price + pace.slope * ahead
    return (pace.price + pace.lift) * exp(pace.gain * ahead) - pace.lift + pace.slope * ahead


@kernel
def void_targets(books: Books, campaigns: np.ndarray, time_ms: int, seen: int) -> None:
    """After an edit, each campaign's price stands until its pace is renewed at its next bid."""
    for campaign in campaigns:
        pace, committed_micros = books.paces[campaign], paced_micros(books, campaign)
        if pace.until_ms:
            pace.price = max(0.0, unclipped_price(pace, committed_micros, time_ms, seen))
            pace.anchor_micros, pace.micros_per_impression, pace.until_ms = committed_micros, 0.0, 0


@kernel
def barrier_price(pace: np.record, left_micros: int) -> float:
    return pace.barrier_micros / (max(left_micros, 0) + LOG_FLOOR_MICROS)


@kernel
def _tightest(
    books: Books, roster: RosterView, campaign: int, from_ms: int, set_aside_micros: int
) -> tuple[float, int]:
    """The free money and the time left, under the limit that allows the slowest spend."""
    terms, day, money, span_ms = roster.terms[campaign], books.quotes[campaign].day, np.inf, 1
    purses = books.purses[campaign]
    for limit in limits_of(roster, campaign):
        slot = find_slot(purses, limit.kind, period_of(limit.kind, day))
        has_end = terms.has_end or limit.kind != LimitKind.BUDGET.value
        if slot != NOT_FOUND and IS_MONEY[limit.kind] and has_end:
            free = float(max(free_amount(limit, purses[slot]) - set_aside_micros, 1))
            end_ms = period_end_ms(limit.kind, terms, roster.calendar, from_ms, day)
            left_ms = max(open_ms(terms, roster.calendar, from_ms, end_ms), 1)
            if free / left_ms < money / span_ms:
                money, span_ms = free, left_ms
    return money, span_ms


@kernel
def renew(
    books: Books,
    roster: RosterView,
    campaign: int,
    rule: int,
    span: tuple[int, int],
    seen: int,
    set_aside_micros: int,
) -> None:
    """Pace by the clock alone, from the present price on. This serves at a cold start, or with no planner."""
    (from_ms, until_ms), terms = span, roster.terms[campaign]
    pace, committed_micros = books.paces[campaign], paced_micros(books, campaign)
    money, span_ms = _tightest(books, roster, campaign, from_ms, set_aside_micros)
    if terms.front or terms.billed_on_click or books.accounts[campaign].expected_micros:
        until_ms = min(until_ms, from_ms + span_ms // _SHORT_SPANS + 1)
    is_first, was_stiff = pace.until_ms == 0, pace.gain * money > _FIRST_GAIN / 2
    pace.price = max(0.0, unclipped_price(pace, committed_micros, from_ms, seen))
    pace.anchor_micros, pace.anchor_seen = committed_micros, seen
    pace.micros_per_ms, pace.micros_per_impression = _OWN_HASTE * money / span_ms, 0.0
    pace.micros_per_ms *= front_haste(terms, roster.calendar, from_ms)
    pace.from_ms, pace.until_ms, pace.step_ms = from_ms, until_ms, span_ms // _OWN_STEPS
    if rule == Rule.ROLLING.value:
        pace.gain, pace.lift = _OWN_GAIN / money, _OWN_LIFT
        if is_first:
            pace.gain = _FIRST_GAIN / money
            pace.until_ms = min(until_ms, from_ms + span_ms // _FIRST_SPANS + 1)
        elif was_stiff:
            pace.price = min(pace.price, _AFTER_FIRST_PRICE)
    elif rule == Rule.MIRROR.value and pace.slope == 0:
        pace.slope = _OWN_SLOPE / money
