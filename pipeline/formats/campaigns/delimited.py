"""Reads CSV, TSV and similar text. The separator is the one that gives the best header row."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, islice

from pipeline.formats.campaigns.faults import FileError, Place
from pipeline.formats.campaigns.headings import Renames
from pipeline.formats.campaigns.table import (
    HEADER_SEARCH_ROWS,
    Likeness,
    Line,
    Table,
    check_width,
    find_header,
    no_header,
    tabulate,
)

_SEPARATORS = ",;\t|"
# Both leave room for a spreadsheet that was saved with all of its 1,048,576 rows, most of them empty.
_MAX_LINES = 2_500_000
_MAX_CELLS = 30_000_000
_LINE = re.compile(r".*\n|.+")
# Some programs write ="007" to make a spreadsheet keep leading zeros.
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def read_delimited(text: str, renames: Renames) -> Table:
    lines = _split_lines(text)
    heads = {separator: _head(lines, separator) for separator in _SEPARATORS}
    headers = {
        separator: find_header((cells for _, cells in head), renames) for separator, head in heads.items()
    }
    separator = max(headers, key=lambda separator: headers[separator].score)
    likeness, _, index = headers[separator]
    if likeness == Likeness.NONE:
        head = max(heads.values(), key=lambda head: sum(len(cells) for _, cells in head[:5]))
        raise no_header(cells for _, cells in head)
    head = heads[separator]
    above = [(Place(row), cells) for row, (_, cells) in enumerate(head[:index], 1)]
    table = tabulate(above, _rows(lines, separator, first_line=head[index][0], first_row=index + 1), renames)
    table.favours_point = separator == ","
    return table


def _split_lines(text: str) -> list[str]:
    """Split the text into lines. Lines and cells are limited, since even empty ones take time to read."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (count := text.count("\n")) > _MAX_LINES:
        raise FileError(f"has {count:,} lines, over the limit of {_MAX_LINES:,}. Remove the blank ones.")
    lines = _LINE.findall(text)
    for separator in _SEPARATORS:
        if text.count(separator) > _MAX_CELLS:
            totals = accumulate(line.count(separator) for line in lines)
            number = next(number for number, total in enumerate(totals, 1) if total > _MAX_CELLS)
            raise FileError(
                f"passes the limit of {_MAX_CELLS:,} cells at line {number}. Remove the empty ones."
            )
    return lines


def _head(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """The first rows, each with its line number. They are read leniently, as a title may hold anything."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    head, line = [], 1
    with suppress(csv.Error):
        for cells in islice(reader, 10 * HEADER_SEARCH_ROWS):
            head.append((line, cells))
            line = reader.line_num + 1
    return head


def _rows(lines: list[str], separator: str, first_line: int, first_row: int) -> Iterator[Line]:
    """Read the rows from the header on. This is strict, or an open quote would swallow later campaigns."""
    body = lines[first_line - 1 :]
    if not _parses(body, separator):
        padded_quote = re.compile(f'" +(?={re.escape(separator)}|$)')
        body = [padded_quote.sub('"', line) for line in body]
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    row, line = first_row, first_line
    try:
        for cells in reader:
            if any(cells):
                place = Place(row, "" if row == line else f"line {line}")
                check_width(place, len(cells))
                yield place, [_unwrap(cell) for cell in cells]
            row, line = row + 1, first_line + reader.line_num
    except csv.Error as error:
        raise FileError(
            f"cannot be read from row {row} (line {line}): a quote is out of place or never closed ({error})."
        ) from None


def _parses(lines: list[str], separator: str) -> bool:
    try:
        for _ in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
            pass
    except csv.Error:
        return False
    return True


def _unwrap(cell: str) -> str:
    match = cell.startswith('="') and _TEXT_FORMULA.fullmatch(cell)
    return match[1] if match else cell
