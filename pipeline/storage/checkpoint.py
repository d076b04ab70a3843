"""A shard's state as records of two compacted tables, so that a checkpoint costs what has changed.

A root holds the small state with the log position that it covers, and names pages. Every key carries a
version that only rises along the log, and a key's value is the same whoever writes it. A writer
deletes only keys older than its own, and only once its root is stored. So the root with the highest
position is always whole, even if a worker that has lost the shard goes on writing.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, convert
from msgspec.structs import astuple

from pipeline.engine.entries import Source
from pipeline.engine.exchange import Claim, Rounds
from pipeline.engine.journal import Journal, page_spans
from pipeline.engine.ledger import Books
from pipeline.engine.retirement import Page
from pipeline.engine.roster import Listing
from pipeline.engine.settling import WaitingClicks
from pipeline.engine.shard import Progress, Shard, Waiting
from pipeline.engine.upgrading import widen_holds
from pipeline.errors import DualpaceError
from pipeline.storage import format1
from pipeline.storage.envelope import Kind, format_of, raw, seal, unseal
from pipeline.storage.log import PackedBatch, pack_batch, unpack_batch
from pipeline.storage.pieces import whole_values

CAMPAIGNS_PER_PAGE = 128
# These have a table of their own, which only a shard's owner need read.
JOURNALS = ("ids", "wins", "holds", "past_purses", "id_texts", "clickables", "referrals")

Writes = dict["Key", bytes | None]  # None deletes


class Key(NamedTuple):
    shard: int
    part: str  # root, roster, books, archive, deliveries or one of JOURNALS
    page: int
    version: int
    piece: int = 0  # A value that is too large for one record goes on under further keys.

    def __bytes__(self) -> bytes:
        return "/".join(map(str, self if self.piece else self[:-1])).encode()

    @classmethod
    def parse(cls, key: bytes) -> "Key":
        shard, part, *numbers = key.decode().split("/")
        return cls(int(shard), part, *map(int, numbers))


class _Root(Struct, array_like=True):
    shards: int
    progress: Progress
    clock: bytes
    hold_totals: bytes
    rounds: Any  # Rounds, in the layout of its format
    waiting: list[tuple[Source, PackedBatch, list[Any], int]]  # with claims in the layout of its format
    roster_versions: list[int]
    books_versions: list[int]
    journals: dict[str, tuple[int, int]]  # head and tail
    # The rest are absent in format 1.
    waiting_clicks: list[WaitingClicks] = []
    archive_pages: int = 0


class _RosterPage(Struct, array_like=True):
    listings: list[Listing | None]
    revisions: list[int]


class _BooksPage(Struct, array_like=True):
    arrays: list[bytes]
    peer_balances: dict[int, dict[Any, list[list[int]]]]


class Checkpoint(NamedTuple):
    """Write the stages in order, each only when all before it, and every effect so far, is acknowledged."""

    pages: Writes
    root: Writes
    deletions: Writes


def checkpoint_of(shard: Shard, stored: Iterable[Key]) -> Checkpoint:
    """What to write, given the shard's keys that the tables hold already."""
    stored, books, is_old = set(stored), shard.books, shard.format == format1.FORMAT
    starts = np.arange(0, len(books.accounts), CAMPAIGNS_PER_PAGE)
    root = _Root(
        shards=shard.shards,
        progress=format1.pack_progress(shard.progress) if is_old else shard.progress,
        clock=format1.pack_clock(shard.clocks[0]) if is_old else shard.clocks.tobytes(),
        hold_totals=format1.pack_hold_totals(shard.hold_totals) if is_old else shard.hold_totals.tobytes(),
        rounds=format1.pack_rounds(shard.exchange.rounds) if is_old else shard.exchange.rounds,
        waiting=[
            (
                format1.pack_source(each.source, shard.format),
                pack_batch(each.batch),
                format1.pack_claims(each.claims) if is_old else each.claims,
                each.rounds,
            )
            for each in shard.waiting
        ],
        roster_versions=np.add.reduceat(shard.roster.revisions, starts).tolist(),
        books_versions=(
            np.add.reduceat(books.accounts["revision"], starts) + _funnel_sums(books, starts)
        ).tolist(),
        journals={name: (journal.head, journal.tail) for name, journal in _journals(shard).items()},
        waiting_clicks=shard.settler.waiting,
        archive_pages=len(shard.archive.pages),
    )
    root_key = Key(shard.number, "root", 0, shard.progress.position)
    keys = _page_keys(shard.number, root)
    current = {(key.part, key.page): key.version for key in (root_key, *keys)}

    def is_outdated(key: Key) -> bool:
        if key.part in root.journals and key.page < root.journals[key.part][0] // Journal.page_rows:
            return True
        return key.version < current.get((key.part, key.page), 0)

    return Checkpoint(
        {key: _encode_page(shard, key) for key in keys if key not in stored},
        {root_key: seal(Kind.ROOT, astuple(root)[:-2] if is_old else root, shard.format, compress=True)},
        dict.fromkeys(filter(is_outdated, stored)),
    )


def restore(number: int, shards: int, stored: Mapping[Key, bytes], *, journals: bool = True) -> Shard:
    """The shard at its newest whole checkpoint, or a new one if it has none.

    A new one is in format 1, since its log may begin so. The first entry of a newer format upgrades it.
    Without `journals` it is fit only for a statement.
    """
    stored = whole_values(stored)
    roots = sorted((key for key in stored if key.part == "root"), reverse=True)
    for root_key in roots:
        root = unseal(stored[root_key], _Root)
        if root.shards != shards:
            raise DualpaceError(
                f"the checkpoint was written with {root.shards} shards and the topics now have {shards}: "
                "partitions must never be added to dualpace's internal topics"
            )
        keys = [key for key in _page_keys(number, root) if journals or key.part not in JOURNALS]
        # Reading takes time, in which another worker may have moved on. An older root is as true.
        if all(key in stored for key in keys):
            shard = Shard(number, shards, format_of(stored[root_key]))
            _fill(shard, root, partial(_pages_of, keys, stored), journals)
            return shard
    if roots:
        raise DualpaceError(f"shard {number}: the checkpoint at log offset {roots[0].version} lacks pages")
    return Shard(number, shards, format1.FORMAT)


def _funnel_sums(books: Books, starts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(books.funnel.reshape(-1), starts * books.funnel.shape[1])


def _journals(shard: Shard) -> dict[str, Journal]:
    names = format1.JOURNALS if shard.format == format1.FORMAT else (*JOURNALS, "deliveries")
    return {name: getattr(shard, name) for name in names}


def _columns(journal: Journal, name: str, format: int) -> int:
    return format1.HOLD_COLUMNS if (name, format) == ("holds", format1.FORMAT) else journal.columns


def _page_keys(number: int, root: _Root) -> list[Key]:
    keys = [Key(number, "roster", *page) for page in enumerate(root.roster_versions)]
    keys += [Key(number, "books", *page) for page in enumerate(root.books_versions)]
    keys += [Key(number, "archive", page, 0) for page in range(root.archive_pages)]
    for name, span in root.journals.items():
        for start, end in page_spans(*span):
            keys.append(Key(number, name, start // Journal.page_rows, end - start))
    return keys


def _encode_page(shard: Shard, key: Key) -> bytes:
    if key.part == "archive":
        return seal(Kind.PAGE, shard.archive.pages[key.page], shard.format)
    if key.part in _journals(shard):
        journal = _journals(shard)[key.part]
        start = key.page * Journal.page_rows - journal.head
        cells = journal.cells[start : start + key.version, : _columns(journal, key.part, shard.format)]
        # By column it compresses far better, and better still with each byte of a row as a column.
        table = cells if shard.format == format1.FORMAT else cells.view(np.uint8)
        return seal(Kind.PAGE, raw(table.T), shard.format, compress=True)
    campaigns = range(key.page * CAMPAIGNS_PER_PAGE, (key.page + 1) * CAMPAIGNS_PER_PAGE)
    is_old = shard.format == format1.FORMAT
    if key.part == "roster":
        indexes = range(max(campaigns.start, 1), min(campaigns.stop, len(shard.roster.terms)))
        listings = list(map(shard.roster.listings.get, indexes))
        roster = _RosterPage(listings, shard.roster.revisions[indexes].tolist())
        body = format1.pack_listings(list(filter(None, listings))) if is_old else roster
        return seal(Kind.PAGE, body, shard.format, compress=True)
    books = Books(*(array[campaigns.start : campaigns.stop] for array in shard.books))
    balances = shard.exchange.peer_balances.stored(campaigns)
    page = _BooksPage(
        arrays=list(map(raw, format1.pack_books(books) if is_old else books)),
        peer_balances=format1.pack_peer_balances(balances) if is_old else balances,
    )
    return seal(Kind.PAGE, page, shard.format, compress=True)


def _pages_of(keys: list[Key], stored: Mapping[Key, bytes], part: str) -> list[bytes]:
    return [stored[key] for key in keys if key.part == part]


def _roster_page(page: bytes) -> _RosterPage:
    """A page that has not changed since the upgrade is still in the old format."""
    if format_of(page) != format1.FORMAT:
        return unseal(page, _RosterPage)
    listings = format1.unpack_listings(page)
    return _RosterPage(list(listings), [listing.version for listing in listings])


def _fill(shard: Shard, root: _Root, pages_of: Callable[[str], list[bytes]], journals: bool) -> None:
    is_old = shard.format == format1.FORMAT
    shard.progress = format1.unpack_progress(root.progress) if is_old else root.progress
    if is_old:
        format1.unpack_clock(root.clock, shard.clocks[0])
        format1.unpack_hold_totals(root.hold_totals, shard.hold_totals)
    else:
        shard.clocks[:] = np.frombuffer(root.clock, shard.clocks.dtype)
        shard.hold_totals[:] = np.frombuffer(root.hold_totals, shard.hold_totals.dtype)
    shard.exchange.rounds = format1.unpack_rounds(root.rounds) if is_old else convert(root.rounds, Rounds)
    for source, batch, stored_claims, rounds in root.waiting:
        claims = format1.unpack_claims(stored_claims) if is_old else list(map(Claim._make, stored_claims))
        shard.waiting.append(Waiting(source, unpack_batch(batch), claims, rounds))
    shard.settler.waiting = root.waiting_clicks
    roster = list(map(_roster_page, pages_of("roster")))
    shard.roster.restore(
        [listing for page in roster for listing in page.listings],
        [revision for page in roster for revision in page.revisions],
    )
    for stored_page in pages_of("archive"):
        shard.archive.add_page(unseal(stored_page, Page))
    shard.fit_to_roster()
    books = [unseal(page, _BooksPage) for page in pages_of("books")]
    stored = [b"".join(parts) for parts in zip(*(page.arrays for page in books), strict=True)]
    if is_old:
        format1.unpack_books(stored, shard.ledger.for_kernels)
    else:
        for array, data in zip(shard.ledger.for_kernels, stored, strict=True):
            array[:] = np.frombuffer(data, array.dtype).reshape(array.shape)
    for page in books:
        balances = page.peer_balances
        shard.exchange.peer_balances.load(format1.unpack_peer_balances(balances) if is_old else balances)
    for name, journal in _journals(shard).items():
        if name in JOURNALS and not journals:
            continue
        pages = [_cells_in(page, journal, name) for page in pages_of(name)]
        journal.load(root.journals[name][0], np.concatenate([journal.cells, *pages]))


def _cells_in(page: bytes, journal: Journal, name: str) -> np.ndarray:
    """A full page that was written before the upgrade is still in the old format."""
    columns = _columns(journal, name, format_of(page))
    if format_of(page) == format1.FORMAT:
        cells = np.frombuffer(unseal(page, bytes), np.int64).reshape(columns, -1).T
    else:
        cells = np.frombuffer(unseal(page, bytes), np.uint8).reshape(8 * columns, -1).T.copy().view(np.int64)
    if columns < journal.columns:
        widen_holds(cells := np.pad(cells, ((0, 0), (0, journal.columns - columns))))
    return cells
