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
from pipeline.engine.exchange import Rounds
from pipeline.engine.format1 import FORMAT
from pipeline.engine.ledger import QUOTE, Books
from pipeline.engine.limits import LimitKind
from pipeline.engine.reasons import FUNNEL_STEPS, Reason
from pipeline.engine.roster import Listing
from pipeline.engine.shard import Progress
from pipeline.engine.statement import LINE, Statement
from pipeline.storage.envelope import unseal

__all__ = ["FORMAT"]

JOURNALS = ("ids", "wins", "holds")

# Format 1 has no reason `too_late`, so whatever is counted by reason has one column fewer.
_FUNNEL_STEPS = FUNNEL_STEPS - 1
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
_PROGRESS_FIELDS, _STATEMENT_TOTALS = 7, 9


def _without_too_late(counts: Any) -> np.ndarray:
    return np.delete(counts, Reason.TOO_LATE, axis=-1)


def _with_too_late(counts: Any) -> np.ndarray:
    return np.insert(counts, Reason.TOO_LATE, 0, axis=-1)


def pack_source(source: Source, format: int) -> Any:
    return source.without_epoch if format == FORMAT else source


def pack_progress(progress: Progress) -> Any:
    sources: Any = {source: (last.offset, last.row) for source, last in progress.sources.items()}
    reasons = _without_too_late(progress.reasons).tolist()
    return astuple(replace(progress, sources=sources, reasons=reasons))[:_PROGRESS_FIELDS]


def unpack_progress(stored: Progress) -> Progress:
    return replace(stored, reasons=_with_too_late(stored.reasons).tolist())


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
    is_its_day = books.purses["period"] == quotes["day"][:, None]
    quotes["slot"] = np.where(is_its_day.any(axis=1), is_its_day.argmax(axis=1), -1)
    return [books.accounts, books.purses, quotes, books.paces, _without_too_late(books.funnel)]


def unpack_books(arrays: list[bytes]) -> list[bytes]:
    accounts, purses, old_quotes, paces, funnel = arrays
    quotes = np.empty(len(old_quotes) // _QUOTE.itemsize, QUOTE)
    for old, new, shift in _QUOTE_FIELDS:
        quotes[new] = np.frombuffer(old_quotes, _QUOTE)[old] + shift
    funnel = _with_too_late(np.frombuffer(funnel, np.int64).reshape(-1, _FUNNEL_STEPS)).tobytes()
    return [accounts, purses, quotes.tobytes(), paces, funnel]


def pack_listings(listings: list[Listing]) -> list[Any]:
    return [(listing.campaign, listing.version, *listing.cut_at) for listing in listings]


def unpack_listings(page: bytes) -> list[Listing]:
    stored = unseal(page, list[tuple[Campaign, int, int, int]])
    return [Listing(campaign, version, tuple(cut_at)) for campaign, version, *cut_at in stored]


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
    totals = statement._replace(reasons=_without_too_late(statement.reasons).tolist())[:_STATEMENT_TOTALS]
    return totals, _convert(statement.lines, _LINE, _without_too_late(statement.lines["funnel"]))


def unpack_statement(totals: list[Any], lines: bytearray) -> Statement:
    old = np.frombuffer(lines, _LINE)
    statement = Statement._make([*totals, FORMAT, 0, 0, _convert(old, LINE, _with_too_late(old["funnel"]))])
    return statement._replace(reasons=_with_too_late(statement.reasons).tolist())


def _convert(lines: np.ndarray, dtype: np.dtype, funnel: np.ndarray) -> np.ndarray:
    converted = np.empty(len(lines), dtype)
    for name in dtype.names or ():
        converted[name] = funnel if name == "funnel" else lines[name]
    return converted
