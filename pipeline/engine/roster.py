"""The campaigns that one shard knows, with their terms and limits in arrays for the kernels.

In those arrays, and throughout the engine, a campaign is its index in the roster.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.compiling import inline_kernel, kernel
from pipeline.engine.ledger import extended
from pipeline.engine.limits import KIND_COUNT, LIMIT, LimitKind, amounts_of

UNKNOWN_CAMPAIGN = 0  # This index stands for every campaign that is not on the roster.

TERMS = np.dtype(
    [
        (name, "i8")
        for name in (
            *("key", "version", "start_ms", "end_ms", "cap_count", "cap_period_ms", "limit_count"),
            *("offsets_first", "offsets_end", "dayparts_first", "dayparts_end"),  # spans of the calendar
            *("paused", "asap", "house", "billed_on_outcome"),
        )
    ]
)


class Listing(Struct, frozen=True, array_like=True):
    """A campaign's current version."""

    campaign: Campaign
    version: int = 1
    # By kind of limit, the last version that may have lowered it.
    cut_at: tuple[int, ...] = (0,) * KIND_COUNT


def relist(old: Listing | None, campaign: Campaign, version: int, previous: int) -> Listing:
    """The listing of a new version that was made from the version `previous` (0 for a new campaign)."""
    if previous != (old.version if old else 0):
        # Other shards may have spent under a version that never came here.
        return Listing(campaign, version, (version,) * KIND_COUNT)
    if old is None:
        return Listing(campaign, version)
    before, cut_at = amounts_of(old.campaign), list(old.cut_at)
    for kind, micros in amounts_of(campaign).items():
        if kind not in before or micros < before[kind]:
            cut_at[kind] = version
    return Listing(campaign, version, tuple(cut_at))


class RosterView(NamedTuple):
    """What kernels see of a roster."""

    terms: np.ndarray  # TERMS, by campaign
    limits: np.ndarray  # LIMIT, by campaign. The first `limit_count` of each are its list.
    calendar: np.ndarray  # int64 pairs: every campaign's UTC offsets and dayparts
    houses: np.ndarray  # the house campaigns


@inline_kernel
def limits_of(roster: RosterView, campaign: int) -> np.ndarray:
    return roster.limits[campaign, : roster.terms[campaign].limit_count]


class Roster:
    """Indexes are given in order of arrival, from 1, and never reused. All here follows from `listings`."""

    def __init__(self, listings: Iterable[Listing] = (), shard: int = 0, shards: int = 1) -> None:
        self._shard, self._shards = shard, shards
        self.listings: dict[int, Listing] = {}  # by index
        self.indexes: dict[int, int] = {}  # by key
        self.terms, self._limits = np.zeros(1, TERMS), np.zeros((1, KIND_COUNT), LIMIT)
        self._pairs: list[tuple[int, int]] = []
        self._spans: dict[tuple[tuple[int, int], ...], tuple[int, int]] = {}
        self.update(listings)

    def listing(self, campaign_id: str) -> Listing | None:
        return self.listings.get(self.indexes.get(campaign_key(campaign_id), UNKNOWN_CAMPAIGN))

    def indexes_of(self, keys: np.ndarray) -> np.ndarray:
        indexes = np.empty(len(keys), np.int64)
        _look_up(self._by_key, np.array(keys), indexes)
        return indexes

    def limits(self, campaign: int) -> dict[int, np.record]:
        """A campaign's limits, by kind."""
        listed = self._limits[campaign, : self.terms["limit_count"][campaign]]
        return dict(zip(listed["kind"].tolist(), listed, strict=True))

    def amounts_micros(self, kind: LimitKind) -> np.ndarray:
        """Each campaign's limit of one kind, as a float for planning. With no limit it is infinite."""
        is_listed = np.arange(KIND_COUNT) < self.terms["limit_count"][:, None]
        is_of_kind = is_listed & (self._limits["kind"] == kind)
        return np.where(is_of_kind, self._limits["amount_micros"], np.inf).min(axis=1)

    def update(self, listings: Iterable[Listing]) -> list[int]:
        """Add or replace campaigns, and return their indexes."""
        indexes, terms, limits = [], [], []
        for listing in listings:
            index = self.indexes.setdefault(campaign_key(listing.campaign.id), len(self.indexes) + 1)
            self.listings[index] = listing
            own = self._limits_of(listing, index)
            indexes.append(index)
            terms.append(self._terms_of(listing, len(own)))
            limits += own + [(0,) * len(LIMIT.names or ())] * (KIND_COUNT - len(own))
        self.terms, self._limits = (
            extended(each, len(self.indexes) + 1) for each in (self.terms, self._limits)
        )
        self.terms[indexes] = np.array(terms, TERMS)
        self._limits[indexes] = np.array(limits, LIMIT).reshape(-1, KIND_COUNT)
        self.calendar = np.array(self._pairs, np.int64).reshape(-1, 2)
        self.view = RosterView(self.terms, self._limits, self.calendar, np.flatnonzero(self.terms["house"]))
        self._by_key = _key_table(self.terms["key"].tolist())
        return indexes

    def _limits_of(self, listing: Listing, index: int) -> list[tuple[int, ...]]:
        # A shard that is alone has nobody to hear from after a cut.
        return [
            (index, kind, micros, self._share(micros), listing.cut_at[kind] if self._shards > 1 else 0)
            for kind, micros in amounts_of(listing.campaign).items()
        ]

    def _terms_of(self, listing: Listing, limit_count: int) -> tuple[int, ...]:
        campaign, cap = listing.campaign, listing.campaign.frequency_cap
        return (
            *(campaign_key(campaign.id), listing.version, campaign.start_ms, campaign.end_ms),
            *((cap.count, cap.period_ms) if cap else (0, 0)),
            limit_count,
            *self._span(campaign.utc_offsets),
            *self._span(campaign.dayparts),
            *(campaign.status == "paused", campaign.pacing == "asap", campaign.house),
            campaign.billing == "outcome",
        )

    def _share(self, micros: int) -> int:
        """The shards' shares add up to the whole, and none falls when the whole rises."""
        return micros // self._shards + (self._shard < micros % self._shards)

    def _span(self, pairs: tuple[tuple[int, int], ...]) -> tuple[int, int]:
        if pairs not in self._spans:
            self._spans[pairs] = len(self._pairs), len(self._pairs) + len(pairs)
            self._pairs += pairs
        return self._spans[pairs]


def _key_table(keys: list[int]) -> np.ndarray:
    """An open-addressed hash table of (key, index), at most half full. Keys are hashes already."""
    slots = [(0, UNKNOWN_CAMPAIGN)] * (2 << len(keys).bit_length())
    for index, key in enumerate(keys[1:], 1):
        slot = key % len(slots)
        while slots[slot][1] != UNKNOWN_CAMPAIGN:
            slot = (slot + 1) % len(slots)
        slots[slot] = key, index
    return np.array(slots, np.int64)


@kernel
def _look_up(by_key: np.ndarray, keys: np.ndarray, indexes: np.ndarray) -> None:
    mask = len(by_key) - 1
    for k, key in enumerate(keys):
        slot = key & mask
        while by_key[slot, 1] != UNKNOWN_CAMPAIGN and by_key[slot, 0] != key:
            slot = (slot + 1) & mask
        indexes[k] = by_key[slot, 1]
