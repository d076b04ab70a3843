"""Working out a campaign's quote: may it serve at this time, what can it pay, and at what price."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.ledger import NO_SLOT, WHOLE_FLIGHT, Books, open_slot, room_and_reach
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import NO_DAILY_CAP, UNKNOWN_ROW
from pipeline.engine.rules import Rule, renew, unclipped_price
from pipeline.engine.timetable import FOREVER_MS, OPEN, stretch_at


class Moment(NamedTuple):
    """What a quote depends on beside the books."""

    time_ms: int  # the impression's
    clock_ms: int
    seen: int  # impressions so far
    rule: int


@kernel
def requote(books: Books, all_terms: np.ndarray, calendar: np.ndarray, row: int, moment: Moment) -> None:
    quote, terms, purses = books.quotes[row], all_terms[row], books.purses[row]
    books.accounts[row].revision += 1
    quote.room_micros = quote.reach_micros = -1
    if row == UNKNOWN_ROW:
        quote.refusal, quote.from_ms, quote.until_ms = Reason.UNKNOWN_CAMPAIGN.value, 0, FOREVER_MS
        return
    quote.refusal, quote.from_ms, quote.until_ms, quote.day = stretch_at(terms, calendar, moment.time_ms)
    if quote.refusal != OPEN:
        return
    if terms.house:
        quote.refusal = Reason.HOUSE.value
        return

    quote.slot = open_slot(purses, quote.day, moment.clock_ms)
    quote.refusal = Reason.BUDGET.value
    quote.room_micros, quote.reach_micros = room_and_reach(terms, purses[WHOLE_FLIGHT])
    if terms.daily_micros != NO_DAILY_CAP:
        room, reach = (-1, -1) if quote.slot == NO_SLOT else room_and_reach(terms, purses[quote.slot])
        if reach < quote.reach_micros:
            quote.refusal = Reason.DAILY_CAP.value
        quote.room_micros, quote.reach_micros = min(room, quote.room_micros), min(reach, quote.reach_micros)

    quote.price = 0.0
    if moment.rule != Rule.GREEDY.value and not terms.asap:
        _reprice(quote, books.paces[row], terms, calendar, purses, moment)
    if moment.time_ms > moment.clock_ms:
        # The clock does not vouch for this time, so the quote must serve no other.
        quote.from_ms, quote.until_ms = moment.time_ms, moment.time_ms + 1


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
