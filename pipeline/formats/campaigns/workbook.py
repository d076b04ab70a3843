"""Workbooks: xlsx, and also xls, xlsb and ods."""

import datetime
import io
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pipeline.formats.campaigns.faults import FileError, Place, quote
from pipeline.formats.campaigns.table import NO_HEADER, Date, Number, Table, find_header, tabulate
from pipeline.formats.campaigns.xlsx_markup import Markup, read_markup

Grid = list[list[str]]


def read_workbook(data: bytes, sheet: str | None) -> Table:
    try:
        grids = _grids(data, sheet)
    except (FileError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust is not an Exception
        raise FileError(
            f"cannot be opened as a workbook ({quote(str(error))}). "
            "If it has a password or is damaged, save it again as plain xlsx or CSV."
        ) from None
    headers = {name: find_header(grid) for name, grid in grids.items()}
    names = [name for name in grids if headers[name][0] > 1] or [name for name in grids if headers[name][0]]
    if not names:
        raise FileError(NO_HEADER)
    if len(names) > 1:
        raise FileError(f"has campaigns on several sheets: {_listed(names)}. Choose one with --sheet NAME.")
    lines = [(Place(row), cells) for row, cells in enumerate(grids[names[0]], 1)]
    index = headers[names[0]][1]
    return tabulate(lines[:index], iter(lines[index:]))


def _listed(names: list[str]) -> str:
    return ", ".join(map(quote, names))


def _grids(data: bytes, wanted: str | None) -> dict[str, Grid]:
    """The wanted sheet, or else all that are visible."""
    markups = read_markup(data)
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        names = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]
        if not names:
            known = _listed([sheet.name for sheet in sheets])
            raise FileError(f"has no sheet called {quote(wanted)}. --sheet can be: {known}.")
    return {name: _grid(workbook, name, markups.get(name, Markup())) for name in names}


def _grid(workbook: CalamineWorkbook, name: str, markup: Markup) -> Grid:
    markup.check_extent(name)
    sheet = workbook.get_sheet_by_name(name)
    grid = [
        [_cell(value, (row, column) in markup.shows_time) for column, value in enumerate(values)]
        for row, values in enumerate(sheet.to_python(skip_empty_area=False))
    ]
    for (row, column), cell in markup.unusable.items():
        grid.extend([] for _ in range(row + 1 - len(grid)))
        grid[row].extend([""] * (column + 1 - len(grid[row])))
        grid[row][column] = cell
    # A cell merged down several campaigns is stored in the first, but meant for them all.
    header = find_header(grid)[1]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if header < top < len(grid) and left < len(grid[top]):
            for cells in grid[top + 1 : bottom + 1]:
                cells[left : left + 1] = [grid[top][left]]
    return grid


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
