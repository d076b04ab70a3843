"""What a shard shows of itself: the one source for the planner, the metrics and `status`."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from pipeline.engine.bounds import MAX_SHARDS
from pipeline.engine.campaign import campaign_key
from pipeline.engine.clicks import awaited_micros
from pipeline.engine.clock import AHEAD
from pipeline.engine.compiling import kernel
from pipeline.engine.ledger import ACCOUNT, Books, delivered_in_flight, read_unbounded
from pipeline.engine.limits import LimitKind, slots_of
from pipeline.engine.reasons import FUNNEL_STEPS
from pipeline.engine.retirement import RetiredTotals
from pipeline.engine.roster import UNKNOWN_CAMPAIGN
from pipeline.engine.shard import Shard

_DAYS, _MONTHS = slots_of(LimitKind.DAILY_CAP), slots_of(LimitKind.MONTHLY_CAP)
_FIRST_DAY, _FIRST_MONTH = _DAYS.start, _MONTHS.start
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
    generation: int
    capped_wins: int  # how many the shard remembers
    most_capped_wins: int
    retired: RetiredTotals
    lines: np.ndarray  # LINE, one for each campaign

    @property
    def reporter(self) -> int:
        """A number for the shard that no shard of another generation has."""
        return self.generation * MAX_SHARDS + self.shard


@kernel
def _copy_lines(books: Books, campaigns: np.ndarray, clock_ms: int, lines: np.ndarray) -> None:
    """Fill in all but the key and the version."""
    for j, campaign in enumerate(campaigns):
        line, account, purses = lines[j], books.accounts[campaign], books.purses[campaign]
        line.spend_micros, line.below_spend_micros = account.spend_micros, account.below_spend_micros
        line.held_micros, line.below_held_micros = account.held_micros, account.below_held_micros
        line.wins, line.below_wins, line.returned = account.wins, account.below_wins, account.returned
        for part in range(2):
            line.value[part], line.below_value[part] = account.value[part], account.below_value[part]
            line.late[part], line.below_late[part] = account.late[part], account.below_late[part]
        line.counted_late_micros, line.pace_offset_micros = (
            account.counted_late_micros,
            account.pace_offset_micros,
        )
        line.clicks, line.clicked_micros = account.clicks, account.clicked_micros
        line.expected_micros = account.expected_micros
        line.awaited_micros = awaited_micros(account, clock_ms) if account.awaited_micros else 0.0
        line.price, line.bonus_micros = books.quotes[campaign].price, books.quotes[campaign].bonus_micros
        line.delivered = delivered_in_flight(purses)
        for step in range(FUNNEL_STEPS):
            line.funnel[step] = books.funnel[campaign, step]
        for n in range(len(line.days)):
            line.days[n], line.day_micros[n] = purses[_FIRST_DAY + n].period, purses[_FIRST_DAY + n].committed
        for n in range(len(line.months)):
            purse = purses[_FIRST_MONTH + n]
            line.months[n], line.month_micros[n] = purse.period, purse.committed


def _lines(
    books: Books, campaigns: np.ndarray, *, keys: ArrayLike, versions: ArrayLike, clock_ms: int
) -> np.ndarray:
    lines = np.empty(len(campaigns), LINE)
    lines["key"], lines["version"] = keys, versions
    _copy_lines(books, campaigns, clock_ms, lines)
    return lines


def statement_of(shard: Shard, *, live_only: bool = False, campaigns: np.ndarray | None = None) -> Statement:
    """With `live_only`, the retired campaigns have no lines, and are added up in `retired` instead.

    If `campaigns` gives some indexes, the others on the roster have no lines.
    """
    books, hold_totals, ahead = shard.books, shard.hold_totals[0], int(shard.clocks["strays"][0, AHEAD])
    live = shard.roster.live if campaigns is None else campaigns
    terms, clock_ms = shard.roster.terms, shard.clock_ms
    keys, versions = terms["key"][live], terms["version"][live]
    parts = [_lines(shard.ledger.for_kernels, live, keys=keys, versions=versions, clock_ms=clock_ms)]
    for listings, stored, _ in () if live_only else shard.archive.read(shard.archive.retired_keys()):
        keys = np.array([campaign_key(each.campaign.id) for each in listings])
        versions = np.array([each.version for each in listings])
        parts.append(
            _lines(stored, np.arange(len(listings)), keys=keys, versions=versions, clock_ms=clock_ms)
        )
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
        generation=shard.progress.generation,
        capped_wins=len(shard.wins),
        most_capped_wins=shard.progress.tuning.capped_wins,
        retired=replace(shard.progress.retired) if live_only else RetiredTotals(),
        lines=np.concatenate(parts) if len(parts) > 1 else parts[0],
    )
