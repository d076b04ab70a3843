"""What a shard shows of itself: the one source for the planner, the metrics and `status`."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.clicks import awaited_micros
from pipeline.engine.clock import AHEAD
from pipeline.engine.compiling import kernel
from pipeline.engine.ledger import ACCOUNT, read_unbounded
from pipeline.engine.limits import FIRST_SLOTS, LimitKind, slots_of
from pipeline.engine.reasons import FUNNEL_STEPS
from pipeline.engine.roster import UNKNOWN_CAMPAIGN
from pipeline.engine.shard import Shard

_DAYS, _MONTHS = slots_of(LimitKind.DAILY_CAP), slots_of(LimitKind.MONTHLY_CAP)
# These are copied from the campaign's ACCOUNT, which says what they are.
_OF_ACCOUNT = (
    *("spend_micros", "held_micros", "value", "late", "wins", "returned"),
    *("below_spend_micros", "below_held_micros", "below_value", "below_late", "below_wins"),
    *("counted_late_micros", "clicks", "clicked_micros", "expected_micros", "pace_offset_micros"),
)
LINE = np.dtype(
    [
        ("key", "i8"),
        ("version", "i8"),
        *((name, ACCOUNT[name]) for name in _OF_ACCOUNT),
        ("price", "f8"),  # as last quoted
        ("bonus_micros", "f8"),  # of its goal, as last quoted
        ("funnel", "i8", FUNNEL_STEPS),  # of its own bids
        # The rest are for the campaign and those below it together.
        ("delivered", "i8"),  # the impressions that count towards a goal
        ("awaited_micros", "f8"),  # the estimates whose clicks are still to come, as in clicks.py
        ("days", "i8", _DAYS.stop - _DAYS.start),  # local days since 1970, in no order; 0 is none
        ("day_micros", "i8", _DAYS.stop - _DAYS.start),  # committed on each
        ("months", "i8", _MONTHS.stop - _MONTHS.start),  # as timetable.month_of gives them; 0 is none
        ("month_micros", "i8", _MONTHS.stop - _MONTHS.start),
    ]
)


class Statement(NamedTuple):
    shard: int
    position: int
    clock_ms: int
    seen: int
    rule: int
    reasons: list[int]  # impressions, by Reason
    unknown_bids: int
    outcome_results: list[int]  # by OutcomeResult
    unmatched_micros: int
    format: int
    # Impressions whose times the clock did not go along with. Format 1 counts none.
    ahead: int
    behind: int
    lines: np.ndarray  # LINE, one for each campaign


@kernel
def _note_awaited(accounts: np.ndarray, clock_ms: int, lines: np.ndarray) -> None:
    for campaign in range(len(lines)):
        account = accounts[campaign]
        lines[campaign].awaited_micros = awaited_micros(account, clock_ms) if account.awaited_micros else 0.0


def statement_of(shard: Shard) -> Statement:
    books, hold_totals, ahead = shard.books, shard.hold_totals[0], int(shard.clocks["strays"][0, AHEAD])
    lines = np.empty(len(books.accounts), LINE)
    for name in ("key", "version"):
        lines[name] = shard.roster.terms[name]
    for name in _OF_ACCOUNT:
        lines[name] = books.accounts[name]
    days, months = books.purses[:, _DAYS], books.purses[:, _MONTHS]
    lines["price"], lines["funnel"] = books.quotes["price"], books.funnel
    lines["days"], lines["day_micros"] = days["period"], days["committed"]
    lines["months"], lines["month_micros"] = months["period"], months["committed"]
    lines["delivered"] = books.purses["committed"][:, FIRST_SLOTS[LimitKind.GOAL]]
    lines["bonus_micros"] = books.quotes["bonus_micros"]
    _note_awaited(shard.ledger.for_kernels.accounts, shard.clock_ms, lines)
    return Statement(
        shard=shard.number,
        position=shard.progress.position,
        clock_ms=shard.clock_ms,
        seen=shard.seen,
        rule=int(shard.progress.rule),
        reasons=list(shard.progress.reasons),
        unknown_bids=int(books.funnel[UNKNOWN_CAMPAIGN].sum()),
        outcome_results=hold_totals["results"].tolist(),
        unmatched_micros=read_unbounded(hold_totals["unmatched"]),
        format=shard.format,
        ahead=ahead,
        behind=shard.strays - ahead,
        lines=lines[UNKNOWN_CAMPAIGN + 1 :],
    )
