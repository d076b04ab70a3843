"""A table of text cells by column, which CSV, workbooks and JSON are all read into."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

from pipeline.formats.campaigns.columns import COLUMNS, FIRST_COLUMNS, MAX_COLUMNS, column_named
from pipeline.formats.campaigns.faults import Fault, FileError, Place, quote
from pipeline.formats.campaigns.headings import Match, Renames, option_for, plain
from pipeline.formats.campaigns.platform_headings import meaning_of

HEADER_SEARCH_ROWS = 100
MAX_CELL_CHARACTERS = 131_072  # The csv module reads no more.
MAX_ROWS = 500_000
TOO_MANY_CAMPAIGNS = f"has more campaigns than the limit of {MAX_ROWS:,} in one file."

# Zero-width and direction marks come along unseen when text is pasted from a web page.
_BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"

Line = tuple[Place, Sequence[str]]


class Number(str):
    """A cell that its file stores as a number. It has no thousands mark or decimal comma."""


class Date(str):
    """A cell that its workbook stores as a date or a time, in ISO 8601."""


class Unusable(str):
    """A cell with no value to read. Its text says why."""


class Likeness(IntEnum):
    """How much a row is like a header."""

    NONE = 0
    SOME_COLUMN = 1
    ID_AND_MORE = 2
    OUR_NAMES = 3  # It has `id` and another of the first columns, by their own names or by --column.


class Header(NamedTuple):
    likeness: Likeness
    columns: int  # How many it names.
    row_index: int

    @property
    def score(self) -> tuple[Likeness, int]:
        return self.likeness, self.columns


@dataclass
class Table:
    rows: list[tuple[Place, dict[str, str]]] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    headings: set[str] = field(default_factory=set)  # as `plain` gives them
    # These three are as in Match.
    ignored: dict[str, None] = field(default_factory=dict)
    misnamed: set[str] = field(default_factory=set)
    doubtful: set[str] = field(default_factory=set)
    # Whether the format itself suggests a decimal point, as commas between cells and JSON do.
    favours_point: bool = False

    def add_row(self, place: Place, cells: dict[str, str]) -> None:
        if len(self.rows) == MAX_ROWS:
            raise FileError(TOO_MANY_CAMPAIGNS)
        for column, cell in cells.items():
            if len(cell) > MAX_CELL_CHARACTERS:
                raise FileError(
                    f"has a cell longer than the limit of {MAX_CELL_CHARACTERS:,} characters "
                    f"at {place}, column {column}."
                )
        self.rows.append((place, cells))

    def match_headings(self, place: Place, headings: Sequence[str], renames: Renames) -> dict[int, str]:
        """The column at each position that has one. In JSON, each set of keys is a header of its own."""
        match = Match(place, headings, renames)
        self.headings.update(map(plain, headings))
        self.faults += match.faults
        self.ignored |= dict.fromkeys(match.ignored)
        self.misnamed |= match.misnamed
        self.doubtful |= match.doubtful
        return match.columns


def check_width(place: Place, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise FileError(f"has more columns than the limit of {MAX_COLUMNS:,} at {place}.")


def trim(cell: str) -> str:
    return cell.strip(_BLANKS) if type(cell) is str else cell


def find_header(rows: Iterable[Sequence[str]], renames: Renames) -> Header:
    """Find the row that is most likely the header. A title may come before it."""
    best = Header(Likeness.NONE, columns=0, row_index=0)
    filled = ((index, cells) for index, cells in enumerate(rows) if any(cells))
    for index, cells in islice(filled, HEADER_SEARCH_ROWS):
        headings = [trim(cell) for cell in cells[:1000] if 0 < len(cell) < 60]
        ours = {renames.get(plain(heading)) or column_named(heading) for heading in headings}
        if "id" in ours and len(first := ours.intersection(FIRST_COLUMNS)) > 1:
            return Header(Likeness.OUR_NAMES, len(first), index)
        named = ours.union(*(meaning_of(heading).columns[:1] for heading in headings)) & set(COLUMNS)
        likeness = Likeness.ID_AND_MORE if "id" in named and len(named) > 1 else Likeness.SOME_COLUMN
        if named and (likeness, len(named)) > best.score:
            best = Header(likeness, len(named), index)
    return best


def no_header(rows: Iterable[Sequence[str]]) -> FileError:
    """Why no row was taken for the header. Its headings may be there, but all unknown."""
    filled = ([cell for cell in map(trim, cells) if cell] for cells in islice(rows, HEADER_SEARCH_ROWS))
    widest = max(filled, key=len, default=[])
    # A campaign's row would have an amount or a date, which is mostly not letters.
    if len(widest) > 1 and all(sum(map(str.isalpha, cell)) >= sum(map(str.isdigit, cell)) for cell in widest):
        listed = ", ".join(map(quote, widest[:20])) + (" and more" if len(widest) > 20 else "")
        return FileError(
            f"has only unknown headings: {listed}. Name each with an option such as "
            f"{option_for(widest[0], 'id')}. A new campaign needs id, budget, start and end."
        )
    return FileError("has no header row. One row must name the columns, such as: id,budget,start,end")


def column_letter(position: int) -> str:
    return (column_letter(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


def tabulate(above: Sequence[Line], lines: Iterator[Line], renames: Renames) -> Table:
    """Make a table from `lines`, whose first is the header. `above` are the lines before it."""
    table = Table()
    header_place, header = next(lines)
    headings = [trim(cell) for cell in header]
    columns = table.match_headings(header_place, headings, renames)
    if "id" not in columns.values() and "id" not in table.misnamed:
        cause = "is missing. If the campaigns' ids are under an unknown heading, give --column HEADING=id."
        table.faults.append(Fault(header_place, "id", cause))
        table.misnamed.add("id")
    for place, cells in above:
        if _is_like_a_campaign(cells, columns):
            table.faults.append(Fault(place, "", "looks like a campaign, but is above the header row."))

    # Unnamed columns before the first heading are margins or row numbers.
    margin = next(position for position, heading in enumerate(headings) if heading)
    for place, untrimmed in lines:
        cells = [trim(cell) for cell in untrimmed]
        if not any(cells[margin:]) or cells == headings or _is_comment(cells, headings):
            continue
        unheaded = [
            position
            for position in range(margin, len(cells))
            if cells[position] and (position >= len(headings) or not headings[position])
        ]
        if unheaded and sum(map(bool, cells[margin:])) == 1:
            continue  # A cell that is alone in its row and under no heading is not a campaign.
        if unheaded:
            cause = (
                f"{quote(cells[unheaded[0]])} is under no heading. "
                "Name the column, or put quotes around a cell that contains the separator."
            )
            table.faults.append(Fault(place, column_letter(unheaded[0]), cause))
        row = {
            column: cells[position] if position < len(cells) else "" for position, column in columns.items()
        }
        if not _is_total(row):
            table.add_row(place, row)
    return table


def _is_comment(cells: Sequence[str], headings: Sequence[str]) -> bool:
    return len(cells) == 1 < len(headings) and cells[0].startswith("#")


def _is_total(row: dict[str, str]) -> bool:
    """Whether a row is a sum. A real campaign called Total would have a flight, or be a house campaign."""
    labelled = row.get("id", "").lower().rstrip(":") in ("total", "totals", "grand total", "sum")
    return labelled and row.get("start") == row.get("end") == "" and not row.get("house")


def _is_like_a_campaign(cells: Sequence[str], columns: dict[int, str]) -> bool:
    """Whether a row above the header is a campaign, as happens when a sheet is sorted with its header."""
    found = {column: cells[position] for position, column in columns.items() if position < len(cells)}
    return all(re.search(r"\d", found.get(column, "")) for column in ("budget", "start", "end"))
