"""What generated traffic is to look like."""

from dataclasses import dataclass, replace
from typing import Any

from pipeline.engine.bounds import DAY_MS, MAX_BIDS, MAX_CAMPAIGNS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import FrequencyCap
from pipeline.errors import DualpaceError

MAX_IMPRESSIONS = 10**10
MAX_FLIGHT_MS = 180 * DAY_MS


@dataclass(frozen=True, kw_only=True)
class Shape:
    """One period of traffic and the campaigns that fly in it."""

    campaigns: int = 50
    bids: float = 10  # for each impression, on average
    impressions: int = 100_000
    flight_ms: int = DAY_MS
    users: int = 20_000  # 0 leaves the user out
    drift: float = 1.0  # an audience's share of traffic swings by up to a factor of e**drift either way
    daily_swing: float = 0.5  # how far the daily peak and trough are from the mean, as a share of it
    flat_rate_share: float = 0.5  # the share of campaigns that pay one price whatever the value
    load: float = 0.5  # the sum of the budgets, over the cost of giving every impression to its highest bid
    frequency_cap: FrequencyCap | None = None
    staggered: bool = False  # flights of differing start and length, all inside the period
    churn: bool = False  # campaigns come and go, and are bid for only while they are open
    parents: int = 0  # how many advertisers share out the campaigns that have budgets
    goal_share: float = 0.0  # the share of the impressions that is promised as goals
    click_share: float = 0.0  # the share of the campaigns that is billed on clicks
    start_ms: int = 1_772_409_600_000  # Monday 2 March 2026, 00:00 UTC
    seed: int = 1

    def __post_init__(self) -> None:
        _check("campaigns", self.campaigns, 1, MAX_CAMPAIGNS)
        _check("bids an impression", self.bids, 1, min(self.campaigns, MAX_BIDS // 10))
        _check("impressions", self.impressions, 1, MAX_IMPRESSIONS)
        _check("the flight's seconds", self.flight_ms // 1000, 1, MAX_FLIGHT_MS // 1000)
        _check("users", self.users, 0, MAX_IMPRESSIONS)
        _check("drift", self.drift, 0, 5)
        _check("the daily swing", self.daily_swing, 0, 1)
        _check("the flat-rate share", self.flat_rate_share, 0, 1)
        _check("load", self.load, 0.001, 100)
        _check("parents", self.parents, 0, min(self.campaigns, MAX_CAMPAIGNS - self.campaigns))
        _check("the goals' share", self.goal_share, 0, 1)
        _check("the click campaigns' share", self.click_share, 0, 1)
        if self.churn and (self.staggered or self.flight_ms < 4000):
            raise DualpaceError("churn needs a flight of at least 4 seconds, and cannot be staggered as well")
        _check("the seed", self.seed, 0, 2**63 - 1)
        if not MIN_TIME_MS + self.flight_ms <= self.start_ms <= MAX_TIME_MS - self.flight_ms:
            raise DualpaceError("the flight, and the period before it, must lie between 1974 and 2199")

    def changed(self, **changes: Any) -> "Shape":
        """A changed copy. Unless given too, users scale with the impressions and bids fit the campaigns."""
        impressions = changes.get("impressions", self.impressions)
        following = {
            "users": -(-self.users * impressions // self.impressions),
            "bids": min(self.bids, changes.get("campaigns", self.campaigns)),
        }
        return replace(self, **following | changes)


def _check(name: str, number: float, least: float, most: float) -> None:
    if not least <= number <= most:
        given = str(number).removesuffix(".0")
        raise DualpaceError(f"{name} must be from {least:,} to {most:,}, not {given}")


PRESETS = {"small": Shape(), "paper": Shape(campaigns=700, bids=200)}
