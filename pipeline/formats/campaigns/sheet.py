"""Parses a file's cells. Checks that need the stored campaigns are in merging.py."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pipeline.engine.bounds import LOWEST_PRIORITY, MAX_GOAL
from pipeline.errors import DualpaceError
from pipeline.formats.campaigns.dayparts import parse_dayparts
from pipeline.formats.campaigns.decoding import decode, read_bytes
from pipeline.formats.campaigns.delimited import read_delimited
from pipeline.formats.campaigns.durations import parse_hold
from pipeline.formats.campaigns.faults import CellError, Fault, FileError, Place, quote
from pipeline.formats.campaigns.frequency_caps import parse_frequency_cap
from pipeline.formats.campaigns.headings import describe_ignored, plain
from pipeline.formats.campaigns.ids import parse_id
from pipeline.formats.campaigns.json_objects import is_json, read_json
from pipeline.formats.campaigns.money import MoneyReader, currency_sign
from pipeline.formats.campaigns.table import Number, Table, Unusable
from pipeline.formats.campaigns.times import TimeReader
from pipeline.formats.campaigns.words import CHOICES, WORDS_FOR_EMPTY, WORDS_FOR_NO_LIMIT, parse_choice
from pipeline.formats.campaigns.zones import parse_zone
from pipeline.formats.confinement import ReaderDied, confined

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_READER_MEMORY_BYTES = 768 << 20
_SMALL_TEXT_BYTES = 1 << 20  # Text this short cannot need much memory, so it is read in this process.
_MONEY = ("budget", "daily_cap", "monthly_cap")


class Limit(Enum):
    """The value of a budget or an end that says there is none. That of an empty cell is None."""

    NONE = "none"


class ReadOptions(NamedTuple):
    """The user's options, which settle what a file leaves ambiguous."""

    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: tuple[tuple[str, str], ...] = ()  # Each is a heading, and the column that it is or `ignore`.


NO_OPTIONS = ReadOptions()


class Row(NamedTuple):
    """One campaign's parsed cells. A column that the file leaves out is in neither collection."""

    place: Place
    values: dict[str, Any]  # By column. An empty cell is None.
    faulty: set[str]  # The columns whose cells could not be parsed.


class Sheet(NamedTuple):
    """A parsed file. `resolve` reports its faults together with those that it finds itself."""

    name: str
    rows: list[Row]
    faults: list[Fault]
    warnings: list[str]
    # These two are as in Table.
    misnamed: set[str]
    doubtful: set[str]


def read_sheet(path: Path, options: ReadOptions = NO_OPTIONS) -> Sheet:
    """Parse a file, or standard input for `-`. Raises only if it cannot be read as rows at all."""
    name = "Standard input" if str(path) == "-" else str(path)
    try:
        data = read_bytes(path)
        read = partial(_yield_sheet, name=name, data=data, options=options)
        is_small = len(data) <= _SMALL_TEXT_BYTES and not data.startswith(_WORKBOOK_SIGNATURES)
        (sheet,) = read() if is_small else confined(read, memory_bytes=_READER_MEMORY_BYTES)
    except FileError as error:
        raise DualpaceError(f"{name} {error}") from None
    except ReaderDied:
        raise DualpaceError(
            f"{name} takes more than {_READER_MEMORY_BYTES >> 20} MiB of memory to read, or is damaged. "
            "Copy the campaigns alone to a new file, and save it as xlsx or CSV."
        ) from None
    return sheet


def sheet_of(rows: Iterable[Mapping[str, object]]) -> Sheet:
    """Parse rows as if they were a JSON file's. Decimals, dates and the like count as their text."""
    name, data = "The list of campaigns", json.dumps(list(map(dict, rows)), default=str).encode()
    try:
        return next(_yield_sheet(name, data, NO_OPTIONS))
    except FileError as error:
        raise DualpaceError(f"{name} {error}") from None


def _yield_sheet(name: str, data: bytes, options: ReadOptions) -> Iterator[Sheet]:
    """Parse a file's bytes. This yields its one result because `confined` runs generators."""
    table, likely_encodings = _read_table(data, options)
    for heading, _ in options.columns:
        if plain(heading) not in table.headings:
            raise FileError(f"has no heading {quote(heading)}, which --column names.")
    parsers = _parsers(table, options)
    faults = [*table.faults, *_mixed_currencies(table)]
    rows = []
    for place, cells in table.rows:
        row = Row(place, {}, set())
        for column, cell in cells.items():
            try:
                row.values[column] = _parse(column, cell, parsers[column], likely_encodings)
            except CellError as error:
                cause = str(cell) if isinstance(cell, Unusable) else f"{quote(cell)} {error}"
                faults.append(Fault(place, column, cause))
                row.faulty.add(column)
        rows.append(row)
    warnings = [describe_ignored(list(table.ignored))] if table.ignored else []
    yield Sheet(name, rows, faults, warnings=warnings, misnamed=table.misnamed, doubtful=table.doubtful)


def _read_table(data: bytes, options: ReadOptions) -> tuple[Table, tuple[str, ...]]:
    """Detect the format from the content, since standard input has no name and extensions can be wrong."""
    renames = {plain(heading): column for heading, column in options.columns}
    if data.startswith(_WORKBOOK_SIGNATURES):
        from pipeline.formats.campaigns.workbook import read_workbook

        return read_workbook(data, options.sheet, renames), ()
    text, likely_encodings = decode(data, options.encoding)
    try:
        return (read_json if is_json(text) else read_delimited)(text, renames), likely_encodings
    except FileError as error:
        if likely_encodings:
            raise FileError(f"{error} It is not UTF-8. {_encoding_advice(likely_encodings)}") from None
        raise


def _encoding_advice(likely_encodings: tuple[str, ...]) -> str:
    return f"Give --encoding NAME (likely: {', '.join(likely_encodings)}), or save the file as UTF-8."


def _parse(column: str, cell: str, parser: Callable[[str], Any], likely_encodings: tuple[str, ...]) -> Any:
    if isinstance(cell, Unusable):
        raise CellError(cell)
    if not cell or cell.lower() in WORDS_FOR_EMPTY.get(column, ()):
        return None
    if cell.lower() in WORDS_FOR_NO_LIMIT.get(column, ()):
        return Limit.NONE
    if not likely_encodings or cell.isascii():
        return parser(cell)
    # Under a wrong code page other cells fail to parse, but an id would pass and never match a bid.
    advice = _encoding_advice(likely_encodings)
    if column in ("id", "parent"):
        raise CellError(f"is a guess, because the file is not UTF-8 and does not name its encoding. {advice}")
    try:
        return parser(cell)
    except CellError as error:
        raise CellError(f"{error} {advice}") from None


def _parsers(table: Table, options: ReadOptions) -> dict[str, Callable[[str], Any]]:
    def texts(*columns: str) -> set[str]:
        found = (cells.get(column) for _, cells in table.rows for column in columns)
        return {cell for cell in found if cell and type(cell) is str}

    money = MoneyReader(texts(*_MONEY), options.decimal, table.favours_point)
    times = TimeReader(texts("start", "end"), options.date_order)
    return {
        "id": parse_id,
        **dict.fromkeys(_MONEY, lambda cell: money.read(cell, is_number=isinstance(cell, Number))),
        "start": times.read,
        "end": times.read,
        "frequency_cap": parse_frequency_cap,
        "timezone": parse_zone,
        "dayparts": parse_dayparts,
        **{column: partial(parse_choice, column) for column in CHOICES},
        "parent": parse_id,
        "goal": partial(_parse_count, money, MAX_GOAL),
        "priority": partial(_parse_count, money, LOWEST_PRIORITY),
        "hold": parse_hold,
    }


def _parse_count(numbers: MoneyReader, most: int, cell: str) -> int:
    count = numbers.read_count(cell, is_number=isinstance(cell, Number))
    if count is None or not 1 <= count <= most:
        raise CellError(f"is not a whole number from 1 to {most:,}.")
    return count


def _mixed_currencies(table: Table) -> list[Fault]:
    faults, first = [], None
    for place, cells in table.rows:
        for column in _MONEY:
            sign = currency_sign(cells.get(column, ""))
            first = first or sign
            if sign and sign != first:
                cause = f"is in {sign}, but earlier amounts are in {first}. Convert them to one currency."
                faults.append(Fault(place, column, f"{quote(cells[column])} {cause}"))
    return faults
