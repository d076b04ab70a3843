"""All the campaigns that a prefix has ever stored, arranged so that the ended ones cost next to nothing.

Each has a row, in the order in which they were first stored. One array of columns has enough to choose
campaigns and add them up. Their full terms are in pages, and are decoded only when asked for.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from pipeline.engine.bounds import MAX_LEVELS, NO_END_MS
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.entries import FORMAT_VERSION, Change
from pipeline.storage.envelope import Kind, seal, unseal

PAGE_CAMPAIGNS = 256
ABSENT = -1  # in place of a row, or of the amount of a limit


class _Row(NamedTuple):
    key: int
    version: int
    previous: int  # the version that this one was made from, or 0
    parent_key: int  # or 0
    start_ms: int
    until_ms: int
    budget_micros: int
    daily_cap_micros: int
    monthly_cap_micros: int
    goal: int
    zone: int  # Campaigns with the same number here have the same local days.
    is_asap: bool
    is_front: bool
    is_paused: bool
    is_house: bool


ROW = np.dtype([(name, "?" if kind is bool else "<i8") for name, kind in _Row.__annotations__.items()])
_decode_campaign = msgspec.msgpack.Decoder(Campaign).decode


class Stored(NamedTuple):
    version: int
    change: Change


class Page:
    """The terms of up to PAGE_CAMPAIGNS campaigns, as a list or packed or both. Threads may share it."""

    def __init__(self, *, cells: list[Any] | None = None, packed: bytes = b"") -> None:
        self._cells, self._packed = cells, packed

    def cells(self) -> list[Any]:
        """Each is a Campaign, or its MessagePack if nobody has asked for it yet."""
        if (cells := self._cells) is None:
            cells = self._cells = unseal(self._packed, list[msgspec.Raw])
        return cells

    def campaign(self, place: int) -> Campaign:
        cells = self.cells()
        if isinstance(cell := cells[place], msgspec.Raw):
            cell = cells[place] = _sharing_offsets(_decode_campaign(cell))
        return cell

    def pack(self) -> bytes:
        """Return the page as bytes, and free the memory of its decoded campaigns."""
        self._packed = self._packed or seal(Kind.CATALOGUE, self.cells(), FORMAT_VERSION, compress=True)
        self._cells = None
        return self._packed


class KeyFinder:
    """Finds campaigns' keys in an array of them."""

    def __init__(self, keys: np.ndarray, order: np.ndarray | None = None) -> None:
        self.order = keys.argsort() if order is None else order
        self.sorted_keys = keys[self.order]

    def places_of(self, keys: np.ndarray) -> np.ndarray:
        """The place of each key, or ABSENT."""
        if not len(self.order):
            return np.full(len(keys), ABSENT)
        at = np.minimum(self.sorted_keys.searchsorted(keys), len(self.order) - 1)
        return np.where(self.sorted_keys[at] == keys, self.order[at], ABSENT)


class CampaignTable(Sequence[Campaign]):
    """The campaigns, by row. A table never changes: an edit makes a new one, which shares its other pages."""

    def __init__(
        self, columns: np.ndarray | None = None, pages: Sequence[Page] = (), finder: KeyFinder | None = None
    ) -> None:
        self.columns, self.pages = np.empty(0, ROW) if columns is None else columns, pages
        self._finder = finder or KeyFinder(self.columns["key"])

    @classmethod
    def of(cls, campaigns: Sequence[Campaign]) -> "CampaignTable":
        if isinstance(campaigns, CampaignTable):
            return campaigns
        return cls().edited([Stored(1, Change(campaign, 0)) for campaign in campaigns])

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, row: int) -> Campaign:  # type: ignore[override]
        page, place = divmod(row, PAGE_CAMPAIGNS)
        return self.pages[page].campaign(place)

    def at(self, rows: np.ndarray) -> list[Campaign]:
        return [self[row] for row in rows.tolist()]

    def by_id(self) -> dict[str, Campaign]:
        """This decodes every campaign."""
        return {campaign.id: campaign for campaign in self}

    def rows_of_keys(self, keys: np.ndarray) -> np.ndarray:
        return self._finder.places_of(keys)

    def rows_of(self, ids: Iterable[str]) -> np.ndarray:
        """The row of the campaign that has each id's key, or ABSENT."""
        return self.rows_of_keys(np.fromiter(map(campaign_key, ids), np.int64))

    def versions_of(self, ids: Iterable[str]) -> list[int]:
        """The version of each campaign, or 0 if it is not stored."""
        rows = self.rows_of(ids)
        return np.where(rows == ABSENT, 0, self.columns["version"][rows] if len(self) else 0).tolist()

    def edited(self, edits: Sequence[Stored]) -> "CampaignTable":
        """The table with these campaigns, no two of them the same, added or replaced."""
        if not edits:
            return self
        changed = np.array([_row_of(*edit) for edit in edits], ROW)
        rows = self.rows_of_keys(changed["key"])
        is_new = rows == ABSENT
        rows[is_new] = len(self) + np.arange(is_new.sum())
        columns = np.empty(len(self) + is_new.sum(), ROW)
        columns[: len(self)].view(np.uint8)[:] = self.columns.view(np.uint8)  # far faster than field by field
        columns[rows] = changed

        by_page = defaultdict(list)
        for row, edit in zip(rows.tolist(), edits, strict=True):
            by_page[row // PAGE_CAMPAIGNS].append((row % PAGE_CAMPAIGNS, edit.change.campaign))
        pages = [*self.pages, *(Page(cells=[]) for _ in range(len(self.pages), max(by_page) + 1))]
        for number, campaigns in by_page.items():
            cells = list(pages[number].cells())
            for place, campaign in campaigns:
                cells[place : place + 1] = [_sharing_offsets(campaign)]
            pages[number] = Page(cells=cells)
        return CampaignTable(columns, pages, self._finder_with(columns, rows[is_new]))

    def _finder_with(self, columns: np.ndarray, new_rows: np.ndarray) -> KeyFinder:
        if not len(new_rows):
            return self._finder
        keys, old = columns["key"], self._finder
        new_rows = new_rows[keys[new_rows].argsort()]
        return KeyFinder(keys, np.insert(old.order, old.sorted_keys.searchsorted(keys[new_rows]), new_rows))

    @cached_property
    def _named_parents(self) -> np.ndarray:
        parents, children = np.full(len(self), ABSENT), np.flatnonzero(self.columns["parent_key"])
        parents[children] = self.rows_of_keys(self.columns["parent_key"][children])
        return parents

    @cached_property
    def parents(self) -> np.ndarray:
        """Rows, as [level, campaign] with the nearest first. A broken chain counts as none."""
        parents = np.full((MAX_LEVELS - 1, len(self)), ABSENT)
        above = children = np.flatnonzero(self.columns["parent_key"])
        for level in range(MAX_LEVELS - 1):
            above = self._named_parents[above]
            is_sound = (above != ABSENT) & ~self.columns["is_house"][above]
            parents[level, children] = above
            parents[:, children[~is_sound]] = ABSENT
            goes_on = is_sound & (self.columns["parent_key"][above] != 0)
            above, children = above[goes_on], children[goes_on]
        parents[:, children] = ABSENT
        return parents

    @cached_property
    def until_ms(self) -> np.ndarray:
        """When each campaign ends, or one of its parents if that is sooner."""
        own_ms = np.append(self.columns["until_ms"], NO_END_MS)
        return np.minimum(own_ms[:-1], own_ms[self.parents].min(axis=0))

    @cached_property
    def paced_until_ms(self) -> int:
        """When the last campaign that is not `asap` ends."""
        return int(self.until_ms.max(where=~self.columns["is_asap"], initial=0))

    def count_live(self, clock_ms: int) -> int:
        """How many have not ended by then."""
        return int(np.count_nonzero(self.until_ms > clock_ms))

    def with_parents(self, rows: np.ndarray) -> np.ndarray:
        """These rows and all above them, in order. Any that is ABSENT is left out."""
        found = rows = np.unique(rows[rows != ABSENT])
        while len(rows):
            rows = np.setdiff1d(self._named_parents[rows], np.append(found, ABSENT))
            found = np.union1d(found, rows)
        return found

    def with_children(self, rows: np.ndarray) -> np.ndarray:
        """These rows and all below them, in order. Any that is ABSENT is left out."""
        found = rows = np.unique(rows[rows != ABSENT])
        while len(rows):
            rows = np.setdiff1d(np.flatnonzero(np.isin(self._named_parents, rows)), found)
            found = np.union1d(found, rows)
        return found

    def around(self, ids: Iterable[str], parent_ids: Iterable[str] = ()) -> dict[str, Campaign]:
        """By id, all that bears on an edit of some campaigns that puts them under some parents."""
        rows = np.append(self.with_children(self.rows_of(ids)), self.rows_of(parent_ids))
        return {campaign.id: campaign for campaign in self.at(self.with_parents(rows))}


def _row_of(version: int, change: Change) -> _Row:
    campaign = change.campaign
    return _Row(
        key=campaign_key(campaign.id),
        version=version,
        previous=change.previous,
        parent_key=0 if campaign.parent is None else campaign_key(campaign.parent),
        start_ms=campaign.start_ms,
        until_ms=campaign.until_ms,
        budget_micros=_or_absent(campaign.budget_micros),
        daily_cap_micros=_or_absent(campaign.daily_cap_micros),
        monthly_cap_micros=_or_absent(campaign.monthly_cap_micros),
        goal=_or_absent(campaign.goal),
        zone=hash(campaign.utc_offsets),
        is_asap=campaign.pacing == "asap",
        is_front=campaign.pacing == "front",
        is_paused=campaign.status == "paused",
        is_house=campaign.house,
    )


def _or_absent(amount: int | None) -> int:
    return ABSENT if amount is None else amount


def _sharing_offsets(campaign: Campaign) -> Campaign:
    """Each campaign is decoded with its own copy of its zone's offsets, which can be most of its size."""
    shared = _first_equal(campaign.utc_offsets)
    return campaign if shared is campaign.utc_offsets else replace(campaign, utc_offsets=shared)


@lru_cache(maxsize=4096)
def _first_equal(offsets: tuple) -> tuple:
    return offsets
