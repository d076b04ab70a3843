"""What a shard shows of itself: the one source for the planner, the metrics and `status`."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.clock import AHEAD
from pipeline.engine.ledger import read_unbounded
from pipeline.engine.limits import LimitKind, slots_of
from pipeline.engine.reasons import FUNNEL_STEPS
from pipeline.engine.roster import UNKNOWN_CAMPAIGN
from pipeline.engine.shard import Shard

_DAYS = slots_of(LimitKind.DAILY_CAP)
LINE = np.dtype(
    [
        ("key", "i8"),
        ("version", "i8"),
        ("spend_micros", "i8"),
        ("held_micros", "i8"),
        ("value", "i8", 2),  # see ledger.read_unbounded
        ("late", "i8", 2),
        ("wins", "i8"),
        ("returned", "f8"),
        ("price", "f8"),  # as last quoted
        ("funnel", "i8", FUNNEL_STEPS),
        ("days", "i8", _DAYS.stop - _DAYS.start),  # local days since 1970, in no order; 0 is none
        ("day_micros", "i8", _DAYS.stop - _DAYS.start),  # spent or held on each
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


def statement_of(shard: Shard) -> Statement:
    books, hold_totals, ahead = shard.books, shard.hold_totals[0], int(shard.clocks["strays"][0, AHEAD])
    lines = np.empty(len(books.accounts), LINE)
    for name in ("key", "version"):
        lines[name] = shard.roster.terms[name]
    for name in ("spend_micros", "held_micros", "value", "late", "wins", "returned"):
        lines[name] = books.accounts[name]
    days = books.purses[:, _DAYS]
    lines["price"], lines["funnel"] = books.quotes["price"], books.funnel
    lines["days"], lines["day_micros"] = days["period"], days["committed_micros"]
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
