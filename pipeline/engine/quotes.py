"""Working out a campaign's quote: may it serve at this time, what can it pay, and at what price."""

from typing import NamedTuple

import numpy as np

from pipeline.engine import format1
from pipeline.engine.clicks import delay_ms, set_aside_micros
from pipeline.engine.clock import LATE_MS
from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.goals import requote_goal
from pipeline.engine.journal import JournalView
from pipeline.engine.ledger import Books, cost_thresholds
from pipeline.engine.periods import open_purses
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, RosterView, limits_of
from pipeline.engine.rules import Rule, paced_micros, renew, unclipped_price
from pipeline.engine.timetable import FOREVER_MS, OPEN, serving_at

_FADING_STEPS = 16  # Money set aside for clicks is worked out again so often in the time that a click takes.


class Moment(NamedTuple):
    """What a quote depends on, beside the books and the roster."""

    time_ms: int  # the impression's
    clock_ms: int
    seen: int  # impressions so far
    rule: int
    format: int
    is_stale: bool  # see clock.STALE
    caps_are_full: bool = False  # whether the shard can remember no more capped wins


@kernel
def requote(
    books: Books, roster: RosterView, past_purses: JournalView, campaign: int, moment: Moment
) -> None:
    quote, terms = books.quotes[campaign], roster.terms[campaign]
    books.accounts[campaign].revision += 1
    quote.waits_from_micros = quote.refused_from_micros = 0  # Every bid is refused, unless it may serve.
    if campaign == UNKNOWN_CAMPAIGN:
        quote.refusal, quote.from_ms, quote.until_ms = Reason.UNKNOWN_CAMPAIGN.value, 0, FOREVER_MS
        return
    quote.refusal, quote.from_ms, quote.until_ms, quote.day = serving_at(
        terms, roster.calendar, moment.time_ms
    )
    if quote.refusal != OPEN:
        return
    if terms.house:
        quote.refusal = Reason.HOUSE.value
        return

    is_paced = moment.rule != Rule.GREEDY.value and not terms.asap
    has_pace = is_paced or (terms.has_goal and not terms.goal_asap)
    if moment.is_stale and has_pace and moment.clock_ms < terms.end_ms:
        # That day's pace is gone, and money spent on it now would be missing from today's.
        quote.refusal = Reason.TOO_LATE.value
        quote.from_ms, quote.until_ms = moment.time_ms, moment.time_ms + 1
        return

    open_purses(books, past_purses, campaign, quote.day, moment.clock_ms, moment.format)
    aside_micros = set_aside_micros(books.accounts[campaign], moment.clock_ms)
    thresholds = cost_thresholds(
        books.purses[campaign], limits_of(roster, campaign), quote.day, 1, aside_micros
    )
    quote.waits_from_micros, quote.refused_from_micros, quote.refusal = thresholds
    if moment.format == format1.FORMAT and quote.refusal == Reason.TOO_LATE.value:
        quote.refusal = Reason.DAILY_CAP.value

    if is_paced:
        _reprice(books, roster, campaign, moment, aside_micros)
    else:
        quote.price = 0.0
    if terms.has_goal:
        requote_goal(books, roster, campaign, moment.time_ms, moment.clock_ms)
    else:
        quote.bonus_micros = 0.0
    if aside_micros:
        fades_ms = int(delay_ms(books.accounts[campaign])) // _FADING_STEPS
        quote.until_ms = min(quote.until_ms, max(moment.time_ms, moment.clock_ms) + fades_ms)
    if moment.time_ms > moment.clock_ms:
        # This time is ahead of the clock and may be wrong, so the quote must serve no other.
        quote.from_ms, quote.until_ms = moment.time_ms, moment.time_ms + 1


@kernel
def _is_far_from(pace: np.record, time_ms: int) -> bool:
    return not pace.from_ms - LATE_MS <= time_ms <= pace.until_ms + LATE_MS


@kernel
def _end_pace(pace: np.record, price: float, committed_micros: float, time_ms: int) -> None:
    """The clock has jumped out of the pace, so its target means nothing. Keep the price last quoted."""
    pace.price, pace.anchor_micros = price, committed_micros
    pace.micros_per_ms = pace.micros_per_impression = 0.0
    pace.from_ms = pace.until_ms = time_ms


@hot_kernel
def _reprice(books: Books, roster: RosterView, campaign: int, moment: Moment, aside_micros: int) -> None:
    quote, pace, end_ms = books.quotes[campaign], books.paces[campaign], roster.terms[campaign].end_ms
    committed_micros = paced_micros(books, campaign)
    # A late impression pays the present price, unless the whole flight is in the past.
    now_ms = max(moment.time_ms, moment.clock_ms) if moment.clock_ms < end_ms else moment.time_ms
    is_ahead = now_ms > moment.clock_ms
    if moment.format != format1.FORMAT:
        if is_ahead and pace.from_ms <= moment.clock_ms < pace.until_ms:
            now_ms = moment.clock_ms  # A time ahead of the clock must not buy at a later, lower price.
        elif not is_ahead and now_ms < quote.until_ms and pace.until_ms and _is_far_from(pace, now_ms):
            _end_pace(pace, quote.price, committed_micros, now_ms)
    if not is_ahead and pace.until_ms <= now_ms < quote.until_ms:
        renew(books, roster, campaign, moment.rule, (now_ms, quote.until_ms), moment.seen, aside_micros)
    elif pace.gain == 0 and moment.rule == Rule.ROLLING.value:
        # Until the clock has reached this time there is no target, but each win raises the price.
        renew(books, roster, campaign, moment.rule, (now_ms, 0), moment.seen, aside_micros)
    step_ms = max(pace.step_ms, 1)
    price = unclipped_price(pace, committed_micros, now_ms + step_ms // 2, moment.seen)
    if price < 0 and not is_ahead and moment.rule == Rule.MIRROR.value:
        pace.price -= price  # Mirror descent keeps its price at 0 or more, and forgets how far below it fell.
    quote.price = max(price, 0.0)
    quote.until_ms = min(quote.until_ms, now_ms + step_ms)
