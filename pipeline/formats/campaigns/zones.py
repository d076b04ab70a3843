"""Time zones, from the tzdata package alone, so that every host reads a file alike."""

from datetime import datetime, timedelta
from difflib import get_close_matches
from functools import cache, lru_cache
from importlib.resources import files
from zoneinfo import ZoneInfo

from pipeline.engine.bounds import DAY_MS
from pipeline.formats.campaigns.faults import CellError

EPOCH = datetime(1970, 1, 1)
MILLISECOND = timedelta(milliseconds=1)

_MARGIN_MS = 7 * DAY_MS
# No zone has kept an offset for less than about a week, so samples this far apart miss no change.
_STEP_MS = 4 * DAY_MS
# A flight with no end gets offsets for so many years. If it started long ago, they count from a fixed year
# and not from today, so that a file always gives the same campaigns.
_OPEN_ENDED_YEARS, _RECENT_YEAR = 30, 2026

Offsets = tuple[tuple[int, int], ...]


@cache
def _names() -> dict[str, str]:
    names = files("tzdata").joinpath("zones").read_text(encoding="utf-8").split()
    return {name.lower(): name for name in names} | {"z": "UTC"}


def zone_named(text: str) -> str | None:
    return _names().get(text.lower())


@lru_cache(maxsize=4096)
def parse_zone(text: str) -> str:
    """The zone's IANA name, as the database spells it."""
    key = "_".join(text.lower().split()).replace("_/_", "/")
    if key in _names():
        return _names()[key]
    cities = [name for name in _names() if name.endswith("/" + key)]
    close = cities or get_close_matches(key[:60], _names(), 1, 0.8)
    hint = f". Did you mean {_names()[close[0]]}?" if close else ", such as Europe/Vienna or UTC."
    raise CellError(f"is not an IANA time zone{hint}")


@cache
def _zone(name: str) -> ZoneInfo:
    # ZoneInfo(name) would prefer the host's files.
    with files("tzdata").joinpath("zoneinfo/" + parse_zone(name)).open("rb") as file:
        return ZoneInfo.from_file(file, key=name)


def local_to_utc_ms(zone: str, clock_ms: int) -> int:
    """Convert a local time. If the clocks go back and 02:30 happens twice, this is the first.

    If they go forward and skip it, the offset from before the change applies, which gives 03:30.
    """
    offset = _zone(zone).utcoffset(EPOCH + clock_ms * MILLISECOND) or timedelta()
    return clock_ms - offset // MILLISECOND


def utc_offsets(zone: str, start_ms: int, end_ms: int | None) -> Offsets:
    """A zone's (from_ms, offset_ms) pairs. They cover whole years, so that campaigns can share them."""
    if zone == "UTC":
        return ()
    first_year = _year_of(start_ms - _MARGIN_MS)
    if end_ms is None:
        return _offsets_over(zone, first_year, max(_year_of(start_ms), _RECENT_YEAR) + _OPEN_ENDED_YEARS)
    return _offsets_over(zone, first_year, _year_of(end_ms + _MARGIN_MS))


def _year_of(time_ms: int) -> int:
    return (EPOCH + time_ms * MILLISECOND).year


@lru_cache(maxsize=1 << 14)
def _offsets_over(zone: str, first_year: int, last_year: int) -> Offsets:
    from_ms = _new_year_ms(first_year)
    changes = (change for year in range(first_year, last_year + 1) for change in _changes_in(zone, year))
    return ((from_ms, _offset_at(zone, from_ms)), *changes)


@cache
def _changes_in(zone: str, year: int) -> Offsets:
    changes = []
    low_ms, year_end_ms = _new_year_ms(year), _new_year_ms(year + 1)
    offset_ms = _offset_at(zone, low_ms)
    while low_ms < year_end_ms:
        high_ms = min(low_ms + _STEP_MS, year_end_ms)
        if _offset_at(zone, high_ms) != offset_ms:
            while high_ms - low_ms > 1000:
                middle_ms = (low_ms + high_ms) // 2000 * 1000
                if _offset_at(zone, middle_ms) == offset_ms:
                    low_ms = middle_ms
                else:
                    high_ms = middle_ms
            offset_ms = _offset_at(zone, high_ms)
            changes.append((high_ms, offset_ms))
        low_ms = high_ms
    return tuple(changes)


def _new_year_ms(year: int) -> int:
    return (datetime(year, 1, 1) - EPOCH) // MILLISECOND


def _offset_at(zone: str, time_ms: int) -> int:
    return (datetime.fromtimestamp(time_ms // 1000, _zone(zone)).utcoffset() or timedelta()) // MILLISECOND
