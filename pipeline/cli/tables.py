"""Text for a terminal or a pipe. Users' text is never read as markup or as control codes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MINUTE_MS


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def money(micros: int) -> str:
    """An amount with two decimals, or all six where two would hide most of it. It is never rounded up."""
    units, rest = divmod(micros, 10**6)
    return f"{units:,}.{rest // 10**4:02}" if units or rest % 10**4 == 0 else f"0.{rest:06}"


@dataclass(frozen=True)
class Money:
    """A cell of a table, which gets the same decimals as the rest of its column."""

    micros: int | None
    is_exact: bool = False  # No digit may be left out, as of a limit that the user has set.

    @property
    def needs_six_decimals(self) -> bool:
        """Two would hide any part of an exact amount, or over a tenth of another."""
        hidden = (self.micros or 0) % 10**4
        return hidden > 0 if self.is_exact else 10 * hidden > (self.micros or 0)


Cell = str | Money


def as_text(rows: Iterable[Sequence[Cell]]) -> list[tuple[str, ...]]:
    """Write out a table's money. A column has two decimals, or six if any of its amounts needs them."""
    return list(zip(*map(_column_as_text, zip(*rows, strict=True)), strict=True))


def _column_as_text(cells: Sequence[Cell]) -> list[str]:
    decimals = 6 if any(isinstance(cell, Money) and cell.needs_six_decimals for cell in cells) else 2

    def text(micros: int | None) -> str:
        return "-" if micros is None else f"{micros // 10**6:,}." + f"{micros % 10**6:06}"[:decimals]

    return [text(cell.micros) if isinstance(cell, Money) else cell for cell in cells]


def percent(share: float | None, form: str = ".1%") -> str:
    return "-" if share is None else format(share, form)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def duration(span_ms: int) -> str:
    """A rounded length of time, in the largest unit that fits into it at least twice."""
    for unit, unit_ms in (("year", 365 * DAY_MS), ("day", DAY_MS), ("hour", HOUR_MS), ("minute", MINUTE_MS)):
        if span_ms >= 2 * unit_ms:
            return counted(round(span_ms / unit_ms), unit)
    return counted(round(span_ms / 1000), "second")


def moment(time_ms: int) -> str:
    return datetime.fromtimestamp(time_ms // 1000, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]], text_columns: int = 1) -> str:
    """Lay out a table, with text in the first `text_columns` aligned left and all else right."""
    from rich.cells import cell_len

    rows = list(rows)
    with_money = {i for row in rows for i, cell in enumerate(row) if isinstance(cell, Money)}
    lines = [[printable(cell) for cell in row] for row in (header, *as_text(rows))]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def padded(i: int, cell: str) -> str:
        padding = " " * (widths[i] - cell_len(cell))
        return cell + padding if i < text_columns and i not in with_money else padding + cell

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(line)).rstrip() for line in lines)
