"""The campaigns that one shard knows, each with a row number, and their terms in arrays for kernels."""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from pipeline.engine.bounds import MAX_BUDGET_MICROS
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.compiling import kernel

UNKNOWN_CAMPAIGN = 0  # stands for every campaign that is not on the roster
NO_DAILY_CAP = 2 * MAX_BUDGET_MICROS

TERMS = np.dtype(
    [
        (name, "i8")
        for name in (
            *("key", "version", "start_ms", "end_ms", "cap_count", "cap_period_ms"),
            *("budget_micros", "budget_share_micros", "budget_cut_at"),
            *("daily_micros", "daily_share_micros", "daily_cut_at"),
            *("offsets_first", "offsets_end", "dayparts_first", "dayparts_end"),
            *("paused", "asap", "house", "billed_on_outcome"),
        )
    ]
)


class Listing(Struct, frozen=True, array_like=True):
    """A campaign's current version, and the last versions that may have lowered each of its limits."""

    campaign: Campaign
    version: int = 1
    budget_cut_at: int = 0
    daily_cut_at: int = 0


def _daily_micros(campaign: Campaign) -> int:
    return NO_DAILY_CAP if campaign.daily_cap_micros is None else campaign.daily_cap_micros


def relist(old: Listing | None, campaign: Campaign, version: int, previous: int) -> Listing:
    """The listing of a new version that was made from the version `previous` (0 for a new campaign)."""
    if previous != (old.version if old else 0):
        # Other shards may have spent under a version that never came here.
        return Listing(campaign, version, version, version)
    if old is None:
        return Listing(campaign, version)
    return Listing(
        campaign,
        version,
        version if campaign.budget_micros < old.campaign.budget_micros else old.budget_cut_at,
        version if _daily_micros(campaign) < _daily_micros(old.campaign) else old.daily_cut_at,
    )


class Roster:
    """Rows are given in order of arrival, from 1, and never reused. All here follows from `listings`."""

    def __init__(self, listings: Iterable[Listing] = (), shard: int = 0, shards: int = 1) -> None:
        self._shard, self._shards = shard, shards
        self.listings: dict[int, Listing] = {}  # by row
        self.rows: dict[int, int] = {}  # by key
        self.terms = np.zeros(1, TERMS)
        self._pairs: list[tuple[int, int]] = []
        self._spans: dict[tuple[tuple[int, int], ...], tuple[int, int]] = {}
        self.update(listings)

    def listing(self, campaign_id: str) -> Listing | None:
        return self.listings.get(self.rows.get(campaign_key(campaign_id), UNKNOWN_CAMPAIGN))

    def update(self, listings: Iterable[Listing]) -> list[int]:
        """Add or replace campaigns, and return their rows."""
        rows, terms = [], []
        for listing in listings:
            row = self.rows.setdefault(campaign_key(listing.campaign.id), len(self.rows) + 1)
            self.listings[row] = listing
            rows.append(row)
            terms.append(self._terms_of(listing))
        self.terms = extended(self.terms, len(self.rows) + 1)
        self.terms[rows] = np.array(terms, TERMS)
        self.calendar = np.array(self._pairs, np.int64).reshape(-1, 2)
        self.houses = np.flatnonzero(self.terms["house"])
        self.by_key = _key_table(self.terms["key"].tolist())
        return rows

    def _terms_of(self, listing: Listing) -> tuple[int, ...]:
        campaign, cap = listing.campaign, listing.campaign.frequency_cap
        daily_micros, shared = _daily_micros(campaign), self._shards > 1
        return (
            *(campaign_key(campaign.id), listing.version, campaign.start_ms, campaign.end_ms),
            *((cap.count, cap.period_ms) if cap else (0, 0)),
            *(campaign.budget_micros, self._share(campaign.budget_micros), listing.budget_cut_at * shared),
            *(
                (NO_DAILY_CAP, NO_DAILY_CAP, 0)
                if daily_micros == NO_DAILY_CAP
                else (daily_micros, self._share(daily_micros), listing.daily_cut_at * shared)
            ),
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


def extended(array: np.ndarray, length: int) -> np.ndarray:
    """The array with rows of zeros added to reach `length`."""
    if len(array) == length:
        return array
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def _key_table(keys: list[int]) -> np.ndarray:
    """An open-addressed table of (key, row), at most half full. Keys are hashes already."""
    slots = [(0, UNKNOWN_CAMPAIGN)] * (2 << len(keys).bit_length())
    for row, key in enumerate(keys[1:], 1):
        slot = key % len(slots)
        while slots[slot][1] != UNKNOWN_CAMPAIGN:
            slot = (slot + 1) % len(slots)
        slots[slot] = key, row
    return np.array(slots, np.int64)


@kernel
def look_up(by_key: np.ndarray, keys: np.ndarray, rows: np.ndarray) -> None:
    """Fill `rows` with the row of each key."""
    mask = len(by_key) - 1
    for k, key in enumerate(keys):
        slot = key & mask
        while by_key[slot, 1] != UNKNOWN_CAMPAIGN and by_key[slot, 0] != key:
            slot = (slot + 1) & mask
        rows[k] = by_key[slot, 1]
