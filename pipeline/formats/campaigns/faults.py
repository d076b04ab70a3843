"""What is wrong with a file, and where."""

from collections.abc import Iterable
from typing import NamedTuple

from pipeline.errors import DualpaceError


class FileError(Exception):
    """The file as a whole cannot be read. The message continues a sentence that starts with its name."""


class CellError(Exception):
    """A cell cannot be read. The message continues a sentence that starts with the cell's text."""


class Place(NamedTuple):
    """A row as a spreadsheet numbers it. `aside` helps to find it in an editor, where that differs."""

    row: int
    aside: str = ""

    def __str__(self) -> str:
        return f"row {self.row} ({self.aside})" if self.aside else f"row {self.row}"


class Fault(NamedTuple):
    place: Place
    column: str
    cause: str

    def __str__(self) -> str:
        column = f", column {self.column}" if self.column else ""
        return f"{self.place}{column}: {self.cause}"


def quote(text: str) -> str:
    """Quote a user's text for a message: shortened, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def refusal(name: str, faults: Iterable[Fault]) -> DualpaceError:
    lines = [f"  {fault}" for fault in sorted(faults, key=lambda fault: fault.place.row)]
    count = "1 fault" if len(lines) == 1 else f"{len(lines):,} faults"
    return DualpaceError("\n".join([f"{name} has {count}, so none of it was used:", *lines]))
