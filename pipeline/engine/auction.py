"""The auction for one impression: score its bids, and find the best one that no limit forbids.

A bid's score is its value, less its cost times the prices of its campaign and that one's parents, plus the
bonuses of their goals, less the impression's floor. Only a positive score can win.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine import format1
from pipeline.engine.batch import NO_USER, mix
from pipeline.engine.caps import caps_allow, grace_ms, is_excluded, slot_charge
from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.journal import JournalView
from pipeline.engine.ledger import Books
from pipeline.engine.quotes import Moment, requote
from pipeline.engine.reasons import FUNNEL_STEPS, Reason
from pipeline.engine.roster import RosterView
from pipeline.engine.rules import Rule, barrier_price
from pipeline.engine.timetable import OPEN

NO_BID = -1
_PRICE_TO_RIVAL = Reason.RIVAL - Reason.PRICE
_LAST_RESORT = 2.0**-20
_LONG_QUEUE = 8


class Market(NamedTuple):
    """All that a decision reads and writes."""

    books: Books
    roster: RosterView
    wins: JournalView
    holds: JournalView
    past_purses: JournalView
    hold_totals: np.ndarray
    most_wins: int
    wait_markup: float  # for each impression that waits already. See `_score_if_it_waits`.
    # Working space, with room for one impression's bids.
    scores: np.ndarray  # float64
    marks: np.ndarray  # uint32


class Bids(NamedTuple):
    """The bids for one impression."""

    campaign: np.ndarray
    value: np.ndarray
    cost: np.ndarray


@kernel
def _score(
    quotes: np.ndarray,
    campaigns: np.ndarray,
    bids: Bids,
    time_ms: int,
    scores: np.ndarray,
    marks: np.ndarray,
    start: int,
) -> int:
    """Score bids from `start` until one's quote is stale, and return where that was.

    Nearly all of the engine's time goes here, so it calls nothing and has no branch that is hard to
    predict. Indexes are unsigned to skip the test for a negative one.
    """
    for b in range(np.uint64(start), np.uint64(len(bids.campaign))):
        campaign = np.uint64(campaigns[np.uint32(bids.campaign[b])])
        quote, cost = quotes[campaign], bids.cost[b]
        if (time_ms < quote.from_ms) | (time_ms >= quote.until_ms):
            return np.int64(b)  # type: ignore[return-value]
        score, payable = bids.value[b] - cost * quote.price, cost < quote.refused_from_micros
        scores[b] = (score if score > 0 else 0.0) * payable
        hurdle = quote.refusal + payable * (
            Reason.PRICE.value + _PRICE_TO_RIVAL * (score > 0) - quote.refusal
        )
        marks[b] = np.int64(campaign) * FUNNEL_STEPS + hurdle
    return len(bids.campaign)


@kernel
def _best(scores: np.ndarray) -> int:
    """The first of the highest positive scores. None is negative, so their bits sort as integers do."""
    bits, top = scores.view(np.int64), 0
    for b in range(len(bits)):
        top = max(top, bits[b])
    for b in range(len(bits) if top else 0):
        if bits[b] == top:
            return b
    return NO_BID


@hot_kernel
def _best_by_lot(scores: np.ndarray, first: int, lots: np.ndarray, id_hash: int) -> int:
    """One of the bids that tie with the bid `first`, by the impression's id. `lots` tell them apart."""
    bits, ties = scores.view(np.int64), 0
    for b in range(len(bits)):
        ties += bits[b] == bits[first]
    best = first
    for b in range(first + 1, len(bits) if ties > 1 else 0):
        if bits[b] == bits[first] and mix(id_hash + lots[b]) > mix(id_hash + lots[best]):
            best = b
    return best


@kernel
def _score_with_parents_and_goals(market: Market, campaigns: np.ndarray, bids: Bids, moment: Moment) -> None:
    """Score again the bids for which the campaign's own price and limits are not the whole story."""
    quotes, terms = market.books.quotes, market.roster.terms
    for b in range(len(bids.campaign)):
        payer = campaign = campaigns[bids.campaign[b]]
        if not (terms[campaign].parent or terms[campaign].has_goal):
            continue
        score, hurdle = float(bids.value[b]), Reason.RIVAL.value
        while payer:
            quote = quotes[payer]
            if not quote.from_ms <= moment.time_ms < quote.until_ms:
                requote(market.books, market.roster, market.past_purses, payer, moment)
            if bids.cost[b] >= quote.refused_from_micros:
                hurdle = min(hurdle, quote.refusal)
            score += quote.bonus_micros - bids.cost[b] * quote.price
            payer = terms[payer].parent
        if hurdle == Reason.RIVAL.value and not score > 0:
            hurdle = Reason.PRICE.value
        market.scores[b] = score if hurdle == Reason.RIVAL.value else 0.0
        market.marks[b] = campaign * FUNNEL_STEPS + hurdle


@kernel
def _barrier_micros(books: Books, terms: np.ndarray, payer: int, cost_micros: int) -> float:
    """What the rule `log` takes off a score."""
    micros = 0.0
    while payer:
        if not terms[payer].asap:
            left_micros = books.quotes[payer].waits_from_micros - 1 - cost_micros
            micros += cost_micros * barrier_price(books.paces[payer], left_micros)
        payer = terms[payer].parent
    return 0.0 if micros < 0 else micros  # A wrong plan must not lift a bid over the floor.


@kernel
def _take_off(scores: np.ndarray, marks: np.ndarray, b: int, micros: float, hurdle: int) -> None:
    scores[b] -= micros
    if not scores[b] > 0:
        scores[b] = 0.0
        marks[b] = marks[b] // FUNNEL_STEPS * FUNNEL_STEPS + hurdle


@hot_kernel
def user_hurdle(
    wins: JournalView,
    roster: RosterView,
    known: np.ndarray,
    payer: int,
    impression: np.record,
    moment: Moment,
) -> int:
    """OPEN if the frequency caps and the exclusion key allow a campaign to win, or else the Reason."""
    time_ms = moment.time_ms
    while True:
        terms = roster.terms[payer]
        if terms.cap_count:
            if impression.user_hash == NO_USER:
                return Reason.FREQUENCY_CAP.value
            if moment.format == format1.FORMAT and time_ms < moment.clock_ms - grace_ms(terms.cap_period_ms):
                return Reason.FREQUENCY_CAP.value
            if time_ms < known[payer].caps_from_ms:
                return Reason.TOO_LATE.value
            if not caps_allow(wins, terms, roster.calendar, impression.user_hash, time_ms):
                return Reason.FREQUENCY_CAP.value
            if moment.caps_are_full:
                return Reason.CAP_MEMORY.value
        if not terms.parent:
            break
        payer = terms.parent
    if not impression.exclusion_hash:
        return OPEN
    if time_ms < known[payer].exclusions_from_ms:
        return Reason.TOO_LATE.value
    if is_excluded(wins, terms, impression):
        return Reason.EXCLUSION.value
    return Reason.CAP_MEMORY.value if moment.caps_are_full else OPEN


@hot_kernel
def shortage(quotes: np.ndarray, terms: np.ndarray, payer: int, cost_micros: int) -> int:
    """OPEN if this shard can pay for a bid by itself, or else the Reason of a limit that cannot."""
    while payer:
        if cost_micros >= quotes[payer].waits_from_micros:
            return quotes[payer].refusal
        payer = terms[payer].parent
    return OPEN


@kernel
def _score_if_it_waits(score: float, price_micros: float, markup: float) -> float:
    """The score of a bid that needs another shard's money, which counts as dearer while others wait too.

    A budget with a price will be spent on other impressions anyway, so a close rival that can pay at once
    loses little. A bid with no price loses nothing, and one with no rival still wins.
    """
    return max(score - markup * max(price_micros, 0.0), score * _LAST_RESORT)


@hot_kernel
def auction(
    market: Market,
    campaigns: np.ndarray,
    bids: Bids,
    impression: np.record,
    moment: Moment,
    may_wait: bool,
    waiting: int,
) -> int:
    """The winning bid, or NO_BID. It leaves in `market.marks` where each bid ended in the funnel."""
    books, roster, count = market.books, market.roster, len(bids.campaign)
    scores, marks = market.scores[:count], market.marks[:count]
    b = _score(books.quotes, campaigns, bids, moment.time_ms, scores, marks, 0)
    while b < count:
        requote(books, roster, market.past_purses, campaigns[bids.campaign[b]], moment)
        b = _score(books.quotes, campaigns, bids, moment.time_ms, scores, marks, b)
    if roster.has_parents_or_goals:
        _score_with_parents_and_goals(market, campaigns, bids, moment)
    for b in range(count if moment.rule == Rule.LOG.value else 0):
        if scores[b] > 0:
            barrier_micros = _barrier_micros(books, roster.terms, campaigns[bids.campaign[b]], bids.cost[b])
            _take_off(scores, marks, b, barrier_micros, Reason.PRICE.value)
    for b in range(count if impression.floor_micros else 0):
        if scores[b] > 0:
            _take_off(scores, marks, b, float(impression.floor_micros), Reason.FLOOR.value)

    winner, top = NO_BID, 0.0
    while True:
        b = _best(scores)
        if b == NO_BID or scores[b] <= top:
            break
        if moment.rule == Rule.ROLLING.value and moment.format != format1.FORMAT:
            b = _best_by_lot(scores, b, marks, impression.id_hash)
        campaign = campaigns[bids.campaign[b]]
        terms = roster.terms[campaign]
        hurdle = user_hurdle(market.wins, roster, books.known, campaign, impression, moment)
        if hurdle == OPEN and not may_wait:
            hurdle = shortage(books.quotes, roster.terms, campaign, bids.cost[b])
        if hurdle == OPEN:
            last_slot_micros = books.paces[campaign].last_slot_micros if terms.cap_count else 0.0
            charge = slot_charge(market.wins, terms, impression.user_hash, moment.time_ms, last_slot_micros)
            score = scores[b] - charge
            hurdle = Reason.RIVAL.value if score > 0 else Reason.PRICE.value
            if score > 0 and shortage(books.quotes, roster.terms, campaign, bids.cost[b]) != OPEN:
                price_micros = bids.value[b] - impression.floor_micros - scores[b]
                score = _score_if_it_waits(
                    score, price_micros, market.wait_markup * min(waiting, _LONG_QUEUE)
                )
            if score == scores[b]:
                winner = b
                break
            if score > top:
                winner, top = b, score
        scores[b], marks[b] = 0.0, campaign * FUNNEL_STEPS + hurdle
    if winner != NO_BID:
        marks[winner] = campaigns[bids.campaign[winner]] * FUNNEL_STEPS + Reason.ALLOCATED.value
    return winner
