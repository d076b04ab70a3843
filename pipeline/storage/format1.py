"""The layouts of format 1, where they differ from the present ones. Nothing here may ever change.

In memory there is only the present layout. A shard that has not been upgraded is read and written
through this file, so that a worker of the first release can take it over at any moment.
"""

from typing import Any

import numpy as np
from msgspec.structs import astuple, replace

from pipeline.engine.clock import AHEAD
from pipeline.engine.entries import Source
from pipeline.engine.format1 import FORMAT
from pipeline.engine.ledger import Books
from pipeline.engine.reasons import FUNNEL_STEPS, Reason
from pipeline.engine.shard import Progress
from pipeline.engine.statement import LINE, Statement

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
    return [books.accounts, books.purses, books.quotes, books.paces, _without_too_late(books.funnel)]


def unpack_books(arrays: list[bytes]) -> list[bytes]:
    funnel = np.frombuffer(arrays[-1], np.int64).reshape(-1, _FUNNEL_STEPS)
    return [*arrays[:-1], _with_too_late(funnel).tobytes()]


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
