"""Workbooks: xlsx, and also xls, xlsb and ods."""

import datetime
import io
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pipeline.formats.campaigns.faults import FileError, Place, quote
from pipeline.formats.campaigns.headings import Renames
from pipeline.formats.campaigns.table import (
    Date,
    Likeness,
    Number,
    Table,
    find_header,
    no_header,
    tabulate,
    trim,
)
from pipeline.formats.campaigns.xlsx_packing import Cell, Layout, Merge, pack_sheets

# The rows that hold anything, in order, by their number from 0. Each ends at its last filled cell.
Grid = dict[int, list[str]]


def read_workbook(data: bytes, sheet: str | None, renames: Renames) -> Table:
    try:
        grids = _grids(data, sheet, renames)
    except (FileError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust is not an Exception
        raise FileError(
            f"cannot be opened as a workbook ({quote(str(error))}). "
            "If it has a password or is damaged, save it again as plain xlsx or CSV."
        ) from None
    headers = {name: find_header(grid.values(), renames) for name, grid in grids.items()}
    best = max((header.likeness for header in headers.values()), default=Likeness.NONE)
    if best == Likeness.NONE:
        raise no_header(cells for grid in grids.values() for cells in grid.values())
    names = [name for name in grids if headers[name].likeness == best]
    if len(names) > 1:
        raise FileError(f"has campaigns on several sheets: {_listed(names)}. Choose one with --sheet NAME.")
    lines = [(Place(row + 1), cells) for row, cells in grids[names[0]].items()]
    index = headers[names[0]].row_index
    # Short rows are widened, or a lone id that starts with # would be taken for a comment.
    width = len(lines[index][1])
    widened = ((place, cells + [""] * (width - len(cells))) for place, cells in lines[index:])
    return tabulate(lines[:index], widened, renames)


def _listed(names: list[str]) -> str:
    return ", ".join(map(quote, names))


def _grids(data: bytes, wanted: str | None, renames: Renames) -> dict[str, Grid]:
    """Read the sheet called `wanted`, or every visible sheet if that is None."""
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        names = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]
        if not names:
            known = _listed([sheet.name for sheet in sheets])
            raise FileError(f"has no sheet called {quote(wanted)}. --sheet can be: {known}.")
    layouts: dict[str, Layout] = {}
    if packed := pack_sheets(data, names):
        data, layouts = packed
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {name: _grid(workbook, name, layouts.get(name), renames) for name in names}


def _grid(workbook: CalamineWorkbook, name: str, layout: Layout | None, renames: Renames) -> Grid:
    """Read one sheet. With no layout it was not packed, so its values are already in their places."""
    sheet = workbook.get_sheet_by_name(name)
    values = sheet.to_python(skip_empty_area=False)
    rows: Grid = defaultdict(list)
    for (row, column), cell in _unpack(values, layout) if layout else _in_place(values):
        if trim(cell):
            _put(rows[row], column, cell)
    grid = dict(sorted(rows.items()))
    _fill_merged(grid, layout.merges if layout else sheet.merged_cell_ranges or (), renames)
    return grid


def _in_place(values: list[list[Any]]) -> Iterator[tuple[Cell, str]]:
    for row, row_values in enumerate(values):
        for column, value in enumerate(row_values):
            if value != "":
                yield (row, column), _cell(value, shows_time=False)


def _unpack(values: list[list[Any]], layout: Layout) -> Iterator[tuple[Cell, str]]:
    for cell, value in layout.place(values):
        yield cell, _cell(value, shows_time=cell in layout.shows_time)
    yield from layout.unusable.items()


def _put(cells: list[str], column: int, cell: str) -> None:
    cells += [""] * (column + 1 - len(cells))
    cells[column] = cell


def _fill_merged(grid: Grid, merges: Iterable[Merge], renames: Renames) -> None:
    """Copy each merged cell to all the rows that it covers. The file stores it only in the first."""
    rows = list(grid)
    header = rows[find_header(grid.values(), renames).row_index] if rows else 0
    filled_to: dict[int, int] = {}  # Merges cannot overlap, so no cell of a column is filled twice.
    for (top, left), (bottom, _) in sorted(merges):
        if top > filled_to.get(left, header):
            filled_to[left] = bottom
            first_cells = grid.get(top, [])
            cell = first_cells[left] if left < len(first_cells) else ""
            for row in rows[bisect_right(rows, top) : bisect_right(rows, bottom)]:
                _put(grid[row], left, cell)


def _cell(value: Any, shows_time: bool) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        # A spreadsheet keeps 15 digits. Any more are the noise of binary arithmetic.
        return Number(f"{value:.15g}")
    if isinstance(value, datetime.datetime | datetime.time):
        return Date(value.isoformat())
    if isinstance(value, datetime.date):
        return Date(value.isoformat() + ("T00:00" if shows_time else ""))
    return str(value)
