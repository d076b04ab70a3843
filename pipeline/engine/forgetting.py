"""Dropping old state, and noting what is then no longer known, so that no limit ever starts afresh.

An impression whose time bears on something that was dropped is refused as `too_late`.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pipeline.engine import caps, expiry, format1, holds, periods
from pipeline.engine.bounds import (
    CLOSED_HOLD_COUNT,
    CLOSED_HOLD_MS,
    EXCLUSION_MS,
    HOUR_MS,
    LATE_CLICK_MS,
    REPEAT_COUNT,
)
from pipeline.engine.clock import UNSET
from pipeline.engine.journal import NOT_FOUND, Journal
from pipeline.engine.ledger import find_slot
from pipeline.engine.roster import Roster

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

_SWEEP_MS = 12 * HOUR_MS


class LostWins(NamedTuple):
    """The latest of some wins that were dropped, for the campaigns that were retired at the time."""

    last_time_ms: int
    last_expiry_ms: int
    archive_pages: int  # how many there were


def forget_by_ms(shard: "Shard") -> int:
    """The time by which state is dropped."""
    wall_ms = int(shard.clocks["wall_ms"][0])
    if wall_ms != UNSET and len(shard.wins) < shard.progress.tuning.future_wins:
        # Traffic from the future may be a simulation, or every producer wrong at once for a long time.
        return min(shard.forget_ms, wall_ms)
    return shard.forget_ms


def sweep(shard: "Shard") -> None:
    """Forget what has expired, whenever the journals have grown by a third or the clock by half a day."""
    progress, forget_ms = shard.progress, shard.forget_ms
    written = shard.seen + shard.strays + shard.holds.tail
    if written < progress.sweep_at_rows and forget_ms < progress.sweep_at_ms:
        return
    progress.sweep_at_ms = forget_ms + _SWEEP_MS
    forget_ms = forget_by_ms(shard)

    shard.ids.drop_front(max(len(shard.ids) - REPEAT_COUNT, shard.ids.expired_front(forget_ms)))
    _drop_closed_holds(shard, forget_ms)
    shard.id_texts.drop_expired(min(forget_ms, int(shard.hold_totals["next_expiry_ms"][0])) - HOUR_MS)
    for journal in (shard.clickables, shard.referrals):
        journal.drop_expired(forget_ms - LATE_CLICK_MS)
        journal.drop_front(len(journal) - progress.tuning.clickables)
    _drop_old_wins(shard, forget_ms)
    note_lost_periods(shard, shard.past_purses.drop_expired(forget_ms))
    largest = max(map(len, (shard.ids, shard.wins, shard.holds, shard.clickables)))
    progress.sweep_at_rows = written + largest // 3 + Journal.page_rows


def _drop_old_wins(shard: "Shard", forget_ms: int) -> None:
    wins = shard.wins
    if shard.format == format1.FORMAT:
        wins.drop_expired(forget_ms)
        return
    is_alive = caps.alive_at(wins.cells, forget_ms)
    # Near the limit, even a tenth that is dead is worth moving all the rest for.
    is_crowded = len(wins) > 0.8 * shard.progress.tuning.capped_wins and is_alive.mean() < 0.9
    if len(dropped := wins.keep_only(is_alive) if is_crowded else wins.drop_dead(is_alive)):
        lost = LostWins(*caps.latest_of(dropped), len(shard.archive.pages))
        _note_dropped(shard, lost, among=True)
        shard.progress.lost_wins = [
            *(
                each
                for each in shard.progress.lost_wins
                if each.last_time_ms > lost.last_time_ms or each.last_expiry_ms > lost.last_expiry_ms
            ),
            lost,
        ]


def note_wins_lost_since(shard: "Shard", page: int, campaigns: list[int]) -> None:
    """Tell campaigns that have come back from a page of the archive what was dropped meanwhile."""
    among = np.isin(np.arange(len(shard.roster.terms)), campaigns)
    for lost in shard.progress.lost_wins:
        if lost.archive_pages > page:
            _note_dropped(shard, lost, among)


def _note_dropped(shard: "Shard", lost: LostWins, among: np.ndarray | bool) -> None:
    note_lost_wins(shard, lost.last_time_ms, lost.last_expiry_ms, among)
    from_ms = min(lost.last_time_ms + EXCLUSION_MS, lost.last_expiry_ms - caps.grace_ms(EXCLUSION_MS))
    known_ms = np.minimum(from_ms, shard.roster.terms["end_ms"] + EXCLUSION_MS)
    campaigns = np.flatnonzero(among & _has_won(shard) & (known_ms > shard.books.known["exclusions_from_ms"]))
    known = shard.ledger.change(campaigns, keep_quotes=True).known
    known["exclusions_from_ms"][campaigns] = known_ms[campaigns]


def _drop_closed_holds(shard: "Shard", forget_ms: int) -> None:
    journal, totals = shard.holds, shard.hold_totals[0]
    old_rows = journal.expired_front(forget_ms - CLOSED_HOLD_MS)
    if shard.format == format1.FORMAT:
        old_rows = max(old_rows, len(journal) - CLOSED_HOLD_COUNT)
    else:
        ends = np.flatnonzero(journal.cells[:, holds.STATE] >= holds.CLOSED)
        old_rows = max(old_rows, int(ends[-CLOSED_HOLD_COUNT]) if len(ends) >= CLOSED_HOLD_COUNT else 0)
        # A few long holds must not keep all the closed ones that came after them.
        span = int(totals["cursor"]), old_rows
        if 2 * (live := expiry.count_live(journal.with_room(0), *span)) < span[1] - span[0]:
            expiry.move_live_to_back(journal.with_room(live), *span)
            totals["cursor"] = old_rows
    totals["cursor"] -= journal.drop_front(min(old_rows, int(totals["cursor"])))


def caps_known_from_ms(roster: Roster, last_time_ms: int, last_expiry_ms: int) -> np.ndarray:
    """For each campaign, the first time that no dropped win bears on, given the latest of those wins."""

    def known_from_ms(period_ms: np.ndarray) -> np.ndarray:
        return np.minimum(last_time_ms + period_ms, last_expiry_ms - caps.grace_ms.py_func(period_ms))  # type: ignore[attr-defined]

    terms = roster.terms
    from_ms, counts = known_from_ms(terms["cap_period_ms"]), terms["caps_end"] - terms["caps_first"]
    # The shorter caps count too. A win from before the longest was added was kept only for their sake.
    for nth in range(counts.max()):
        having = np.flatnonzero(counts > max(nth, 1))
        period_ms = roster.calendar[terms["caps_first"][having] + nth, 1]
        from_ms[having] = np.maximum(from_ms[having], known_from_ms(period_ms))
    return from_ms


def note_lost_wins(
    shard: "Shard", last_time_ms: int, last_expiry_ms: int, among: np.ndarray | bool = True
) -> None:
    # A win's row does not name its campaign, so it may be of any that has won and is not long over.
    terms, known_ms = shard.roster.terms, shard.books.known["caps_from_ms"]
    from_ms = caps_known_from_ms(shard.roster, last_time_ms, last_expiry_ms)
    from_ms = np.minimum(from_ms, terms["end_ms"] + terms["cap_period_ms"])
    campaigns = np.flatnonzero(among & _has_won(shard) & (from_ms > known_ms))
    shard.ledger.change(campaigns, keep_quotes=True).known["caps_from_ms"][campaigns] = from_ms[campaigns]


def _has_won(shard: "Shard") -> np.ndarray:
    """A reshard marks those whose wins may have moved here by giving them a `caps_from_ms`."""
    accounts = shard.books.accounts
    return accounts["wins"] + accounts["below_wins"] + shard.books.known["caps_from_ms"] > 0


def note_lost_periods(shard: "Shard", dropped: np.ndarray) -> None:
    campaigns = np.unique(dropped[:, periods.CAMPAIGN]).tolist()
    books, past = shard.ledger.change(campaigns), shard.past_purses.with_room(0)
    first_periods = books.known["first_periods"]
    places = dropped[:, periods.CAMPAIGN], dropped[:, periods.KIND]
    np.maximum.at(first_periods, places, dropped[:, periods.PERIOD] + 1)
    balances = shard.exchange.peer_balances
    for campaign in campaigns:
        for kind, period in balances.periods_of(campaign):
            if (
                period < first_periods[campaign, kind]
                and find_slot(books.purses[campaign], kind, period) == NOT_FOUND
                and periods.find_past_purse(past, campaign, kind, period) == NOT_FOUND
            ):
                balances.drop_row(campaign, kind, period)
