"""The second pass over a batch: hold each impression's auction, and book the win."""

import numpy as np

from pipeline.engine import format1
from pipeline.engine.auction import NO_BID, Bids, Market, auction, shortage, user_hurdle
from pipeline.engine.batch import Batch
from pipeline.engine.bounds import MAX_WAITING_IMPRESSIONS
from pipeline.engine.caps import count_slot, count_win
from pipeline.engine.clicks import note_clickable
from pipeline.engine.clock import JUMPED, STALE
from pipeline.engine.compiling import hot_kernel, kernel
from pipeline.engine.holds import add_hold, expiry_is_due, is_held_for
from pipeline.engine.payers import Payers, Posting, payers_now, post
from pipeline.engine.quotes import Moment, requote
from pipeline.engine.reasons import FUNNEL_STEPS, Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, RosterView
from pipeline.engine.timetable import OPEN, serving_at

# For an UNDECIDED impression, the payers and the cost are those of the bid that is waiting for money.
DECISION = np.dtype(
    [
        *((name, "i8") for name in ("reason", "value_micros", "cost_micros", *Payers._fields)),
        # The clock when it came to this impression, and what `observe` said of its time.
        *((name, "i8") for name in ("clock_ms", "sure_ms", "seen", "side")),
    ]
)


@kernel
def _furthest_hurdle(marks: np.ndarray) -> int:
    furthest = Reason.NO_BIDS.value
    for b in range(len(marks)):
        furthest = max(furthest, marks[b] % FUNNEL_STEPS)
    return furthest


@kernel
def _parents_are_open(roster: RosterView, campaign: int, time_ms: int) -> bool:
    parent = roster.terms[campaign].parent
    while parent and serving_at(roster.terms[parent], roster.calendar, time_ms).gate == OPEN:
        parent = roster.terms[parent].parent
    return not parent


@hot_kernel
def _pick_house(market: Market, impression: np.record, moment: Moment) -> int:
    """House campaigns take turns, by the impression's id. They earn nothing, so they beat no floor."""
    books, roster = market.books, market.roster
    for turn in range(0 if impression.floor_micros else len(roster.houses)):
        campaign = roster.houses[((impression.id_hash >> 32) + turn) % len(roster.houses)]
        requote(books, roster, market.past_purses, campaign, moment)
        if (
            books.quotes[campaign].refusal == Reason.HOUSE.value
            and _parents_are_open(roster, campaign, moment.time_ms)
            and user_hurdle(market.wins, roster, books.known, campaign, impression, moment) == OPEN
        ):
            return campaign
    return UNKNOWN_CAMPAIGN


@hot_kernel
def _would_hide_a_hold(market: Market, impression: np.record, winner: int) -> bool:
    """Only an id's newest hold can end. The screening knew nothing of one made since, as in this batch."""
    return bool(market.roster.terms[winner].billed_on_outcome) and is_held_for(
        market.holds, market.hold_totals[0], impression.id_hash
    )


@hot_kernel
def _award(market: Market, impression: np.record, decision: np.record, format: int) -> None:
    books, terms, own = market.books, market.roster.terms, market.roster.terms[decision.campaign]
    cost, value, payer = decision.cost_micros, decision.value_micros, decision.campaign
    while payer:
        account = books.accounts[payer]
        if payer == decision.campaign:
            account.wins += 1
        else:
            account.below_wins += 1
            account.revision += 1
        if terms[payer].cap_count:
            count_win(market.wins, terms[payer], impression)
        if impression.exclusion_hash and not terms[payer].parent:
            count_slot(market.wins, terms[payer], impression)
        if (own.billed_on_outcome or own.billed_on_click) and format != format1.FORMAT:
            account.hold_ms = max(account.hold_ms, own.hold_ms)
            due_ms = max(impression.time_ms, decision.sure_ms) + own.hold_ms
            account.last_due_ms = max(account.last_due_ms, due_ms)
        if own.billed_on_click:
            note_clickable(account, cost, decision.clock_ms)
        payer = terms[payer].parent
    if own.house:
        return
    payers = Payers(decision.campaign, decision.day, decision.parents)
    if own.billed_on_outcome:
        post(books, payers, Posting(0, cost, 0, 0, 0, 1))
        add_hold(books, market.holds, market.hold_totals[0], impression, decision, own.hold_ms, format)
    else:
        post(books, payers, Posting(0 if own.billed_on_click else cost, 0, value, 0, 0, 1))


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
    funnel, quotes, terms = market.books.funnel.reshape(-1), market.books.quotes, market.roster.terms
    totals = market.hold_totals[0]
    for j in range(start, len(decisions)):
        impression, decision = batch.impressions[j], decisions[j]
        if decision.reason not in (Reason.UNDECIDED.value, Reason.EXPIRED.value):
            continue
        if expiry_is_due(totals, decision.sure_ms):
            return j
        for campaign in range(len(terms) if decision.side == JUMPED else 0):
            quotes[campaign].until_ms = 0
            market.books.accounts[campaign].revision += 1
        if decision.reason == Reason.EXPIRED.value:  # It has moved the clock, and that is all that it does.
            continue
        is_stale, is_full = decision.side == STALE, market.wins.used[0] >= market.most_wins
        moment = Moment(impression.time_ms, decision.clock_ms, decision.seen, rule, format, is_stale, is_full)
        first, end = batch.first[j], batch.first[j + 1]
        bids = Bids(batch.campaign[first:end], batch.value[first:end], batch.cost[first:end])
        may_wait = waiting_room[0] > 0 and waiting_room[1] >= end - first
        best = auction(
            market, campaigns, bids, impression, moment, may_wait, MAX_WAITING_IMPRESSIONS - waiting_room[0]
        )
        marks = market.marks[: end - first]
        if best == NO_BID:
            decision.campaign = _pick_house(market, impression, moment)
            decision.day = quotes[decision.campaign].day
            decision.reason = (
                _furthest_hurdle(marks) if decision.campaign == UNKNOWN_CAMPAIGN else Reason.HOUSE.value
            )
        elif format != format1.FORMAT and _would_hide_a_hold(
            market, impression, campaigns[bids.campaign[best]]
        ):
            decision.reason = Reason.REPEATED_ID.value
            continue
        else:
            decision.campaign = campaigns[bids.campaign[best]]
            decision.value_micros, decision.cost_micros = bids.value[best], bids.cost[best]
            _, decision.day, decision.parents = payers_now(quotes, terms, decision.campaign)
            if shortage(quotes, terms, decision.campaign, decision.cost_micros) != OPEN:
                waiting_room[0] -= 1
                waiting_room[1] -= end - first
                continue
            decision.reason = Reason.ALLOCATED.value
        for b in range(len(marks)):
            funnel[marks[b]] += 1
        if decision.campaign != UNKNOWN_CAMPAIGN:
            _award(market, impression, decision, format)
    return len(decisions)
