"""The campaigns that one shard knows, with their terms and limits in arrays for the kernels.

In those arrays, and throughout the engine, a campaign is its index in the roster.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine import format1
from pipeline.engine.bounds import MAX_LEVELS, NO_END_MS
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.compiling import allocating_kernel, inline_kernel, kernel
from pipeline.engine.ledger import extended
from pipeline.engine.limits import KIND_COUNT, LIMIT, LimitKind, amounts_of

UNKNOWN_CAMPAIGN = 0  # This index stands for every campaign that is not on the roster.


class _Terms(NamedTuple):
    """A campaign as kernels read it."""

    key: int
    version: int
    parent: int  # An index, or 0 for none.
    # The flight and the pause are those of the campaign and its parents together.
    start_ms: int
    end_ms: int
    has_end: bool
    paused: bool
    # Spans of the roster's calendar.
    offsets_first: int
    offsets_end: int
    dayparts_first: int
    dayparts_end: int
    caps_first: int
    caps_end: int
    # The frequency cap with the longest period. A cap on the whole flight has the period NO_END_MS.
    cap_count: int
    cap_period_ms: int
    limit_count: int
    asap: bool  # This is also true if it has no money that could be spread over a time.
    front: bool
    house: bool
    has_goal: bool
    goal_asap: bool
    priority: int
    billed_on_outcome: bool
    billed_on_click: bool
    hold_ms: int


TERMS = np.dtype([(name, "i8") for name in _Terms._fields])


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
        kinds = {*amounts_of(campaign), *format1.LIMIT_KINDS}
        return Listing(campaign, version, tuple(version * (kind in kinds) for kind in LimitKind))
    if old is None:
        return Listing(campaign, version)
    before, cut_at = amounts_of(old.campaign), list(old.cut_at)
    for kind, amount in amounts_of(campaign).items():
        if kind not in before or amount < before[kind]:
            cut_at[kind] = version
    return Listing(campaign, version, tuple(cut_at))


class RosterView(NamedTuple):
    """What kernels see of a roster."""

    terms: np.ndarray  # TERMS, by campaign
    limits: np.ndarray  # LIMIT, by campaign. The first `limit_count` of each are its list.
    calendar: np.ndarray  # int64 pairs: every campaign's UTC offsets, dayparts and frequency caps
    houses: np.ndarray  # the house campaigns
    has_parents_or_goals: bool


@inline_kernel
def limits_of(roster: RosterView, campaign: int) -> np.ndarray:
    return roster.limits[campaign, : roster.terms[campaign].limit_count]


class Roster:
    """Indexes are given in order of arrival, from 1. A retired campaign leaves its index vacant for another.

    The lowest vacant index is never filled. Its terms are all 0, so it stands for any that has ended.
    """

    def __init__(self, listings: Iterable[Listing] = (), shard: int = 0, shards: int = 1) -> None:
        self._shard, self._shards = shard, shards
        self.listings: dict[int, Listing] = {}  # by index
        self.indexes: dict[int, int] = {}  # by key
        self.terms, self._limits = np.zeros(1, TERMS), np.zeros((1, KIND_COUNT), LIMIT)
        self.revisions = np.zeros(1, np.int64)  # by index: it rises whenever the listing there changes
        self._vacant: list[int] = []  # the highest first
        self.changes = 0  # how often an index has changed hands
        self._children: dict[str | None, set[int]] = defaultdict(set)  # by the parent's id
        self._pairs: list[tuple[int, int]] = []
        self._spans: dict[tuple[tuple[int, int], ...], tuple[int, int]] = {}
        self.calendar = np.empty((0, 2), np.int64)
        self.update(listings)

    @property
    def ended_index(self) -> int:
        return self._vacant[-1]

    def restore(self, listings: list[Listing | None], revisions: list[int]) -> None:
        """Fill an empty roster. Both lists are by index, from 1."""
        for index, listing in enumerate(listings, 1):
            if listing is not None:
                self.indexes[campaign_key(listing.campaign.id)] = index
        self._vacant = [index for index in range(len(listings), 0, -1) if listings[index - 1] is None]
        self.update(filter(None, listings))
        self.revisions[1:] = revisions

    def strike_off(self, campaigns: list[int]) -> None:
        for index in campaigns:
            campaign = self.listings.pop(index).campaign
            del self.indexes[campaign_key(campaign.id)]
            self._children[campaign.parent].discard(index)
            if not self._children[campaign.parent]:
                del self._children[campaign.parent]
        self.terms[campaigns] = np.zeros((), TERMS)
        self.revisions[campaigns] += 1
        self._vacant = sorted([*self._vacant, *campaigns], reverse=True)
        self.changes += 1
        self._refresh()

    def index_of(self, campaign_id: str) -> int:
        return self.indexes.get(campaign_key(campaign_id), UNKNOWN_CAMPAIGN)

    def listing(self, campaign_id: str) -> Listing | None:
        return self.listings.get(self.index_of(campaign_id))

    def indexes_of(self, keys: np.ndarray) -> np.ndarray:
        indexes = np.empty(len(keys), np.int64)
        _look_up(self._by_key, np.array(keys), indexes)
        return indexes

    def amounts(self, kind: LimitKind) -> np.ndarray:
        """Each campaign's own limit of one kind, as a float for planning. With no limit it is infinite."""
        is_listed = np.arange(KIND_COUNT) < self.terms["limit_count"][:, None]
        is_of_kind = is_listed & (self._limits["kind"] == kind)
        return np.where(is_of_kind, self._limits["amount"], np.inf).min(axis=1)

    def update(self, listings: Iterable[Listing]) -> list[int]:
        """Add or replace campaigns. Returns their indexes, and then those of the campaigns below them."""
        indexes = [self._list(listing) for listing in listings]
        listed = list(dict.fromkeys(indexes))
        indexes += self._below(indexes)
        limits = [self._limits_of(self.listings[index]) for index in indexes]
        terms = [self._terms_of(index, len(own)) for index, own in zip(indexes, limits, strict=True)]
        self.terms, self._limits, self.revisions = (
            extended(each, 1 + len(self.indexes) + len(self._vacant))
            for each in (self.terms, self._limits, self.revisions)
        )
        old_versions = self.terms["version"][listed]
        self.terms[indexes] = np.array(terms, TERMS)
        self.revisions[listed] += self.terms["version"][listed] - old_versions
        padded = [limit for own in limits for limit in own + [(0, 0, 0, 0)] * (KIND_COUNT - len(own))]
        self._limits[indexes] = np.array(padded, LIMIT).reshape(-1, KIND_COUNT)
        self._refresh()
        return indexes

    def _refresh(self) -> None:
        terms = self.terms
        if len(self.calendar) < len(self._pairs):
            added = np.array(self._pairs[len(self.calendar) :], np.int64)
            self.calendar = np.concatenate([self.calendar, added])
        self.live = np.flatnonzero(terms["version"])  # the indexes that are not vacant
        self.view = RosterView(
            terms=terms,
            limits=self._limits,
            calendar=self.calendar,
            houses=np.flatnonzero(terms["house"]),
            has_parents_or_goals=bool(terms["parent"].any() or terms["has_goal"].any()),
        )
        self.awaits_outcomes = bool((terms["billed_on_outcome"] | terms["billed_on_click"]).any())
        self._by_key = _key_table(terms["key"][self.live], self.live)

    def _list(self, listing: Listing) -> int:
        key = campaign_key(listing.campaign.id)
        if key not in self.indexes:
            has_spare = len(self._vacant) > 1
            self.indexes[key] = (
                self._vacant.pop(-2) if has_spare else 1 + len(self.indexes) + len(self._vacant)
            )
            self.changes += 1
        index = self.indexes[key]
        if index in self.listings:
            self._children[self.listings[index].campaign.parent].discard(index)
        self.listings[index] = listing
        self._children[listing.campaign.parent].add(index)
        return index

    def _below(self, indexes: list[int]) -> list[int]:
        found, queue = set(indexes), list(indexes)
        for index in queue:
            children = self._children.get(self.listings[index].campaign.id, set()) - found
            found |= children
            queue += sorted(children)
        return queue[len(indexes) :]

    def _parents_of(self, campaign: Campaign) -> list[Campaign] | None:
        """The nearest comes first. None if one has not arrived yet, or if edits that raced made a cycle."""
        parents: list[Campaign] = []
        while campaign.parent is not None:
            listing = self.listing(campaign.parent)
            if listing is None or listing.campaign.house or len(parents) + 1 == MAX_LEVELS:
                return None
            parents.append(campaign := listing.campaign)
        return parents

    def _limits_of(self, listing: Listing) -> list[tuple[int, ...]]:
        # A shard that is alone has nobody to hear from after a cut.
        return [
            (kind, amount, self._share(amount), listing.cut_at[kind] if self._shards > 1 else 0)
            for kind, amount in amounts_of(listing.campaign).items()
        ]

    def _terms_of(self, index: int, limit_count: int) -> _Terms:
        campaign = self.listings[index].campaign
        parents = self._parents_of(campaign)
        family = [campaign, *(parents or ())]
        has_end = any(each.end_ms is not None for each in family)
        has_period = campaign.daily_cap_micros is not None or campaign.monthly_cap_micros is not None
        is_spread = has_period or (has_end and campaign.budget_micros is not None)
        # A campaign with no dayparts is paced by its parent's, if they keep the same time.
        dayparts = next(
            (each.dayparts for each in family if each.dayparts and each.timezone == campaign.timezone), ()
        )
        caps = tuple((cap.count, cap.period_ms or NO_END_MS) for cap in campaign.frequency_caps)
        cap_count, cap_period_ms = max(caps, key=lambda cap: cap[1], default=(0, 0))
        offsets_first, offsets_end = self._span(campaign.utc_offsets)
        dayparts_first, dayparts_end = self._span(dayparts)
        caps_first, caps_end = self._span(caps)
        return _Terms(
            key=campaign_key(campaign.id),
            version=self.listings[index].version,
            parent=self.index_of(parents[0].id) if parents else 0,
            start_ms=max(each.start_ms for each in family),
            end_ms=min(each.until_ms for each in family),
            has_end=has_end,
            paused=parents is None or any(each.status == "paused" for each in family),
            offsets_first=offsets_first,
            offsets_end=offsets_end,
            dayparts_first=dayparts_first,
            dayparts_end=dayparts_end,
            caps_first=caps_first,
            caps_end=caps_end,
            cap_count=cap_count,
            cap_period_ms=cap_period_ms,
            limit_count=limit_count,
            asap=campaign.pacing == "asap" or not is_spread,
            front=campaign.pacing == "front",
            house=campaign.house,
            has_goal=campaign.goal is not None,
            goal_asap=campaign.pacing == "asap" or not has_end,
            priority=campaign.priority,
            billed_on_outcome=campaign.billing == "outcome",
            billed_on_click=campaign.billing == "click",
            hold_ms=campaign.hold_ms,
        )

    def _share(self, amount: int) -> int:
        """The shards' shares add up to the whole, and none falls when the whole rises."""
        return amount // self._shards + (self._shard < amount % self._shards)

    def _span(self, pairs: tuple[tuple[int, int], ...]) -> tuple[int, int]:
        if pairs not in self._spans:
            self._spans[pairs] = len(self._pairs), len(self._pairs) + len(pairs)
            self._pairs += pairs
        return self._spans[pairs]


@allocating_kernel
def _key_table(keys: np.ndarray, indexes: np.ndarray) -> np.ndarray:
    """An open-addressed hash table of (key, index), at most half full. Keys are hashes already."""
    size = 4
    while size < 2 * len(keys):
        size *= 2
    slots = np.zeros((size, 2), np.int64)
    for k, key in enumerate(keys):
        slot = key & size - 1
        while slots[slot, 1] != UNKNOWN_CAMPAIGN:
            slot = slot + 1 & size - 1
        slots[slot, 0], slots[slot, 1] = key, indexes[k]
    return slots


@kernel
def _look_up(by_key: np.ndarray, keys: np.ndarray, indexes: np.ndarray) -> None:
    mask = len(by_key) - 1
    for k, key in enumerate(keys):
        slot = key & mask
        while by_key[slot, 1] != UNKNOWN_CAMPAIGN and by_key[slot, 0] != key:
            slot = (slot + 1) & mask
        indexes[k] = by_key[slot, 1]
