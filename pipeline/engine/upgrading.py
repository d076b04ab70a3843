"""Taking a shard's state from format 1 to format 2. There is no way back.

Format 1 dropped state by its clock and kept no note of what went. So all that it may have dropped is
marked as unknown. If a wrong date had carried its clock off, that would refuse capped campaigns until
that date. So once the new clock has proven an earlier time, only what lies before that stays unknown.
"""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.engine import format1
from pipeline.engine.bounds import DAY_MS, LATE_DAYS
from pipeline.engine.clock import LATE_MS, UNSET, is_proven
from pipeline.engine.forgetting import caps_known_from_ms, note_lost_wins
from pipeline.engine.limits import LimitKind, slots_of
from pipeline.engine.timetable import local_day

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

_DAILY = LimitKind.DAILY_CAP


def upgrade(shard: "Shard") -> None:
    clock, books, old_ms = shard.clocks[0], shard.ledger.change(slice(None)), shard.clock_ms
    shard.progress.old_clock_ms, shard.progress.sweep_at_ms = old_ms, 0
    clock["run_from_ms"], clock["forget_ms"], clock["leads"] = old_ms, UNSET, 0
    clock["is_trusted"] = clock["has_jumped"] = True
    if shard.wins.head:
        note_lost_wins(shard, old_ms, old_ms)

    # A day lost its slot only to a later one, and only once it was too old for the clock.
    first_days, day_purses = books.known["first_periods"][:, _DAILY], books.purses[:, slots_of(_DAILY)]
    first_days[:] = np.minimum(day_purses["period"].max(axis=1), format1.oldest_day(old_ms))
    for campaign, balances in shard.exchange.peer_balances.items():
        days = day_purses["period"][campaign].tolist()
        for kind, period in list(balances):
            if kind == _DAILY and period not in days:
                del balances[kind, period]
        # An old purse without its balances could be credited again with money that it has had.
        for slot, day in enumerate(days):
            if format1.is_too_old_to_trade(day, old_ms) and (_DAILY, day) not in balances:
                first_days[campaign] = max(first_days[campaign], day + 1)
                day_purses[campaign, slot] = np.zeros((), day_purses.dtype)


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
    known["caps_from_ms"] = np.minimum(
        known["caps_from_ms"], caps_known_from_ms(roster.terms, resumed_ms, old_ms)
    )
