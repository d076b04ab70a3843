"""Dates and times in their usual spellings. The host's locale plays no part."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MINUTE_MS
from pipeline.formats.campaigns.faults import CellError
from pipeline.formats.campaigns.zones import EPOCH, MILLISECOND, local_to_utc_ms

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, len(name))}

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?P<date>.+?)(?:t|,? (?:at )?)(?P<hour>\d\d?)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?|(?= ?[ap]\.?m)|(?<=t\d\d))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z+-].*)?",
    re.A,
)
_COMPACT = re.compile(r"^(\d{8})t(\d\d)(\d\d)(\d\d)?", re.A)
_OFFSET = re.compile(r"(?:z|utc|gmt)? ?(?:([+-])(\d\d?)(?::?([0-5]\d))?)?(?: utc)?", re.A)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?|(\d\d)(\d\d))", re.A)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|[2-9]\d)", re.A)
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]+)"
_NAMED = [
    re.compile(pattern, re.A)
    for pattern in (
        rf"{_DAY}[-/. ]*(?:of )?{_MONTH}[-/., ]*(?P<year>\d{{4}}|[2-9]\d)",
        rf"{_MONTH}[-/. ]*{_DAY}[-/., ]+(?P<year>\d{{4}}|[2-9]\d)",
        rf"(?P<year>\d{{4}})[-/. ]{_MONTH}[-/. ]{_DAY}",
    )
]
_NOT_A_TIME = "is not a date or a time, such as 2026-03-02 or 2026-03-02T09:00:00+01:00."


class Moment(NamedTuple):
    """A time as written. It becomes an instant once its campaign's zone is known."""

    clock_ms: int  # what the clock reads, counted from 1970-01-01 00:00
    offset_ms: int | None = None
    whole_day: bool = False

    def instant_ms(self, zone: str, *, is_end: bool) -> int:
        if self.offset_ms is not None:
            return self.clock_ms - self.offset_ms
        return local_to_utc_ms(zone, self.clock_ms + (DAY_MS if self.whole_day and is_end else 0))


class TimeReader:
    """Reads a file's times. For `03/04/2026`, --date-order decides, or else the file's unambiguous dates."""

    def __init__(self, texts: Iterable[str], option: str | None) -> None:
        self._option = option
        self._seen: set[str] = set()
        for text in texts:
            try:
                readings = _readings(text)
            except CellError:
                continue
            if len(readings) == 1:
                self._seen |= readings.keys() - {"any"}

    def read(self, text: str) -> Moment:
        readings = _readings(text)
        if "any" in readings:
            return readings["any"]
        if self._option in readings:
            return readings[self._option]
        if self._option:
            raise CellError(f"is not a date with --date-order {self._option}.")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        # Where dates are written with dots, the day comes first.
        orders = self._seen or ({"dmy"} if re.match(r"\D*\d+\.", text) else set())
        if len(orders) == 1:
            return readings[next(iter(orders))]
        dmy, mdy = ((EPOCH + readings[order].clock_ms * MILLISECOND).date() for order in ("dmy", "mdy"))
        raise CellError(
            f"is ambiguous: it is {dmy} with --date-order dmy, and {mdy} with --date-order mdy. Give one."
        )


@lru_cache(maxsize=1 << 16)
def _readings(text: str) -> dict[str, Moment]:
    """Each valid reading of the text, by date order. The key is "any" if the order plays no part."""
    if len(text) > 80:
        raise CellError(_NOT_A_TIME)
    text = " ".join(unicodedata.normalize("NFKC", text).lower().split())
    text = _WEEKDAY.sub("", re.sub("[\u2010-\u2014\u2212]", "-", text))
    if re.fullmatch(r"\d{13}|\d{10}", text, re.A):
        return {"any": Moment(int(text) * (1000 if len(text) == 10 else 1), 0)}
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise CellError("looks like a spreadsheet's day number. Format the cell as a date, and save again.")
    clock = _CLOCK.fullmatch(_COMPACT.sub(lambda m: f"{m[1]}t{m[2]}:{m[3]}:{m[4] or '00'}", text))
    time_ms = _time_of_day_ms(clock) if clock else 0
    offset_ms = _offset_ms(clock["zone"]) if clock and clock["zone"] else None
    readings = {}
    for order, (year, month, day) in _dates(clock["date"] if clock else text).items():
        if not 1900 <= year <= 2300:
            raise CellError(f"is in the year {year}, outside the limits of 1973 to 2200.")
        try:
            days = (date(year, month, day) - EPOCH.date()).days
        except ValueError:
            continue
        readings[order] = Moment(days * DAY_MS + time_ms, offset_ms, whole_day=not clock)
    if not readings:
        raise CellError("is not a day in the calendar.")
    return readings


def _dates(text: str) -> dict[str, tuple[int, int, int]]:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
        return {"any": (year, month, day)}
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), _year(match[4])
        return {"dmy": (year, second, first), "mdy": (year, first, second)}
    for pattern in _NAMED:
        if (match := pattern.fullmatch(text)) and match["month"] in _MONTHS:
            return {"any": (_year(match["year"]), _MONTHS[match["month"]], int(match["day"]))}
    raise CellError(_NOT_A_TIME)


def _year(digits: str) -> int:
    return int(digits) + (2000 if len(digits) == 2 else 0)


def _time_of_day_ms(clock: re.Match[str]) -> int:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    # Impressions have whole milliseconds, so rounding up keeps start <= time < end exact.
    millisecond = -(-int((clock["fraction"] or "").ljust(9, "0")) // 1_000_000)
    if clock["half"] and hour <= 12:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    time_ms = hour * HOUR_MS + minute * MINUTE_MS + second * 1000 + millisecond
    if minute > 59 or second > 59 or time_ms > DAY_MS or (clock["half"] == "a" and hour > 12):
        raise CellError("has a time of day that does not exist.")
    return time_ms


def _offset_ms(text: str) -> int:
    match = _OFFSET.fullmatch(text)
    if not match or int(match[2] or 0) > 15:
        raise CellError("must end in Z or an offset such as +01:00, or leave that to the timezone column.")
    return (int(match[2] or 0) * HOUR_MS + int(match[3] or 0) * MINUTE_MS) * (-1 if match[1] == "-" else 1)


def format_time(time_ms: int, utc_offsets: Iterable[tuple[int, int]] = ()) -> str:
    """Write local time in ISO 8601. Its offset tells apart the times that repeat when clocks go back."""
    offset_ms = 0
    for from_ms, later_offset_ms in utc_offsets:
        if from_ms > time_ms:
            break
        offset_ms = later_offset_ms
    local: datetime = EPOCH + (time_ms + offset_ms) * MILLISECOND
    local = local.replace(tzinfo=timezone(timedelta(milliseconds=offset_ms)))
    return local.isoformat(timespec="milliseconds" if time_ms % 1000 else "seconds")
