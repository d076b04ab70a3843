"""A campaign's terms, as its owner set them."""

from functools import lru_cache
from hashlib import blake2b
from typing import Literal

from msgspec import Struct


class FrequencyCap(Struct, frozen=True):
    """At most `count` impressions to one user in any `period_ms`."""

    count: int
    period_ms: int


class Campaign(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A time is in the flight if start_ms <= time < end_ms."""

    id: str
    budget_micros: int
    start_ms: int
    end_ms: int
    frequency_cap: FrequencyCap | None = None
    daily_cap_micros: int | None = None
    timezone: str = "UTC"
    # (from_ms, offset_ms) pairs in order, covering the flight; none means UTC. They are looked up once,
    # when the campaign is read, so that no decision depends on a worker's time zone database.
    utc_offsets: tuple[tuple[int, int], ...] = ()
    # Sorted, disjoint [from, until) minutes of the local week, Monday 00:00 being 0; none means always.
    dayparts: tuple[tuple[int, int], ...] = ()
    pacing: Literal["even", "asap"] = "even"
    status: Literal["active", "paused"] = "active"
    house: bool = False
    billing: Literal["allocation", "outcome"] = "allocation"


@lru_cache(maxsize=1 << 17)
def campaign_key(campaign_id: str) -> int:
    """The signed 64-bit number that stands for a campaign in arrays and internal records."""
    return int.from_bytes(blake2b(campaign_id.encode(), digest_size=8).digest(), "little", signed=True)
