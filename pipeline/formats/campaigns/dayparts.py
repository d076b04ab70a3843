"""Dayparts, such as `mon-fri 09:00-17:00; sat`, to and from minutes of the local week."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby

from pipeline.formats.campaigns.faults import CellError, quote

DAY = 24 * 60
WEEK = 7 * DAY

Span = tuple[int, int]

_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAYS = {(name + "s")[:n]: day for day, name in enumerate(_NAMES) for n in range(2, 11)} | {"weds": 2}
_DAY_SETS = {
    "daily": range(7),
    "everyday": range(7),
    "weekday": range(5),
    "weekdays": range(5),
    "weekend": range(5, 7),
    "weekends": range(5, 7),
}
_TIME = r"(\d\d?)(?:[:.](\d\d)(?::00)?)? ?(?:([ap])m\b)?"
_TOKEN = re.compile(rf"(?:{_TIME} ?- ?{_TIME}|([a-z]+)\.?(?: ?- ?([a-z]+)\.?)?:?)(?:[ ,&]|\band\b)*", re.A)
_EXAMPLE = "Write days, hours or both, as in mon-fri 09:00-17:00; sat,sun."


@lru_cache(maxsize=4096)
def parse_dayparts(text: str) -> tuple[Span, ...]:
    spans = []
    for part in re.split(r"[;\n]", text.lower()):
        part = re.sub(r"[\u2010-\u2014\u2212]|\bto\b", "-", " ".join(part.split()))
        for days, hours in _groups(part.replace("every day", "daily")):
            for day in days or range(7):
                for opens, closes in hours or [(0, DAY)]:
                    spans.append((day * DAY + opens, min(day * DAY + closes, WEEK)))
                    if day * DAY + closes > WEEK:
                        spans.append((0, closes - DAY))
    if not spans:
        raise CellError(f"names no days or hours. {_EXAMPLE}")
    merged: list[Span] = []
    for opens, closes in sorted(spans):
        if merged and opens <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], closes))
        else:
            merged.append((opens, closes))
    return tuple(merged)


def _groups(part: str) -> Iterator[tuple[set[int], list[Span]]]:
    """Yield each set of days with its hours. The hours may come first only if the part has one set."""
    days: set[int] = set()
    hours: list[Span] = []
    position, hours_first = 0, part[:1].isdigit()
    while position < len(part):
        token = _TOKEN.match(part, position)
        if not token or (token[1] and hours_first and days):
            raise CellError(f"cannot be read from {quote(part[position:])}. {_EXAMPLE}")
        position = token.end()
        if token[1]:
            hours.append(_hours(token))
            continue
        if hours and not hours_first:
            yield days, hours
            days, hours = set(), []
        days |= _days(token[7], token[8])
    if days or hours:
        yield days, hours


def _days(first: str, last: str | None) -> set[int]:
    if first in _DAY_SETS and not last:
        return set(_DAY_SETS[first])
    for name in (first, last or first):
        if name not in _DAYS:
            raise CellError(f"has {quote(name)}, which is not a day of the week. {_EXAMPLE}")
    count = (_DAYS[last or first] - _DAYS[first]) % 7 + 1
    return {(_DAYS[first] + step) % 7 for step in range(count)}


def _hours(token: re.Match[str]) -> Span:
    """A range of hours, in minutes from midnight. A range that crosses midnight ends after DAY."""
    opens, closes = _minute(*token.group(1, 2, 3)), _minute(*token.group(4, 5, 6))
    # `9-5` and `9:00-5:00` are more likely office hours than 20 hours overnight.
    unclear_end = closes < opens <= 12 * 60 and len(token[4]) == 1 and not token[6]
    unclear_half = bool(token[3]) != bool(token[6])
    if unclear_end or unclear_half:
        raise CellError("has hours that could be morning or evening. Use the 24-hour clock: 09:00-17:00.")
    if opens == closes:
        raise CellError("has hours that end when they start. A whole day is 00:00-24:00.")
    opens %= DAY
    return opens, closes if closes > opens else closes + DAY


def _minute(hour_digits: str, minute_digits: str | None, half: str | None) -> int:
    hour, minute = int(hour_digits), int(minute_digits or 0)
    if minute > 59 or hour * 60 + minute > DAY or (half and hour > 12):
        raise CellError("has a time of day that does not exist.")
    return (hour % 12 + (12 if half == "p" else 0) if half else hour) * 60 + minute


@lru_cache(maxsize=4096)
def format_dayparts(dayparts: tuple[Span, ...]) -> str:
    spans = list(dayparts)
    if len(spans) > 1 and spans[0][0] == 0 and spans[-1][1] == WEEK:
        spans = [*spans[1:-1], (spans[-1][0], WEEK + spans[0][1])]
    days_by_hours = defaultdict(list)
    for opens, closes in spans:
        while opens < closes:
            day, minute = divmod(opens, DAY)
            length = closes - opens if closes - opens < DAY else DAY - minute
            days_by_hours[minute, minute + length].append(day % 7)
            opens += length
    parts = []
    for (opens, closes), days in sorted(days_by_hours.items(), key=lambda item: (min(item[1]), item[0])):
        hours = f"{_clock(opens)}-{_clock(closes if closes <= DAY else closes - DAY)}"
        if closes - opens == DAY:
            parts.append(_format_days(days))
        else:
            parts.append(hours if len(days) == 7 else f"{_format_days(days)} {hours}")
    return "; ".join(parts)


def _clock(minute: int) -> str:
    return f"{minute // 60:02d}:{minute % 60:02d}"


def _format_days(days: list[int]) -> str:
    runs = []
    for _, run in groupby(enumerate(sorted(days)), key=lambda pair: pair[1] - pair[0]):
        names = [_NAMES[day][:3] for _, day in run]
        runs.append(f"{names[0]}-{names[-1]}" if len(names) > 2 else ",".join(names))
    return ",".join(runs)
