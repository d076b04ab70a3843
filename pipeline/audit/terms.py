"""A campaign's versions, and the terms that hold for a win whose version is known only within a range."""

from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate, pairwise
from operator import attrgetter, itemgetter
from typing import NamedTuple

from pipeline.engine.bounds import DAY_MS, MAX_CAP_PERIOD_MS, MINUTE_MS, WEEK_MS
from pipeline.engine.campaign import Campaign, campaign_key

_FIRST_MONDAY_MS = 4 * DAY_MS


class Cap(NamedTuple):
    """A frequency cap. One on the whole flight is checked over a year, for which any win is remembered."""

    period_ms: int
    wins: int


def _caps_of(campaign: Campaign) -> tuple[Cap, ...]:
    return tuple(Cap(cap.period_ms or MAX_CAP_PERIOD_MS, cap.count) for cap in campaign.frequency_caps)


class Timetable(NamedTuple):
    """The fields of a Campaign that say when it may serve, and under whom."""

    start_ms: int
    until_ms: int
    status: str
    utc_offsets: tuple[tuple[int, int], ...]
    dayparts: tuple[tuple[int, int], ...]
    parent: str | None
    house: bool

    def local_ms(self, time_ms: int) -> int:
        count = bisect_right(self.utc_offsets, time_ms, key=itemgetter(0))
        return time_ms + (self.utc_offsets[count - 1][1] if count else 0)

    def local_day(self, time_ms: int) -> int:
        return self.local_ms(time_ms) // DAY_MS

    def hurdle(self, time_ms: int) -> str | None:
        """Why the campaign may not serve at this time, if it may not."""
        if not self.start_ms <= time_ms < self.until_ms:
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
    billings: frozenset[str]
    has_daily_cap: bool  # in every version
    has_monthly_cap: bool
    may_have_goal: bool
    may_be_house: bool
    hold_ms: int  # the longest
    counted_for_ms: int  # A win surely counts toward frequency caps with periods up to this long.

    @property
    def is_charged_at_once(self) -> bool:
        return self.billings == {"allocation"}

    @property
    def is_held(self) -> bool:
        return self.billings == {"outcome"}


class History:
    """Every version of one campaign, oldest first."""

    def __init__(self, versions: Mapping[int, Campaign]) -> None:
        self.numbers = sorted(versions)
        self.campaigns = [versions[number] for number in self.numbers]
        self.key, self.last = campaign_key(self.campaigns[0].id), len(versions) - 1
        self.whole = self.window(0, self.last)

    def index_of(self, number: int) -> int:
        """The index of the newest version up to this number, or -1 if there is none."""
        return bisect_right(self.numbers, number) - 1

    def window(self, first: int, last: int) -> Window:
        campaigns = self.campaigns[first : last + 1]
        return Window(
            first=first,
            last=last,
            timetables=frozenset(Timetable._make(attrgetter(*Timetable._fields)(c)) for c in campaigns),
            billings=frozenset(c.billing for c in campaigns),
            has_daily_cap=all(c.daily_cap_micros is not None for c in campaigns),
            has_monthly_cap=all(c.monthly_cap_micros is not None for c in campaigns),
            may_have_goal=any(c.goal is not None for c in campaigns),
            may_be_house=any(c.house for c in campaigns),
            hold_ms=max(c.hold_ms for c in campaigns),
            counted_for_ms=min(max((cap.period_ms for cap in _caps_of(c)), default=0) for c in campaigns),
        )

    def frequency_caps(self) -> tuple[list[tuple[Cap, ...]], list[int]]:
        """Return the campaign's successive sets of caps, and for each version the index of its set."""
        caps = list(map(_caps_of, self.campaigns))
        indexes = [0, *accumulate(int(old != new) for old, new in pairwise(caps))]
        return list(dict(zip(indexes, caps, strict=True)).values()), indexes
