"""Taking a shard's state from format 1 to format 2. There is no way back.

Format 1 dropped state by its clock and kept no note of what went. So all that it may have dropped is
marked as unknown. If a wrong date had carried its clock off, that would refuse capped campaigns until
that date. So once the new clock has proven an earlier time, only what lies before that stays unknown.
"""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.engine import caps, delivery, format1, holds
from pipeline.engine.batch import NO_BUCKET
from pipeline.engine.bounds import DAY_MS, HOLD_MS, LATE_DAYS
from pipeline.engine.clock import LATE_MS, UNSET, is_proven
from pipeline.engine.forgetting import caps_known_from_ms, note_lost_wins
from pipeline.engine.journal import EXPIRES_MS, Journal
from pipeline.engine.limits import FIRST_SLOTS, LimitKind, slots_of
from pipeline.engine.periods import open_purse
from pipeline.engine.timetable import local_day, month_of

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

_DAILY, _MONTHLY = LimitKind.DAILY_CAP, LimitKind.MONTHLY_CAP


def upgrade(shard: "Shard") -> None:
    clock, books, old_ms = shard.clocks[0], shard.ledger.change(slice(None)), shard.clock_ms
    shard.progress.old_clock_ms, shard.progress.sweep_at_ms = old_ms, 0
    clock["run_from_ms"], clock["forget_ms"], clock["leads"] = old_ms, UNSET, 0
    clock["is_trusted"] = clock["has_jumped"] = True
    if shard.wins.head:
        note_lost_wins(shard, old_ms, old_ms)

    old_wins, shard.wins = shard.wins, Journal(caps.COLUMNS, is_tight=True)
    shard.wins.load(old_wins.tail + -old_wins.tail % Journal.page_rows, caps.from_format_1(old_wins.cells))
    shard.progress.ids_from_format_1 = shard.ids.tail
    widen_holds(shard.holds.cells)
    wins = shard.holds.cells[shard.holds.cells[:, holds.STATE] == holds.HELD]
    books.accounts["hold_ms"][wins[:, holds.CAMPAIGN]] = HOLD_MS
    np.maximum.at(books.accounts["last_due_ms"], wins[:, holds.CAMPAIGN], wins[:, EXPIRES_MS])
    delivery.open_books(shard)
    _count_months_and_goals(shard, old_ms)

    # A day lost its slot only to a later one, and only once it was too old for the clock.
    first_days, day_purses = books.known["first_periods"][:, _DAILY], books.purses[:, slots_of(_DAILY)]
    first_days[:] = np.minimum(day_purses["period"].max(axis=1), format1.oldest_day(old_ms))
    balances = shard.exchange.peer_balances
    for campaign in balances.campaigns:
        days = day_purses["period"][campaign].tolist()
        for kind, period in balances.periods_of(campaign):
            if kind == _DAILY and period not in days:
                balances.drop_row(campaign, kind, period)
        # An old purse without its balances could be credited again with money that it has had.
        for slot, day in enumerate(days):
            if format1.is_too_old_to_trade(day, old_ms) and (_DAILY, day) not in balances.periods_of(
                campaign
            ):
                first_days[campaign] = max(first_days[campaign], day + 1)
                day_purses[campaign, slot] = np.zeros((), day_purses.dtype)


def widen_holds(cells: np.ndarray) -> None:
    """Fill the columns that format 1 does not store."""
    cells[:, holds.PARENTS], cells[:, holds.LENGTH_MS], cells[:, holds.BUCKET] = 0, HOLD_MS, NO_BUCKET


def _count_months_and_goals(shard: "Shard", old_ms: int) -> None:
    """Format 1 kept no months. All that a campaign has committed goes to the last one that it served in."""
    books, slot = shard.ledger.for_kernels, FIRST_SLOTS[_MONTHLY]
    books.purses["committed"][:, FIRST_SLOTS[LimitKind.GOAL]] = books.accounts["wins"]
    for campaign in np.flatnonzero(books.accounts["wins"]).tolist():
        purses = books.purses[campaign]
        days = purses[slots_of(_DAILY)][["period", "committed"]].tolist()
        today = local_day(shard.roster.terms[campaign], shard.roster.calendar, old_ms)
        month = month_of(min(max(days)[0] or today, today))
        purses["period"][slot] = books.known["first_periods"][campaign, _MONTHLY] = month
        purses["committed"][slot] = purses["committed"][FIRST_SLOTS[LimitKind.BUDGET]]
        for day, micros in days:
            if month_of(day) > month:
                past = shard.past_purses.with_room(1)
                later = open_purse(books, past, campaign, _MONTHLY.value, month_of(day), old_ms, shard.format)
                purses["committed"][later] += micros


def judge_old_clock(shard: "Shard") -> None:
    """If the new clock proves that the old one ran ahead, then nothing since its own start was dropped."""
    clock, old_ms = shard.clocks[0], shard.progress.old_clock_ms
    if not is_proven(clock):
        return
    shard.progress.old_clock_ms, resumed_ms = UNSET, int(clock["run_from_ms"])
    if resumed_ms >= old_ms - LATE_MS or abs(old_ms - clock["wall_ms"]) < LATE_DAYS * DAY_MS:
        return
    roster, known = shard.roster, shard.ledger.change(slice(None)).known
    next_days = [local_day(terms, roster.calendar, resumed_ms) + 1 for terms in roster.terms]
    known["first_periods"][:, _DAILY] = np.minimum(known["first_periods"][:, _DAILY], next_days)
    next_months = [month_of(day) + 1 for day in next_days]
    known["first_periods"][:, _MONTHLY] = np.minimum(known["first_periods"][:, _MONTHLY], next_months)
    known["caps_from_ms"] = np.minimum(known["caps_from_ms"], caps_known_from_ms(roster, resumed_ms, old_ms))
