"""What an xlsx file says about its cells and calamine leaves out.

Calamine gives `#REF!` as an empty cell, which would drop a cap in silence, and midnight as a bare date,
which would add a day to a flight.
"""

import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import IO
from xml.etree import ElementTree

from pipeline.formats.campaigns.decoding import MAX_FILE_BYTES
from pipeline.formats.campaigns.faults import FileError, quote
from pipeline.formats.campaigns.table import Unusable

_MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
_MAX_CELLS = 20_000_000
_BUILT_IN_TIME_FORMATS = {"18", "19", "20", "21", "22"}
_REFERENCE = re.compile(r"([A-Za-z]+)(\d+)")


@dataclass
class Markup:
    """One sheet. Cells are (row, column), from 0."""

    unusable: dict[tuple[int, int], Unusable] = field(default_factory=dict)
    shows_time: set[tuple[int, int]] = field(default_factory=set)
    height: int = 0
    width: int = 0

    def check_extent(self, name: str) -> None:
        """Calamine allocates the whole rectangle, and ends the process if it cannot."""
        if self.height * self.width > _MAX_CELLS:
            raise FileError(
                f"has a sheet, {quote(name)}, of {self.height:,} rows by {self.width:,} columns, over the "
                f"limit of {_MAX_CELLS:,} cells. Delete its stray cells, or choose another with --sheet."
            )


def read_markup(data: bytes) -> dict[str, Markup]:
    """By sheet name. Empty for other kinds of workbook."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise FileError(f"unpacks to more than the limit of {_MAX_UNPACKED_BYTES >> 20} MiB.")
        members = set(archive.namelist())
        if "xl/workbook.xml" not in members:
            return {}
        styles = _time_styles(archive.read("xl/styles.xml")) if "xl/styles.xml" in members else set()
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        markups = {}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet"):
            target = next((targets.get(v, "") for key, v in sheet.items() if key.endswith("}id")), "")
            member = "xl/" + target.removeprefix("/").removeprefix("xl/")
            if member in members:
                with archive.open(member) as file:
                    markups[sheet.get("name", "")] = _scan(file, styles)
        return markups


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


def _scan(file: IO[bytes], time_styles: set[str]) -> Markup:
    markup, row = Markup(), -1
    for _, element in ElementTree.iterparse(file):
        if not element.tag.endswith("}row"):
            continue
        namespace = element.tag.removesuffix("row")
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            reference = _REFERENCE.fullmatch(cell.get("r", ""))
            row, column = (int(reference[2]) - 1, _position(reference[1])) if reference else (row, column + 1)
            if len(cell) == 0:
                continue
            markup.height, markup.width = max(markup.height, row + 1), max(markup.width, column + 1)
            value = cell.findtext(namespace + "v")
            if cell.get("t") == "e":
                markup.unusable[row, column] = Unusable(f"holds the spreadsheet error {quote(value or '')}.")
            elif not value and cell.get("t") != "str" and cell.find(namespace + "f") is not None:
                markup.unusable[row, column] = Unusable(
                    "holds a formula with no result. Open the file in a spreadsheet and save it again."
                )
            elif cell.get("s") in time_styles:
                markup.shows_time.add((row, column))
        element.clear()
    return markup


def _position(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number - 1
