"""Working out a campaign's quote: may it serve at this time, what can it pay, and at what price."""

from typing import NamedTuple

import numpy as np

from pipeline.engine import format1
from pipeline.engine.clock import LATE_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import Rows
from pipeline.engine.ledger import NO_SLOT, WHOLE_FLIGHT, Books, room_and_reach
from pipeline.engine.periods import open_day
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import NO_DAILY_CAP, UNKNOWN_CAMPAIGN
from pipeline.engine.rules import Rule, renew, unclipped_price
from pipeline.engine.timetable import FOREVER_MS, OPEN, serving_at


class Moment(NamedTuple):
    """What a quote depends on beside the books."""

    time_ms: int  # the impression's
    clock_ms: int
    seen: int  # impressions so far
    rule: int
    format: int
    is_stale: bool  # see clock.STALE


@kernel
def requote(
    books: Books, all_terms: np.ndarray, calendar: np.ndarray, days: Rows, row: int, moment: Moment
) -> None:
    quote, terms, purses = books.quotes[row], all_terms[row], books.purses[row]
    books.accounts[row].revision += 1
    quote.room_micros = quote.reach_micros = -1
    if row == UNKNOWN_CAMPAIGN:
        quote.refusal, quote.from_ms, quote.until_ms = Reason.UNKNOWN_CAMPAIGN.value, 0, FOREVER_MS
        return
    quote.refusal, quote.from_ms, quote.until_ms, quote.day = serving_at(terms, calendar, moment.time_ms)
    if quote.refusal != OPEN:
        return
    if terms.house:
        quote.refusal = Reason.HOUSE.value
        return

    is_paced = moment.rule != Rule.GREEDY.value and not terms.asap
    if moment.is_stale and is_paced and moment.clock_ms < terms.end_ms:
        # That day's pace is gone, and money spent on it now would be missing from today's.
        quote.refusal = Reason.TOO_LATE.value
        quote.from_ms, quote.until_ms = moment.time_ms, moment.time_ms + 1
        return

    if moment.format == format1.FORMAT:
        quote.slot, lost_day = format1.open_day(purses, quote.day, moment.clock_ms), Reason.DAILY_CAP.value
    else:
        quote.slot, lost_day = open_day(books, days, row, quote.day, moment.clock_ms), Reason.TOO_LATE.value
    quote.refusal = Reason.BUDGET.value
    quote.room_micros, quote.reach_micros = room_and_reach(terms, purses[WHOLE_FLIGHT])
    if terms.daily_micros != NO_DAILY_CAP:
        room, reach = (-1, -1) if quote.slot == NO_SLOT else room_and_reach(terms, purses[quote.slot])
        if reach < quote.reach_micros:
            quote.refusal = lost_day if quote.slot == NO_SLOT else Reason.DAILY_CAP.value
        quote.room_micros, quote.reach_micros = min(room, quote.room_micros), min(reach, quote.reach_micros)

    if is_paced:
        _reprice(quote, books.paces[row], terms, calendar, purses, moment)
    else:
        quote.price = 0.0
    if moment.time_ms > moment.clock_ms:
        # The clock does not vouch for this time, so the quote must serve no other.
        quote.from_ms, quote.until_ms = moment.time_ms, moment.time_ms + 1


@kernel
def _is_far_from(pace: np.record, time_ms: int) -> bool:
    return not pace.from_ms - LATE_MS <= time_ms <= pace.until_ms + LATE_MS


@kernel
def _end_pace(pace: np.record, price: float, committed_micros: int, time_ms: int) -> None:
    """The clock has jumped out of the pace, so its target means nothing. Keep the price last quoted."""
    pace.price, pace.anchor_micros = price, committed_micros
    pace.micros_per_ms = pace.micros_per_impression = 0.0
    pace.from_ms = pace.until_ms = time_ms


@kernel
def _reprice(
    quote: np.record,
    pace: np.record,
    terms: np.record,
    calendar: np.ndarray,
    purses: np.ndarray,
    moment: Moment,
) -> None:
    # A late impression pays the present price, unless the whole flight is in the past.
    now_ms = max(moment.time_ms, moment.clock_ms) if moment.clock_ms < terms.end_ms else moment.time_ms
    vouched = now_ms <= moment.clock_ms
    if moment.format != format1.FORMAT:
        if not vouched and pace.from_ms <= moment.clock_ms < pace.until_ms:
            now_ms = moment.clock_ms  # a time ahead of the clock must not buy at a later, lower price
        elif vouched and now_ms < quote.until_ms and pace.until_ms and _is_far_from(pace, now_ms):
            _end_pace(pace, quote.price, purses[WHOLE_FLIGHT].committed_micros, now_ms)
    if vouched and pace.until_ms <= now_ms < quote.until_ms:
        renew(pace, moment.rule, terms, calendar, purses, quote.slot, now_ms, quote.until_ms, moment.seen)
    elif pace.gain == 0 and moment.rule == Rule.ROLLING.value:
        # Until the clock vouches for a time there is no target, but each win raises the price.
        renew(pace, moment.rule, terms, calendar, purses, quote.slot, now_ms, 0, moment.seen)
    step_ms = max(pace.step_ms, 1)
    price = unclipped_price(pace, purses[WHOLE_FLIGHT].committed_micros, now_ms + step_ms // 2, moment.seen)
    if price < 0 and vouched and moment.rule == Rule.MIRROR.value:
        pace.price -= price  # mirror descent projects onto p >= 0, and forgets how far below it fell
    quote.price = max(price, 0.0)
    quote.until_ms = min(quote.until_ms, now_ms + step_ms)
