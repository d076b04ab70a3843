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
from pipeline.engine.ledger import WHOLE_FLIGHT
from pipeline.engine.timetable import local_day

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard


def upgrade(shard: "Shard") -> None:
    clock, books, old_ms = shard.clocks[0], shard.books, shard.clock_ms
    shard.progress.old_clock_ms, shard.progress.sweep_at_ms = old_ms, 0
    clock["run_from_ms"], clock["forget_ms"], clock["leads"] = old_ms, UNSET, 0
    clock["is_trusted"] = clock["has_jumped"] = True
    if shard.wins.head:
        note_lost_wins(shard, old_ms, old_ms)

    # A day lost its slot only to a later one, and only once it was too old for the clock.
    oldest_day, first_days = format1.oldest_day(old_ms), books.known["first_day"]
    first_days[:] = np.minimum(books.purses["day"].max(axis=1), oldest_day)
    for row, dealings in shard.exchange.dealings.items():
        purses = books.purses[row]
        for day in dealings.keys() - set(purses["day"].tolist()):
            del dealings[day]
        # An old purse without its dealings could be credited again with money that it has had.
        for slot, day in enumerate(purses["day"].tolist()):
            if WHOLE_FLIGHT < day < oldest_day and day not in dealings:
                first_days[row] = max(first_days[row], day + 1)
                purses[slot] = np.zeros((), purses.dtype)
    books.touch(slice(None))


def judge_old_clock(shard: "Shard") -> None:
    """Once the new clock is proven: if the old one was ahead of it, it dropped nothing after its start."""
    clock, old_ms = shard.clocks[0], shard.progress.old_clock_ms
    if not is_proven(clock):
        return
    shard.progress.old_clock_ms, resumed_ms = UNSET, int(clock["run_from_ms"])
    if resumed_ms >= old_ms - LATE_MS or abs(old_ms - clock["wall_ms"]) < LATE_DAYS * DAY_MS:
        return
    roster, known = shard.roster, shard.books.known
    next_days = [local_day(terms, roster.calendar, resumed_ms) + 1 for terms in roster.terms]
    known["first_day"] = np.minimum(known["first_day"], next_days)
    known["caps_from_ms"] = np.minimum(
        known["caps_from_ms"], caps_known_from_ms(roster.terms, resumed_ms, old_ms)
    )
    shard.books.touch(slice(None))
