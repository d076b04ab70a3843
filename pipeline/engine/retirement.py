"""Retirement: a campaign that has ended is packed away, so that it costs the shard next to no time.

Its terms, books and balances go whole into a compressed page of the shard's archive, and its index is free
for another campaign. Whatever concerns it later brings it back first, exactly as it was: an edit, a transfer,
or a bid at a time within its flight. So its id can never get a fresh budget, and a wrong clock that retires
it too soon does no harm. Shards need not agree on when to retire it.

Pages never change. A campaign is retired if it is not on the roster, and its newest page then has its state.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import cramjam
import msgspec
import numpy as np
from msgspec import Struct

from pipeline.engine import clickables, delivery, holds, periods
from pipeline.engine.batch import Batch
from pipeline.engine.bounds import CLOSED_HOLD_MS, DAY_MS
from pipeline.engine.campaign import campaign_key
from pipeline.engine.compiling import kernel
from pipeline.engine.forgetting import forget_by_ms, note_lost_periods, note_wins_lost_since
from pipeline.engine.journal import EXPIRES_MS, KEY, NOT_FOUND, Journal, JournalView, append, newest
from pipeline.engine.ledger import Books, read_unbounded
from pipeline.engine.payers import Payers, each_payer, payer_at, payer_count
from pipeline.engine.peer_balances import StoredBalances
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Listing

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

PAGE_CAMPAIGNS = 512  # An entry retires no more than this, so that answers barely wait.

# A row of the index. Its flight is that of the campaign and its parents together. If a parent ended it
# early, ENDED_BY is the key of its own parent, and otherwise 0.
END_MS, START_MS, VERSION, ENDED_BY, PAGE = EXPIRES_MS, 2, 3, 4, 5
_COLUMNS = 6


class Page(Struct, array_like=True):
    index_rows: bytes
    contents: bytes  # _Contents, compressed


class _Contents(Struct, array_like=True):
    listings: list[Listing]
    books: list[bytes]
    peer_balances: list[StoredBalances]


class RetiredTotals(Struct, array_like=True):
    """Of all the campaigns that are retired now. They are for display, and so are floats."""

    campaigns: int = 0
    spend_micros: float = 0.0
    value_micros: float = 0.0
    late_micros: float = 0.0

    def add(self, accounts: np.ndarray, sign: int) -> None:
        self.campaigns += sign * len(accounts)
        self.spend_micros += sign * sum(accounts["spend_micros"].tolist())
        self.value_micros += sign * sum(map(read_unbounded, accounts["value"].tolist()))
        self.late_micros += sign * sum(map(read_unbounded, accounts["late"].tolist()))


@kernel
def _add_rows(index: JournalView, rows: np.ndarray) -> None:
    for j in range(len(rows)):
        cells = index.cells[append(index, rows[j, KEY], rows[j, END_MS])]
        for column in range(START_MS, _COLUMNS):
            cells[column] = rows[j, column]


@kernel
def _sort_out_bidders(index: JournalView, batch: Batch, campaigns: np.ndarray, ended: int) -> bool:
    """Give the index `ended` to retired bidders, or NOT_FOUND if they may be in flight. Says if any may."""
    first_ms, last_ms, any_in_flight = 1 << 62, 0, False
    for impression in batch.impressions:
        first_ms, last_ms = min(first_ms, impression.time_ms), max(last_ms, impression.time_ms)
    for k in range(len(campaigns)):
        row = newest(index, batch.keys[k]) if campaigns[k] == UNKNOWN_CAMPAIGN else NOT_FOUND
        if row != NOT_FOUND:
            may_serve = index.cells[row, START_MS] <= last_ms and first_ms < index.cells[row, END_MS]
            campaigns[k] = NOT_FOUND if may_serve else ended
            any_in_flight |= may_serve
    return any_in_flight


@kernel
def _any_payer_is(payers: Payers, is_leaving: np.ndarray) -> bool:
    found = False
    for level in range(payer_count(payers)):
        found |= is_leaving[payer_at(payers, level)[0]]
    return found


@kernel
def _disown_wins(held: JournalView, clickable: JournalView, old_rows: tuple, is_leaving: np.ndarray) -> None:
    """Make outcomes find nothing in the old rows that name these campaigns, whose indexes will be reused."""
    for index in old_rows[0]:
        cells = held.cells[index]
        is_win = cells[holds.STATE] in (holds.HELD, holds.LAPSED) and newest(held, cells[KEY]) == index
        if is_win and _any_payer_is(holds.payers_of(cells), is_leaving):
            holds.add_outcome(held, index, holds.CLAIMED, 0, 0, 0)
    for index in old_rows[1]:
        cells = clickable.cells[index]
        is_win = clickables.is_unclicked(cells) and newest(clickable, cells[KEY]) == index
        if is_win and _any_payer_is(clickables.payers_of(cells), is_leaving):
            append(clickable, cells[KEY], cells[EXPIRES_MS])


class Archive:
    def __init__(self, shard: "Shard") -> None:
        self._shard = shard
        self.pages: list[Page] = []
        self._index = Journal(_COLUMNS)

    def add_page(self, page: Page) -> None:
        rows = np.frombuffer(bytearray(page.index_rows), np.int64).reshape(-1, _COLUMNS)
        _add_rows(self._index.with_room(len(rows)), rows)
        self.pages.append(page)

    def retired_keys(self) -> list[int]:
        """Those of the retired campaigns, in the order in which they were first retired."""
        listed = self._shard.roster.indexes
        return [key for key in dict.fromkeys(self._index.cells[:, KEY].tolist()) if key not in listed]

    def version_of(self, key: int) -> int:
        """The version in which a campaign was last retired, or 0."""
        row = newest(self._index.with_room(0), key) if self.pages else NOT_FOUND
        return 0 if row == NOT_FOUND else self._index.cells.item(row, VERSION)

    def read(self, keys: Iterable[int]) -> Iterator[tuple[list[Listing], Books, list[dict]]]:
        """The listings, books and balances of those of these campaigns that are retired, page by page."""
        index, listed, wanted = self._index.with_room(0), self._shard.roster.indexes, defaultdict(set)
        for key in keys if self.pages else ():
            if key not in listed and (row := newest(index, key)) != NOT_FOUND:
                wanted[index.cells.item(row, PAGE)].add(key)
        for number in sorted(wanted):
            page = self.pages[number]
            contents = msgspec.msgpack.decode(cramjam.zstd.decompress(page.contents).read(), type=_Contents)
            page_keys = np.frombuffer(page.index_rows, np.int64)[KEY::_COLUMNS].tolist()
            places = [place for place, key in enumerate(page_keys) if key in wanted[number]]
            arrays = (
                np.frombuffer(data, like.dtype).reshape(-1, *like.shape[1:])[places]
                for data, like in zip(contents.books, self._shard.books, strict=True)
            )
            yield (
                [contents.listings[place] for place in places],
                Books(*arrays),
                [contents.peer_balances[place] for place in places],
            )

    def revive(self, keys: Iterable[int]) -> None:
        """Bring back those of these campaigns that are retired, and their parents."""
        shard = self._shard
        for listings, stored, balances in list(self.read(keys)):
            campaigns = shard.list_campaigns(listings, with_parents=False)[: len(listings)]
            stored.accounts["revision"] = shard.books.accounts["revision"][campaigns]
            for array, rows in zip(shard.ledger.for_kernels, stored, strict=True):
                array[campaigns] = rows
            shard.ledger.change(campaigns)
            row = newest(self._index.with_room(0), campaign_key(listings[0].campaign.id))
            note_wins_lost_since(shard, self._index.cells.item(row, PAGE), campaigns)
            shard.exchange.peer_balances.load(dict(zip(campaigns, balances, strict=True)))
            shard.progress.retired.add(stored.accounts, -1)
            keys = [*keys, *parent_keys(listings)]
        if self.pages and any(key not in shard.roster.indexes and self.version_of(key) for key in keys):
            self.revive(keys)

    def revive_below(self, campaigns: list[int]) -> None:
        """Bring back the campaigns that ended because these did, as these now end later."""
        keys = self._shard.roster.terms["key"][campaigns]
        for _ in range(2 if self.pages and campaigns else 0):
            keys = self._index.cells[np.isin(self._index.cells[:, ENDED_BY], keys), KEY]
            self.revive(keys.tolist())

    def indexes_for(self, batch: Batch) -> np.ndarray:
        """The index of each of a batch's bidders. A retired one gets an index whose flight has ended."""
        roster = self._shard.roster
        campaigns = roster.indexes_of(batch.keys)
        if self.pages and _sort_out_bidders(self._index.with_room(0), batch, campaigns, roster.ended_index):
            self.revive(batch.keys[campaigns == NOT_FOUND].tolist())
            return self.indexes_for(batch)
        return campaigns

    def tend(self) -> None:
        """Once a day, retire what has ended. If the clock has gone back, revive what has not."""
        shard, progress = self._shard, self._shard.progress
        if progress.retire_at_ms - DAY_MS <= shard.forget_ms < progress.retire_at_ms:
            return
        forget_ms = forget_by_ms(shard)
        if forget_ms and shard.forget_ms < progress.retire_at_ms - DAY_MS:
            self.revive(self._index.cells[self._index.cells[:, END_MS] > forget_ms, KEY].tolist())
        due = self._due(forget_ms)
        self.retire(due[:PAGE_CAMPAIGNS])
        if len(due) <= PAGE_CAMPAIGNS and (shard.forget_ms or not progress.retire_at_ms):
            progress.retire_at_ms = shard.forget_ms + DAY_MS if shard.forget_ms else 1

    def _due(self, forget_ms: int) -> list[int]:
        """The campaigns that nothing late can reach. Children come before their parents."""
        shard, terms, accounts = self._shard, self._shard.roster.terms, self._shard.books.accounts
        is_due = (terms["version"] > 0) & (
            terms["end_ms"] < forget_ms - shard.progress.tuning.retire_after_ms
        )
        is_due &= (accounts["hold_ms"] == 0) | (accounts["last_due_ms"] < forget_ms - CLOSED_HOLD_MS)
        is_due &= accounts["held_micros"] + accounts["below_held_micros"] == 0
        for claim in shard.claims():
            is_due[[payer for payer, _ in each_payer(Payers(claim.campaign, claim.day, claim.parents))]] = (
                False
            )
        is_due[[purse.campaign for purse in shard.exchange.rounds.asked or ()]] = False
        for _ in range(2):
            is_due[terms["parent"][~is_due]] = False
        due, parents = np.flatnonzero(is_due), terms["parent"]
        levels = (parents[due] > 0).astype(int) + (parents[parents[due]] > 0)
        return due[(-levels).argsort(kind="stable")].tolist()

    def retire(self, campaigns: list[int]) -> None:
        """They must have no pending hold, and none of their children may stay."""
        if not campaigns:
            return
        shard, roster = self._shard, self._shard.roster
        self._drop_rows_of(campaigns)
        delivery.flush_tallies(shard, campaigns)
        listings, terms = [roster.listings[campaign] for campaign in campaigns], roster.terms[campaigns]
        ended_by = [
            campaign_key(each.campaign.parent)
            if each.campaign.parent and end_ms < each.campaign.until_ms
            else 0
            for each, end_ms in zip(listings, terms["end_ms"].tolist(), strict=True)
        ]
        columns: tuple = (*(terms[name] for name in ("key", "end_ms", "start_ms", "version")), ended_by)
        rows = np.column_stack([*columns, np.full(len(campaigns), len(self.pages))]).astype(np.int64)
        contents = _Contents(
            listings=listings,
            books=[array[campaigns].tobytes() for array in shard.books],
            peer_balances=list(map(shard.exchange.peer_balances.take, campaigns)),
        )
        self.add_page(Page(rows.tobytes(), cramjam.zstd.compress(msgspec.msgpack.encode(contents), 1).read()))
        shard.progress.retired.add(shard.books.accounts[campaigns], 1)
        shard.strike_off(campaigns)

    def _drop_rows_of(self, campaigns: list[int]) -> None:
        shard, accounts = self._shard, self._shard.books.accounts[campaigns]
        is_leaving = np.zeros(len(shard.roster.terms), bool)
        is_leaving[campaigns] = True
        if (is_theirs := is_leaving[shard.past_purses.cells[:, periods.CAMPAIGN]]).any():
            note_lost_periods(shard, shard.past_purses.keep_only(~is_theirs))
        if accounts["hold_ms"].any():
            last_due_ms, journals = accounts["last_due_ms"].max(), (shard.holds, shard.clickables)
            old_rows = tuple(np.flatnonzero(each.cells[:, EXPIRES_MS] <= last_due_ms) for each in journals)
            views = [each.with_room(len(rows)) for each, rows in zip(journals, old_rows, strict=True)]
            _disown_wins(views[0], views[1], old_rows, is_leaving)


def parent_keys(listings: Iterable[Listing]) -> list[int]:
    return [campaign_key(each.campaign.parent) for each in listings if each.campaign.parent is not None]
