"""A campaign's versions, and the terms that hold for a win whose version is known only within a range."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise
from operator import attrgetter, itemgetter
from typing import NamedTuple

from pipeline.engine.bounds import DAY_MS, MINUTE_MS, WEEK_MS
from pipeline.engine.campaign import Campaign, FrequencyCap, campaign_key

_FIRST_MONDAY_MS = 4 * DAY_MS
HURDLES = {
    "flight": "had no flight then",
    "paused": "was paused",
    "daypart": "was outside its dayparts",
}


class Timetable(NamedTuple):
    """The fields of a Campaign that say when it may serve."""

    start_ms: int
    end_ms: int
    status: str
    utc_offsets: tuple[tuple[int, int], ...]
    dayparts: tuple[tuple[int, int], ...]

    def local_ms(self, time_ms: int) -> int:
        count = bisect_right(self.utc_offsets, time_ms, key=itemgetter(0))
        return time_ms + (self.utc_offsets[count - 1][1] if count else 0)

    def hurdle(self, time_ms: int) -> str | None:
        """Why the campaign may not serve at this time, if it may not."""
        if not self.start_ms <= time_ms < self.end_ms:
            return "flight"
        if self.status == "paused":
            return "paused"
        if not self.dayparts:
            return None
        minute = (self.local_ms(time_ms) - _FIRST_MONDAY_MS) % WEEK_MS // MINUTE_MS
        return None if any(opens <= minute < closes for opens, closes in self.dayparts) else "daypart"


class Window(NamedTuple):
    """The versions from `first` to `last`, which are indexes into a History."""

    first: int
    last: int
    timetables: frozenset[Timetable]
    is_charged_at_once: bool
    is_held: bool  # Both are false if the versions differ in their billing.
    has_daily_cap: bool
    counted_for_ms: int  # A win surely counts toward frequency caps with periods up to this long.


class History:
    """Every version of one campaign, oldest first."""

    def __init__(self, versions: Mapping[int, Campaign]) -> None:
        self.numbers = sorted(versions)
        self.campaigns = [versions[number] for number in self.numbers]
        self.key, self.last = campaign_key(self.campaigns[0].id), len(versions) - 1

    def index_of(self, number: int) -> int:
        """The index of the newest version up to this number, or -1 if there is none."""
        return bisect_right(self.numbers, number) - 1

    def window(self, first: int, last: int) -> Window:
        campaigns = self.campaigns[first : last + 1]
        return Window(
            first=first,
            last=last,
            timetables=frozenset(Timetable._make(attrgetter(*Timetable._fields)(c)) for c in campaigns),
            is_charged_at_once=all(c.billing == "allocation" for c in campaigns),
            is_held=all(c.billing == "outcome" for c in campaigns),
            has_daily_cap=all(c.daily_cap_micros is not None for c in campaigns),
            counted_for_ms=min(c.frequency_cap.period_ms if c.frequency_cap else 0 for c in campaigns),
        )

    def frequency_caps(self) -> tuple[list[FrequencyCap | None], list[int]]:
        """Return the campaign's successive caps, and for each version the index of its cap among them."""
        caps = [campaign.frequency_cap for campaign in self.campaigns]
        indexes = [0, *accumulate(int(old != new) for old, new in pairwise(caps))]
        return list(dict(zip(indexes, caps, strict=True)).values()), indexes


def furthest_hurdle(timetables: Iterable[Timetable], time_ms: int) -> str:
    """The reason to report when no timetable is open: the last in HURDLES that any of them gives."""
    hurdles = {timetable.hurdle(time_ms) for timetable in timetables}
    return next(hurdle for hurdle in reversed(HURDLES) if hurdle in hurdles)
