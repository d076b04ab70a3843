"""A campaign's terms, as its owner set them."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from hashlib import blake2b
from typing import Literal

from msgspec import Struct

from pipeline.engine.bounds import DAY_MS, DEFAULT_PRIORITY, HOLD_MS, MAX_LEVELS, NO_END_MS


class FrequencyCap(Struct, frozen=True):
    """At most `count` impressions to one user in any `period_ms`, or with None in the whole flight."""

    count: int
    period_ms: int | None


class Campaign(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A row of the order book. Its limits, flight, dayparts and status bind it and all below it together.

    A time is in the flight if start_ms <= time < end_ms. None means that there is no such limit.
    """

    id: str
    budget_micros: int | None
    start_ms: int
    end_ms: int | None
    frequency_cap: FrequencyCap | tuple[FrequencyCap, ...] | None = None  # A tuple has two or more.
    daily_cap_micros: int | None = None
    timezone: str = "UTC"
    # (from_ms, offset_ms) pairs in order, covering the flight; none means UTC. They are looked up once,
    # when the campaign is read, so that no decision depends on a worker's time zone database.
    utc_offsets: tuple[tuple[int, int], ...] = ()
    # Sorted, disjoint [from, until) minutes of the local week, Monday 00:00 being 0; none means always.
    dayparts: tuple[tuple[int, int], ...] = ()
    pacing: Literal["even", "asap", "front"] = "even"
    status: Literal["active", "paused"] = "active"
    house: bool = False
    billing: Literal["allocation", "outcome", "click"] = "allocation"
    parent: str | None = None
    monthly_cap_micros: int | None = None
    goal: int | None = None  # A promised count of impressions.
    priority: int = DEFAULT_PRIORITY  # Among goals, the lower number is met first.
    hold_ms: int = HOLD_MS  # How long an outcome or a click may take.

    @property
    def until_ms(self) -> int:
        """The end of the flight, or a time later than any impression's if it has none."""
        return NO_END_MS if self.end_ms is None else self.end_ms

    @property
    def frequency_caps(self) -> tuple[FrequencyCap, ...]:
        caps = self.frequency_cap
        return caps if isinstance(caps, tuple) else () if caps is None else (caps,)

    def local_day(self, time_ms: int) -> int:
        """Days since 1970 in the campaign's time zone."""
        offset_ms = next((offset for since, offset in reversed(self.utc_offsets) if since <= time_ms), 0)
        return (time_ms + offset_ms) // DAY_MS


def lineage(campaign: Campaign, by_id: Mapping[str, Campaign]) -> Iterator[Campaign]:
    """A campaign, then its parent, then that one's parent, as far as they are known."""
    for _ in range(MAX_LEVELS):
        yield campaign
        if campaign.parent is None or campaign.parent not in by_id:
            return
        campaign = by_id[campaign.parent]


@lru_cache(maxsize=1 << 17)
def campaign_key(campaign_id: str) -> int:
    """The signed 64-bit number that stands for a campaign in arrays and internal records."""
    return int.from_bytes(blake2b(campaign_id.encode(), digest_size=8).digest(), "little", signed=True)
