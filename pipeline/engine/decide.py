"""The kernels that decide a batch: first which impressions are new, then who gets each."""

from typing import NamedTuple

import numpy as np

from pipeline.engine import format1
from pipeline.engine.batch import NO_USER, Batch, audience_hash
from pipeline.engine.bounds import REPEAT_COUNT, REPEAT_MS
from pipeline.engine.caps import cap_allows, count_win, grace_ms, slot_charge
from pipeline.engine.clock import AHEAD, JUMPED, ON_TIME, STALE, is_too_distant, observe, side_of
from pipeline.engine.compiling import kernel
from pipeline.engine.holds import HELD, expiry_is_due, hold_cost, is_pending
from pipeline.engine.journal import EXPIRES_MS, NOT_FOUND, JournalView, append, newest
from pipeline.engine.ledger import Books, add_unbounded, commit
from pipeline.engine.quotes import Moment, requote
from pipeline.engine.reasons import FUNNEL_STEPS, Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, RosterView
from pipeline.engine.rules import Rule, barrier_price
from pipeline.engine.timetable import OPEN

NO_BID = -1

# For an UNDECIDED impression, the campaign, day and cost are those of the bid that is waiting for money.
DECISION = np.dtype(
    [
        *((name, "i8") for name in ("reason", "campaign", "value_micros", "cost_micros", "day")),
        # The clock when it came to this impression, and what `observe` said of its time.
        *((name, "i8") for name in ("clock_ms", "sure_ms", "seen", "side")),
    ]
)


class Market(NamedTuple):
    """All that a decision reads and writes."""

    books: Books
    roster: RosterView
    wins: JournalView
    holds: JournalView
    past_purses: JournalView
    hold_totals: np.ndarray
    # Working space, with room for one impression's bids.
    scores: np.ndarray  # float64
    marks: np.ndarray  # uint32


class Bids(NamedTuple):
    """The bids for one impression."""

    campaign: np.ndarray
    value: np.ndarray
    cost: np.ndarray


@kernel
def note_clock(clock: np.record, side: int, decision: np.record) -> None:
    decision.clock_ms, decision.sure_ms = clock.now_ms, clock.sure_ms
    decision.seen, decision.side = clock.seen, side


@kernel
def screen(
    clocks: np.ndarray,
    ids: JournalView,
    holds: JournalView,
    hold_totals: np.ndarray,
    impressions: np.ndarray,
    last_offset: int,
    last_row: int,
    format: int,
    decisions: np.ndarray,
) -> None:
    """Run the clock over a batch, and mark UNDECIDED each impression that is to get an answer."""
    clock = clocks[0]
    for j in range(len(impressions)):
        impression, decision = impressions[j], decisions[j]
        if (impression.offset, impression.row) <= (last_offset, last_row):
            decision.reason = Reason.SEEN.value
            continue
        index = newest(ids, impression.id_hash)
        recent = index != NOT_FOUND and ids.used[0] - index <= REPEAT_COUNT
        # A true repeat has the time of the original, and so is caught wherever the clock has been since.
        judged_ms = clock.now_ms if format == format1.FORMAT else min(clock.sure_ms, impression.time_ms)
        if (recent and ids.cells[index, EXPIRES_MS] > judged_ms) or is_pending(
            holds, hold_totals[0], newest(holds, impression.id_hash), HELD
        ):
            decision.reason = Reason.REPEATED_ID.value
            continue
        if format == format1.FORMAT:
            format1.observe(clock, impression.time_ms)
            side, is_rejected = ON_TIME, format1.is_too_distant(clock, impression.time_ms)
        elif is_too_distant(clock, impression.time_ms):
            side, is_rejected = AHEAD if impression.time_ms > clock.now_ms else STALE, True
            clock.strays[side] += 1
        else:
            side, is_rejected = observe(clock, impression.time_ms, audience_hash(impression)), False
        note_clock(clock, side, decision)
        if is_rejected:
            decision.reason = Reason.TOO_DISTANT.value
            continue
        append(ids, impression.id_hash, max(impression.time_ms, clock.now_ms) + REPEAT_MS)
        decision.reason = Reason.UNDECIDED.value


@kernel
def note_again(clocks: np.ndarray, impressions: np.ndarray, format: int, decisions: np.ndarray) -> None:
    """Make ready to decide impressions that have waited. The clock has run over them already."""
    for j in range(len(impressions)):
        side = ON_TIME if format == format1.FORMAT else side_of(clocks[0], impressions[j].time_ms)
        note_clock(clocks[0], side, decisions[j])
        decisions[j].reason = Reason.UNDECIDED.value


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
        hurdle = quote.refusal + payable * (Reason.PRICE.value + (score > 0) - quote.refusal)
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


@kernel
def _cap_hurdle(market: Market, campaign: int, user_hash: int, moment: Moment) -> int:
    """OPEN if the campaign's frequency cap allows a win, or else the Reason why not."""
    terms = market.roster.terms[campaign]
    if not terms.cap_count:
        return OPEN
    if user_hash == NO_USER:
        return Reason.FREQUENCY_CAP.value
    if moment.format == format1.FORMAT and moment.time_ms < moment.clock_ms - grace_ms(terms.cap_period_ms):
        return Reason.FREQUENCY_CAP.value
    if moment.time_ms < market.books.known[campaign].caps_from_ms:
        return Reason.TOO_LATE.value
    return OPEN if cap_allows(market.wins, terms, user_hash, moment.time_ms) else Reason.FREQUENCY_CAP.value


@kernel
def _auction(
    market: Market, campaigns: np.ndarray, bids: Bids, user_hash: int, moment: Moment, may_wait: bool
) -> int:
    """The best bid that no limit forbids. It leaves in `market.marks` where each bid ended in the funnel."""
    books, count = market.books, len(bids.campaign)
    scores, marks = market.scores[:count], market.marks[:count]
    b = _score(books.quotes, campaigns, bids, moment.time_ms, scores, marks, 0)
    while b < count:
        requote(books, market.roster, market.past_purses, campaigns[bids.campaign[b]], moment)
        b = _score(books.quotes, campaigns, bids, moment.time_ms, scores, marks, b)
    for b in range(count if moment.rule == Rule.LOG.value else 0):
        campaign = campaigns[bids.campaign[b]]
        if scores[b] > 0 and not market.roster.terms[campaign].asap:
            left_micros = books.quotes[campaign].waits_from_micros - 1 - bids.cost[b]
            scores[b] -= bids.cost[b] * barrier_price(books.paces[campaign], left_micros)
            if not scores[b] > 0:
                scores[b], marks[b] = 0.0, campaign * FUNNEL_STEPS + Reason.PRICE.value

    winner, top = NO_BID, 0.0
    while True:
        b = _best(scores)
        if b == NO_BID or scores[b] <= top:
            break
        campaign = campaigns[bids.campaign[b]]
        terms, quote = market.roster.terms[campaign], books.quotes[campaign]
        hurdle = _cap_hurdle(market, campaign, user_hash, moment)
        if hurdle == OPEN and bids.cost[b] >= quote.waits_from_micros and not may_wait:
            hurdle = quote.refusal
        if hurdle == OPEN:
            last_slot_micros = books.paces[campaign].last_slot_micros if terms.cap_count else 0.0
            score = scores[b] - slot_charge(market.wins, terms, user_hash, moment.time_ms, last_slot_micros)
            hurdle = Reason.RIVAL.value if score > 0 else Reason.PRICE.value
            if score == scores[b]:
                winner = b
                break
            if score > top:
                winner, top = b, score
        scores[b], marks[b] = 0.0, campaign * FUNNEL_STEPS + hurdle
    if winner != NO_BID:
        marks[winner] = campaigns[bids.campaign[winner]] * FUNNEL_STEPS + Reason.ALLOCATED.value
    return winner


@kernel
def _furthest_hurdle(marks: np.ndarray) -> int:
    furthest = Reason.NO_BIDS.value
    for b in range(len(marks)):
        furthest = max(furthest, marks[b] % FUNNEL_STEPS)
    return furthest


@kernel
def _pick_house(market: Market, impression: np.record, moment: Moment) -> int:
    """House campaigns take turns, by the impression's id."""
    for turn in range(len(market.roster.houses)):
        campaign = market.roster.houses[((impression.id_hash >> 32) + turn) % len(market.roster.houses)]
        requote(market.books, market.roster, market.past_purses, campaign, moment)
        is_open = market.books.quotes[campaign].refusal == Reason.HOUSE.value
        if is_open and _cap_hurdle(market, campaign, impression.user_hash, moment) == OPEN:
            return campaign
    return UNKNOWN_CAMPAIGN


@kernel
def _award(market: Market, impression: np.record, decision: np.record) -> None:
    books, campaign, terms = market.books, decision.campaign, market.roster.terms[decision.campaign]
    account, quote = books.accounts[campaign], books.quotes[campaign]
    account.wins += 1
    if terms.cap_count:
        count_win(market.wins, terms, impression.user_hash, impression.time_ms)
    if terms.house:
        return
    commit(books.purses[campaign], decision.day, decision.cost_micros)
    quote.until_ms = 0
    if terms.billed_on_outcome:
        hold_cost(books, market.holds, market.hold_totals[0], impression, decision)
    else:
        account.spend_micros += decision.cost_micros
        add_unbounded(account.value, decision.value_micros)


@kernel
def decide(
    market: Market,
    batch: Batch,
    campaigns: np.ndarray,
    rule: int,
    format: int,
    waiting_room: np.ndarray,
    start: int,
    decisions: np.ndarray,
) -> int:
    """Decide the UNDECIDED impressions from `start`. `campaigns` has the index of each of the batch's keys.

    One whose best bid can be paid only with another shard's money stays UNDECIDED, while `waiting_room`
    (impressions, bids) lasts. Returns where it stopped: the end, or sooner if holds are due to expire.
    """
    funnel = market.books.funnel.reshape(-1)
    for j in range(start, len(decisions)):
        impression, decision = batch.impressions[j], decisions[j]
        if decision.reason != Reason.UNDECIDED.value:
            continue
        if expiry_is_due(market.hold_totals[0], decision.sure_ms):
            return j
        for campaign in range(len(market.roster.terms) if decision.side == JUMPED else 0):
            market.books.quotes[campaign].until_ms = 0
            market.books.accounts[campaign].revision += 1
        is_stale = decision.side == STALE
        moment = Moment(impression.time_ms, decision.clock_ms, decision.seen, rule, format, is_stale)
        first, end = batch.first[j], batch.first[j + 1]
        bids = Bids(batch.campaign[first:end], batch.value[first:end], batch.cost[first:end])
        may_wait = waiting_room[0] > 0 and waiting_room[1] >= end - first
        best, marks = (
            _auction(market, campaigns, bids, impression.user_hash, moment, may_wait),
            market.marks[: end - first],
        )
        if best == NO_BID:
            decision.campaign = _pick_house(market, impression, moment)
            decision.reason = (
                _furthest_hurdle(marks) if decision.campaign == UNKNOWN_CAMPAIGN else Reason.HOUSE.value
            )
        else:
            decision.campaign = campaigns[bids.campaign[best]]
            decision.value_micros, decision.cost_micros = bids.value[best], bids.cost[best]
            quote = market.books.quotes[decision.campaign]
            decision.day = quote.day
            if decision.cost_micros >= quote.waits_from_micros:
                waiting_room[0] -= 1
                waiting_room[1] -= end - first
                continue
            decision.reason = Reason.ALLOCATED.value
        for b in range(len(marks)):
            funnel[marks[b]] += 1
        if decision.campaign != UNKNOWN_CAMPAIGN:
            _award(market, impression, decision)
    return len(decisions)
