"""Campaign ids. Bids must match them exactly, so nothing here changes case or normalises Unicode."""

import re

from pipeline.engine.bounds import MAX_ID_BYTES
from pipeline.formats.campaigns.faults import CellError
from pipeline.formats.campaigns.table import Date, Number

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_DAMAGED = re.compile("[\ud800-\udfff\ufffd]")
# Ids that a spreadsheet would run as a formula, or rewrite as a number or a date. Leading apostrophes are
# skipped, so that `parse_id` exactly undoes `guard_id`.
_FRAGILE = re.compile(
    r"'*(?:[-=+@\uff1d\uff0b\uff0d\uff20].*|0\d+|\d{12,}|\d+[-.,/:e][-+\d.,/:]*\d|true|false)", re.I | re.S
)


def parse_id(cell: str) -> str:
    if isinstance(cell, Date):
        raise CellError("is stored as a date. Format the column as text and type the id again.")
    if isinstance(cell, Number) and not re.fullmatch(r"-?\d+", cell):
        raise CellError("is stored as a number that may have lost digits. Store the id as text.")
    text = cell[1:] if cell.startswith("'") and _FRAGILE.fullmatch(cell) else str(cell)
    if _CONTROL.search(text):
        raise CellError("has a control character, such as a tab or a line break.")
    if _DAMAGED.search(text):
        raise CellError("has a character that was damaged by a change of encoding. Type it again.")
    if len(text.encode()) > MAX_ID_BYTES:
        raise CellError(f"is longer than the limit of {MAX_ID_BYTES} bytes.")
    return text


def guard_id(campaign_id: str) -> str:
    """Put an apostrophe before an id that a spreadsheet would otherwise run or rewrite."""
    return "'" + campaign_id if _FRAGILE.fullmatch(campaign_id) else campaign_id
