"""The layouts of format 1, where they differ from the present ones. Nothing here may ever change.

In memory there is only the present layout. A shard that has not been upgraded is read and written
through this file, so that a worker of the first release can take it over at any moment.
"""

from typing import Any

import numpy as np
from msgspec import convert
from msgspec.structs import astuple, replace

from pipeline.engine.campaign import Campaign
from pipeline.engine.clock import AHEAD
from pipeline.engine.entries import Source, Transfer
from pipeline.engine.exchange import Claim, Rounds
from pipeline.engine.format1 import FORMAT, LIMIT_KINDS
from pipeline.engine.ledger import PURSE, Books
from pipeline.engine.limits import FIRST_SLOTS, KIND_COUNT, LimitKind
from pipeline.engine.reasons import OutcomeResult, Reason
from pipeline.engine.retirement import RetiredTotals
from pipeline.engine.roster import Listing
from pipeline.engine.shard import Progress
from pipeline.engine.statement import LINE, Statement
from pipeline.storage.envelope import unseal

__all__ = ["FORMAT"]

JOURNALS = ("ids", "wins", "holds")

HOLD_COLUMNS = 8

# The reasons that format 1 has. It counts by their places in this list.
_REASONS = [
    Reason[name]
    for name in (
        *("ALLOCATED", "HOUSE", "NO_BIDS", "UNKNOWN_CAMPAIGN", "FLIGHT", "PAUSED", "DAYPART", "BUDGET"),
        *("DAILY_CAP", "FREQUENCY_CAP", "PRICE", "RIVAL", "UNDECIDED", "SEEN", "REPEATED_ID", "TOO_DISTANT"),
    )
]
_FUNNEL = _REASONS[: _REASONS.index(Reason.UNDECIDED)]
_FUNNEL_STEPS, _RESULTS, _SLOTS = len(_FUNNEL), 9, 10
_ACCOUNT = np.dtype(
    [
        *(("spend_micros", "i8"), ("held_micros", "i8"), ("value", "i8", 2), ("late", "i8", 2)),
        *(("wins", "i8"), ("returned", "f8"), ("revision", "i8")),
    ]
)
_HOLD_TOTALS = np.dtype(
    [
        *((name, "i8") for name in ("cursor", "next_expiry_ms", "released")),
        *(("results", "i8", _RESULTS), ("unmatched", "i8", 2)),
    ]
)
_CLOCK = np.dtype(
    [("now_ms", "i8"), ("gap_ms", "i8"), ("seen", "i8"), ("votes", "i8"), ("voted_ms", "i8", 16)]
)
_LINE = np.dtype(
    [
        *((name, "i8") for name in ("key", "version", "spend_micros", "held_micros")),
        *(("value", "i8", 2), ("late", "i8", 2), ("wins", "i8"), ("returned", "f8"), ("price", "f8")),
        *(("funnel", "i8", _FUNNEL_STEPS), ("days", "i8", 9), ("day_micros", "i8", 9)),
    ]
)
_QUOTE = np.dtype(
    [
        (name, "f8" if name == "price" else "i8")
        for name in ("from_ms", "until_ms", "price", "most_payable", "refusal", "most_here", "slot", "day")
    ]
)
# Format 1 stores the largest cost that can be paid, which is 1 less than the least that cannot.
_QUOTE_FIELDS = [
    *((name, name, 0) for name in ("from_ms", "until_ms", "price", "refusal", "day")),
    *(("most_payable", "refused_from_micros", 1), ("most_here", "waits_from_micros", 1)),
]
_PROGRESS_FIELDS, _STATEMENT_TOTALS, _NEWER_COUNTS = 7, 9, 5


def _old_counts(counts: list[int]) -> list[int]:
    return [counts[reason] for reason in _REASONS]


def _new_counts(counts: list[int]) -> list[int]:
    by_reason = dict(zip(_REASONS, counts, strict=True))
    return [by_reason.get(reason, 0) for reason in Reason]


def _copy_fields(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Copy between an old layout and the present one, by name. What the old one lacks is left as it is."""
    is_packing = source.itemsize > target.itemsize
    for name in (target if is_packing else source).dtype.names or ():
        kept: Any = {"funnel": _FUNNEL, "results": slice(_RESULTS)}.get(name, slice(None))
        if is_packing:
            target[name] = source[name][..., kept]
        else:
            target[name][..., kept] = source[name]
    return target


def _packed(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return _copy_fields(array, np.zeros(len(array), dtype))


def pack_source(source: Source, format: int) -> Any:
    return source.without_epoch if format == FORMAT else source


def pack_progress(progress: Progress) -> Any:
    sources: Any = {source: (last.offset, last.row) for source, last in progress.sources.items()}
    reasons = _old_counts(progress.reasons)
    return astuple(replace(progress, sources=sources, reasons=reasons))[:_PROGRESS_FIELDS]


def unpack_progress(stored: Progress) -> Progress:
    return replace(stored, reasons=_new_counts(stored.reasons))


def pack_clock(clock: np.record) -> bytes:
    fields = clock["now_ms"], clock["gap_ms"], clock["seen"], clock["leads"][AHEAD], clock["voted_ms"][AHEAD]
    return np.array([fields], _CLOCK).tobytes()


def unpack_clock(stored: bytes, clock: np.record) -> None:
    (old,) = np.frombuffer(stored, _CLOCK)
    clock["now_ms"] = clock["sure_ms"] = clock["forget_ms"] = old["now_ms"]
    clock["gap_ms"], clock["seen"] = old["gap_ms"], old["seen"]
    clock["leads"][AHEAD], clock["voted_ms"][AHEAD] = old["votes"], old["voted_ms"]


def pack_books(books: Books) -> list[np.ndarray]:
    quotes = np.empty(len(books.quotes), _QUOTE)
    for old, new, shift in _QUOTE_FIELDS:
        quotes[old] = books.quotes[new] - shift
    purses = books.purses[:, :_SLOTS]
    is_its_day = purses["period"] == quotes["day"][:, None]
    quotes["slot"] = np.where(is_its_day.any(axis=1), is_its_day.argmax(axis=1), -1)
    return [_packed(books.accounts, _ACCOUNT), purses, quotes, books.paces, books.funnel[:, _FUNNEL]]


def unpack_books(arrays: list[bytes], books: Books) -> None:
    accounts, purses, quotes, paces, funnel = arrays
    _copy_fields(np.frombuffer(accounts, _ACCOUNT), books.accounts)
    books.purses[:, :_SLOTS] = np.frombuffer(purses, PURSE).reshape(-1, _SLOTS)
    books.purses["committed"][:, FIRST_SLOTS[LimitKind.GOAL]] = books.accounts["wins"]
    for old, new, shift in _QUOTE_FIELDS:
        books.quotes[new] = np.frombuffer(quotes, _QUOTE)[old] + shift
    books.paces[:] = np.frombuffer(paces, books.paces.dtype)
    books.funnel[:, _FUNNEL] = np.frombuffer(funnel, np.int64).reshape(-1, _FUNNEL_STEPS)


def pack_hold_totals(totals: np.ndarray) -> bytes:
    return _packed(totals, _HOLD_TOTALS).tobytes()


def unpack_hold_totals(stored: bytes, totals: np.ndarray) -> None:
    _copy_fields(np.frombuffer(stored, _HOLD_TOTALS), totals)


def pack_claims(claims: list[Claim]) -> list[Any]:
    return [(claim.campaign, claim.day, claim.micros) for claim in claims]


def unpack_claims(stored: list[Any]) -> list[Claim]:
    return [Claim(campaign, day, parents=0, micros=micros, impressions=1) for campaign, day, micros in stored]


def pack_listings(listings: list[Listing]) -> list[Any]:
    return [(listing.campaign, listing.version, *listing.cut_at[: len(LIMIT_KINDS)]) for listing in listings]


def unpack_listings(page: bytes) -> list[Listing]:
    stored = unseal(page, list[tuple[Campaign, int, int, int]])
    never = (0,) * (KIND_COUNT - len(LIMIT_KINDS))
    return [Listing(campaign, version, (*cut_at, *never)) for campaign, version, *cut_at in stored]


def _kind_and_period(day: int) -> tuple[int, int]:
    """Format 1 names a purse by its day alone, and the budget's day is 0."""
    return int(LimitKind.DAILY_CAP if day else LimitKind.BUDGET), day


def pack_peer_balances(balances: dict[int, dict[Any, Any]]) -> dict[int, dict[Any, Any]]:
    return {at: {period: peers for (_, period), peers in each.items()} for at, each in balances.items()}


def unpack_peer_balances(stored: dict[int, dict[Any, Any]]) -> dict[int, dict[Any, Any]]:
    return {at: {_kind_and_period(day): peers for day, peers in each.items()} for at, each in stored.items()}


def pack_rounds(rounds: Rounds) -> Any:
    return replace(rounds, asked=rounds.asked and [(each.campaign, each.period) for each in rounds.asked])


def unpack_rounds(stored: list[Any]) -> Rounds:
    *fields, asked = stored
    return convert([*fields, asked and [(at, *_kind_and_period(day)) for at, day in asked]], Rounds)


def pack_transfer(transfer: Transfer) -> Any:
    return replace(transfer, balances=[(each.key, *astuple(each)[2:]) for each in transfer.balances])


def unpack_transfer(record: bytes) -> Transfer:
    *fields, balances = unseal(record, list[Any])
    return convert(
        [*fields, [(key, *_kind_and_period(day), *rest) for key, day, *rest in balances]], Transfer
    )


def pack_statement(statement: Statement) -> tuple[Any, np.ndarray]:
    results = statement.outcome_results[:_RESULTS]
    totals = statement._replace(reasons=_old_counts(statement.reasons), outcome_results=results)
    return totals[:_STATEMENT_TOTALS], _packed(statement.lines, _LINE)


def unpack_statement(totals: list[Any], stored: bytearray) -> Statement:
    old = np.frombuffer(stored, _LINE)
    lines = _copy_fields(old, np.zeros(len(old), LINE))
    lines["delivered"] = lines["wins"]
    statement = Statement._make([*totals, FORMAT, *[0] * _NEWER_COUNTS, RetiredTotals(), lines])
    results = statement.outcome_results + [0] * (len(OutcomeResult) - _RESULTS)
    return statement._replace(reasons=_new_counts(statement.reasons), outcome_results=results)
