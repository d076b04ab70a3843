"""Rewrites an xlsx file's sheets with their filled cells side by side, and notes where each came from.

Calamine turns cells into values, but it allocates the whole rectangle around them, so one stray cell in a
far corner would cost gigabytes. It also reads `#REF!` as an empty cell, which would silently drop a cap,
and midnight as a bare date, which would add a day to a flight. So those cells are noted here too.
"""

import io
import re
import shutil
import zipfile
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from html import escape
from typing import IO, Any
from xml.etree import ElementTree

from pipeline.formats.campaigns.columns import MAX_COLUMNS
from pipeline.formats.campaigns.decoding import MAX_FILE_BYTES
from pipeline.formats.campaigns.faults import FileError, Place, quote
from pipeline.formats.campaigns.table import Unusable, check_width

Cell = tuple[int, int]  # The row and the column, from 0.
Merge = tuple[Cell, Cell]  # The first cell and the last.

_MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
_MAX_TAGS = 20_000_000  # An empty cell takes one XML tag, and a filled one about four.
_PACKED_WIDTH = 256
_BUILT_IN_TIME_FORMATS = {"18", "19", "20", "21", "22"}
_REFERENCE = re.compile(r"([A-Za-z]{1,7})(\d+)")
# The attributes that bear on a cell's value: its type, its style and whether its spaces count.
_ATTRIBUTES = {"t": "t", "s": "s", "{http://www.w3.org/XML/1998/namespace}space": "xml:space"}


@dataclass
class Layout:
    """What the packed copy of a sheet leaves out."""

    # Where each packed cell came from, as row * MAX_COLUMNS + column.
    origins: "array[int]" = field(default_factory=lambda: array("q"))
    unusable: dict[Cell, Unusable] = field(default_factory=dict)
    shows_time: set[Cell] = field(default_factory=set)
    merges: list[Merge] = field(default_factory=list)

    def place(self, packed_rows: list[list[Any]]) -> Iterator[tuple[Cell, Any]]:
        """Each value of the packed sheet, with the cell that it came from."""
        for number, values in enumerate(packed_rows):
            origins = self.origins[number * _PACKED_WIDTH : (number + 1) * _PACKED_WIDTH]
            for origin, value in zip(origins, values, strict=False):
                yield divmod(origin, MAX_COLUMNS), value


def pack_sheets(data: bytes, names: list[str]) -> tuple[bytes, dict[str, Layout]] | None:
    """Return a workbook with the named sheets packed, and their layouts. Returns None if it is not xlsx."""
    if not data.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise FileError(f"unpacks to more than the limit of {_MAX_UNPACKED_BYTES >> 20} MiB.")
        members = set(archive.namelist())
        if "xl/workbook.xml" not in members:
            return None
        styles = _time_styles(archive.read("xl/styles.xml")) if "xl/styles.xml" in members else set()
        sheets = _sheet_members(archive)
        wanted = {sheets[name]: name for name in names if sheets.get(name) in members}
        _check_tags(archive, wanted)
        packed, layouts = io.BytesIO(), {}
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
            for member, name in wanted.items():
                layouts[name] = Layout()
                with (
                    archive.open(member) as source,
                    io.TextIOWrapper(copy.open(member, "w"), "utf-8") as sink,
                ):
                    sink.writelines(_pack(source, layout=layouts[name], time_styles=styles))
            for member in members - set(sheets.values()):
                with archive.open(member) as source, copy.open(member, "w") as target:
                    shutil.copyfileobj(source, target)
        return packed.getvalue(), layouts


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where in the archive each sheet is, by its name."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    members = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet"):
        target = next((targets.get(v, "") for key, v in sheet.items() if key.endswith("}id")), "")
        members[sheet.get("name", "")] = "xl/" + target.removeprefix("/").removeprefix("xl/")
    return members


def _check_tags(archive: zipfile.ZipFile, names_by_member: dict[str, str]) -> None:
    """Refuse sheets with too many XML tags. Counting them is far quicker than parsing them."""
    tags = 0
    for member, name in names_by_member.items():
        with archive.open(member) as file:
            while chunk := file.read(1 << 20):
                tags += chunk.count(b"<")
                if tags > _MAX_TAGS:
                    raise FileError(
                        f"has too many cells, counting empty ones: the sheet {quote(name)} passes the limit "
                        f"of {_MAX_TAGS:,} XML tags. Delete its unused rows and columns."
                    )


def _time_styles(xml: bytes) -> set[str]:
    """The numbers of the styles that show an hour."""
    root = ElementTree.fromstring(xml)
    formats = _BUILT_IN_TIME_FORMATS | {
        number_format.get("numFmtId", "")
        for number_format in root.iterfind("{*}numFmts/{*}numFmt")
        if "h" in re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format.get("formatCode", "")).lower()
    }
    styles = root.iterfind("{*}cellXfs/{*}xf")
    return {str(number) for number, style in enumerate(styles) if style.get("numFmtId") in formats}


def _pack(sheet: IO[bytes], *, layout: Layout, time_styles: set[str]) -> Iterator[str]:
    """The XML of the packed sheet. The layout is filled in as it goes."""
    yield "<worksheet><sheetData><row>"
    for (row, column), cell in _filled_cells(sheet, layout.merges):
        namespace = cell.tag.removesuffix("c")
        value = cell.findtext(namespace + "v")
        if cell.get("t") == "e":
            layout.unusable[row, column] = Unusable(f"holds the spreadsheet error {quote(value or '')}.")
        elif not value and cell.get("t") != "str" and cell.find(namespace + "f") is not None:
            layout.unusable[row, column] = Unusable(
                "holds a formula with no result. Open the file in a spreadsheet and save it again."
            )
        else:
            if cell.get("s") in time_styles:
                layout.shows_time.add((row, column))
            layout.origins.append(row * MAX_COLUMNS + column)
            yield _to_xml(cell)
            if len(layout.origins) % _PACKED_WIDTH == 0:
                yield "</row><row>"
    yield "</row></sheetData></worksheet>"


def _filled_cells(sheet: IO[bytes], merges: list[Merge]) -> Iterator[tuple[Cell, ElementTree.Element]]:
    """Yield the filled cells, and add to `merges`. A row or cell with no stated place follows the last."""
    row, column = -1, -1
    for event, element in ElementTree.iterparse(sheet, ("start", "end")):
        name = _local_name(element.tag)
        if event == "start":
            if name == "row":
                row, column = int(element.get("r", row + 2)) - 1, -1
        elif name == "c":
            row, column = _cell_at(element.get("r", "")) or (row, column + 1)
            if column >= MAX_COLUMNS:
                check_width(Place(row + 1), column + 1)
            if len(element):
                yield (row, column), element
        elif name == "row":
            element.clear()
        elif name == "mergeCell":
            first, _, last = element.get("ref", "").partition(":")
            if (start := _cell_at(first)) and (end := _cell_at(last)):
                merges.append((start, end))


def _to_xml(element: ElementTree.Element) -> str:
    """A cell's XML without its place or namespace. ElementTree.tostring would take several times as long."""
    name = _local_name(element.tag)
    xml = "<" + name
    for key, value in element.items():
        if key in _ATTRIBUTES:
            xml += f' {_ATTRIBUTES[key]}="{escape(value)}"'
    content = "".join(map(_to_xml, element)) if len(element) else escape(element.text or "", quote=False)
    return f"{xml}>{content}</{name}>"


@lru_cache(maxsize=64)
def _local_name(tag: str) -> str:
    return tag.rpartition("}")[2]


def _cell_at(reference: str) -> Cell | None:
    match = _REFERENCE.fullmatch(reference)
    return (int(match[2]) - 1, _position(match[1])) if match else None


@lru_cache(maxsize=MAX_COLUMNS)
def _position(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number - 1
