"""The kernels that decide a batch: first which impressions are new, then who gets each."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import Batch
from pipeline.engine.caps import cap_allows, count_win
from pipeline.engine.clock import QUORUM, observe
from pipeline.engine.compiling import kernel
from pipeline.engine.holds import HELD, hold_cost, is_pending
from pipeline.engine.journal import EXPIRES_MS, NOT_FOUND, Rows, append, newest
from pipeline.engine.ledger import NO_SLOT, Books, add_unbounded, commit
from pipeline.engine.limits import MAX_DISTANCE_MS, REPEAT_COUNT, REPEAT_MS
from pipeline.engine.quotes import Moment, requote
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_ROW
from pipeline.engine.rules import Rule, barrier_price

NO_BID = -1

# For an UNDECIDED impression, row, day and cost are those of the bid that is waiting for money.
DECISION = np.dtype(
    [(name, "i8") for name in ("reason", "row", "value_micros", "cost_micros", "day", "clock_ms", "seen")]
)


class Market(NamedTuple):
    """All that a decision reads and writes."""

    books: Books
    terms: np.ndarray
    calendar: np.ndarray
    houses: np.ndarray
    wins: Rows
    holds: Rows
    desks: np.ndarray


@kernel
def screen(
    clocks: np.ndarray,
    ids: Rows,
    holds: Rows,
    desks: np.ndarray,
    rows: np.ndarray,
    last_offset: int,
    last_row: int,
    decisions: np.ndarray,
) -> None:
    """Run the clock over a batch, and mark UNDECIDED each impression that is to get an answer."""
    clock = clocks[0]
    for j in range(len(rows)):
        row, decision = rows[j], decisions[j]
        if (row.offset, row.row) <= (last_offset, last_row):
            decision.reason = Reason.SEEN.value
            continue
        index = newest(ids, row.id_hash)
        recent = index != NOT_FOUND and ids.used[0] - index <= REPEAT_COUNT
        if (recent and ids.cells[index, EXPIRES_MS] > clock.now_ms) or is_pending(
            holds, desks[0], newest(holds, row.id_hash), HELD
        ):
            decision.reason = Reason.REPEATED_ID.value
            continue
        observe(clock, row.time_ms)
        decision.clock_ms, decision.seen = clock.now_ms, clock.seen
        if clock.seen > 2 * QUORUM and abs(row.time_ms - clock.now_ms) > MAX_DISTANCE_MS:
            decision.reason = Reason.TOO_DISTANT.value
            continue
        append(ids, row.id_hash, max(row.time_ms, clock.now_ms) + REPEAT_MS)
        decision.reason = Reason.UNDECIDED.value


@kernel
def _auction(
    market: Market,
    rows: np.ndarray,
    campaign: np.ndarray,
    value: np.ndarray,
    cost: np.ndarray,
    user_hash: int,
    moment: Moment,
    may_wait: bool,
    tally: int,
) -> tuple[int, int]:
    """The best bid, the first listed on a tie, and the furthest hurdle that any bid reached.

    Each bid adds `tally` to its campaign's funnel, the best as if it had lost to a rival.
    """
    quotes, funnel, time_ms = market.books.quotes, market.books.funnel, moment.time_ms
    best, best_score, furthest = NO_BID, 0.0, Reason.NO_BIDS.value
    for b in range(len(campaign)):
        row = np.uint64(rows[np.uint32(campaign[b])])  # unsigned indexes skip the test for a negative one
        quote = quotes[row]
        if not quote.from_ms <= time_ms < quote.until_ms:
            requote(market.books, market.terms, market.calendar, np.int64(row), moment)  # type: ignore[arg-type]
        price = quote.price
        if moment.rule == Rule.LOG.value and not market.terms[row].asap:
            price += barrier_price(market.books.paces[row], quote.room_micros - cost[b])
        score = value[b] - cost[b] * price
        # Arithmetic in place of branches, which the processor could not predict.
        payable = cost[b] <= quote.reach_micros
        hurdle = quote.refusal + payable * (Reason.PRICE.value + (score > 0) - quote.refusal)
        if score * payable > best_score:
            terms = market.terms[row]
            if terms.cap_count and not cap_allows(market.wins, terms, user_hash, time_ms, moment.clock_ms):
                hurdle = Reason.FREQUENCY_CAP.value
            elif cost[b] > quote.room_micros and not may_wait:
                hurdle = quote.refusal
            else:
                best, best_score = b, score
        funnel[row, np.uint64(hurdle)] += tally
        furthest = max(furthest, hurdle)
    return best, furthest


@kernel
def _pick_house(market: Market, impression: np.record, moment: Moment) -> int:
    """House campaigns take turns, by the impression's id."""
    for turn in range(len(market.houses)):
        row = market.houses[((impression.id_hash >> 32) + turn) % len(market.houses)]
        requote(market.books, market.terms, market.calendar, row, moment)
        terms = market.terms[row]
        if market.books.quotes[row].refusal == Reason.HOUSE.value and (
            not terms.cap_count
            or cap_allows(market.wins, terms, impression.user_hash, moment.time_ms, moment.clock_ms)
        ):
            return row
    return UNKNOWN_ROW


@kernel
def _award(market: Market, impression: np.record, decision: np.record) -> None:
    books, row, terms = market.books, decision.row, market.terms[decision.row]
    account, quote = books.accounts[row], books.quotes[row]
    account.wins += 1
    if terms.cap_count:
        count_win(market.wins, terms, impression.user_hash, impression.time_ms)
    if terms.house:
        return
    books.funnel[row, Reason.RIVAL.value] -= 1
    books.funnel[row, Reason.ALLOCATED.value] += 1
    value, cost = decision.value_micros, decision.cost_micros
    commit(books.purses[row], quote.slot, cost)
    quote.until_ms = 0
    if terms.billed_on_outcome:
        from_ms = max(impression.time_ms, decision.clock_ms)
        day = NO_SLOT if quote.slot == NO_SLOT else quote.day  # a day with no purse must get nothing back
        hold_cost(books, market.holds, market.desks[0], impression.id_hash, row, day, value, cost, from_ms)
    else:
        account.spend_micros += cost
        add_unbounded(account.value, value)


@kernel
def decide(
    market: Market,
    batch: Batch,
    rows: np.ndarray,
    rule: int,
    waiting_room: np.ndarray,
    start: int,
    decisions: np.ndarray,
) -> int:
    """Decide the UNDECIDED impressions from `start`; `rows` has the roster row of each of the batch's keys.

    One whose best bid can be paid only with another shard's money stays UNDECIDED, while `waiting_room`
    (impressions, bids) lasts. Returns where it stopped: the end, or sooner if holds are due to expire.
    """
    for j in range(start, len(decisions)):
        impression, decision = batch.rows[j], decisions[j]
        if decision.reason != Reason.UNDECIDED.value:
            continue
        if decision.clock_ms >= market.desks[0].next_expiry_ms:
            return j
        moment = Moment(impression.time_ms, decision.clock_ms, decision.seen, rule)
        first, end = batch.first[j], batch.first[j + 1]
        campaign, value, cost = batch.campaign[first:end], batch.value[first:end], batch.cost[first:end]
        may_wait = waiting_room[0] > 0 and waiting_room[1] >= end - first
        user_hash = impression.user_hash

        best, decision.reason = _auction(market, rows, campaign, value, cost, user_hash, moment, may_wait, 1)
        if best == NO_BID:
            decision.row = _pick_house(market, impression, moment)
            if decision.row != UNKNOWN_ROW:
                decision.reason = Reason.HOUSE.value
                _award(market, impression, decision)
            continue
        decision.row, decision.value_micros, decision.cost_micros = (
            rows[campaign[best]],
            value[best],
            cost[best],
        )
        quote = market.books.quotes[decision.row]
        if cost[best] <= quote.room_micros:
            decision.reason = Reason.ALLOCATED.value
            _award(market, impression, decision)
        else:
            decision.reason, decision.day = Reason.UNDECIDED.value, quote.day
            _auction(market, rows, campaign, value, cost, user_hash, moment, may_wait, -1)
            waiting_room[0] -= 1
            waiting_room[1] -= end - first
    return len(decisions)
