"""Lengths of time, such as `30m` or `7 days`, for holds and for the periods of frequency caps."""

import re
from fractions import Fraction

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MAX_HOLD_MS, MINUTE_MS, WEEK_MS
from pipeline.formats.campaigns.faults import CellError

_SPELLINGS = {
    1: "ms",
    1000: "s sec secs second seconds",
    MINUTE_MS: "m min mins minute minutes",
    HOUR_MS: "h hr hrs hour hours",
    DAY_MS: "d day days",
    WEEK_MS: "w wk wks week weeks",
}
_UNITS_MS = {word: unit_ms for unit_ms, words in _SPELLINGS.items() for word in words.split()}
_DURATION = re.compile(r"(\d{1,20}(?:\.\d{1,9})?)? ?([a-z]+)", re.A)


def read_duration_ms(text: str, *, longest_ms: int) -> int | None:
    """Returns None if the text is not a length of time. A unit with no number, such as `day`, means one."""
    match = _DURATION.fullmatch(" ".join(text.lower().split()))
    if not match or match[2] not in _UNITS_MS:
        return None
    duration_ms = Fraction(match[1] or 1) * _UNITS_MS[match[2]]
    if not 1 <= duration_ms <= longest_ms:
        raise CellError(f"must have a period from 1 ms to the limit of {longest_ms // DAY_MS} days.")
    if duration_ms.denominator != 1:
        raise CellError("has a period that is finer than a millisecond.")
    return int(duration_ms)


def parse_hold(text: str) -> int:
    hold_ms = read_duration_ms(text, longest_ms=MAX_HOLD_MS)
    if hold_ms is None or not text[0].isdigit():
        raise CellError("is not a length of time, such as 30m, 6h or 7d.")
    return hold_ms


def format_duration(duration_ms: int) -> str:
    if duration_ms == DAY_MS:  # `1d` would suggest a calendar day.
        return "24h"
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if duration_ms % _UNITS_MS[unit] == 0)
    return f"{duration_ms // _UNITS_MS[unit]}{unit}"
