"""Dealing the state of some sealed shards out to another number of shards.

Rows about users go to the shard of their bucket. What each campaign has committed is added up and divided
evenly, and its allowances start afresh as after a cut: no new shard spends until it has heard that none is
in debt. The new shards also keep how far each old one had come, to drop the inputs that Admit sends again.

Rows from format 1 name no user. Its recent ids, capped wins and closed holds are copied to every new shard,
which keeps all caps exact. Its pending holds cannot be, so they must close first.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from pipeline.engine import caps, clickables, holds, id_texts, periods
from pipeline.engine.batch import BUCKET_BITS, NO_BUCKET
from pipeline.engine.journal import EXPIRES_MS, KEY, Journal
from pipeline.engine.ledger import CARRY_MICROS, read_unbounded
from pipeline.engine.limits import FIRST_SLOTS, KIND_COUNT, KIND_OF_SLOT, LimitKind
from pipeline.engine.payers import parents_in, renumber_parents
from pipeline.engine.positions import EarlierShards
from pipeline.engine.retirement import PAGE_CAMPAIGNS
from pipeline.engine.roster import Listing
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError

_BUCKETS = (1 << BUCKET_BITS) - 1
_DIVIDED = ("spend_micros", "below_spend_micros", "counted_late_micros", "wins", "below_wins", "clicks")
_DIVIDED_FLOATS = ("returned", "clicked_micros", "click_delays_ms", "expected_micros", "awaited_micros")
_LATEST = ("hold_ms", "last_due_ms", "awaited_at_ms")
_UNBOUNDED = ("value", "late", "below_value", "below_late")


def has_holds_from_format_1(shard: Shard) -> bool:
    return bool((holds.pending_holds(shard.holds, shard.hold_totals)[:, holds.BUCKET] == NO_BUCKET).any())


def reshard(old: Sequence[Shard], count: int, generation: int) -> list[Shard]:
    """The shards of a later generation. This uses up the old ones, which must all be sealed."""
    assert all(shard.progress.is_sealed for shard in old)
    if any(map(has_holds_from_format_1, old)):
        raise DualpaceError("some holds from before the upgrade are still open, and name no user")
    new = [Shard(number, count) for number in range(count)]
    _carry_progress(old, new, generation)
    retired = list(dict.fromkeys(key for shard in old for key in shard.archive.retired_keys()))
    moved: set[int] = set()
    _move_campaigns(old, new, [key for shard in old for key in shard.roster.indexes], moved)
    _move_users(old, new)
    _count_holds(new)
    # The retired go a page at a time, since all of them at once would take too much memory.
    for start in range(0, len(retired), PAGE_CAMPAIGNS):
        keys = _move_campaigns(old, new, retired[start : start + PAGE_CAMPAIGNS], moved)
        for shard in old:
            shard.strike_off([shard.roster.indexes[key] for key in keys if key in shard.roster.indexes])
        for shard in new:
            campaigns, parents = (
                map(shard.roster.indexes.__getitem__, keys),
                set(shard.roster.terms["parent"]),
            )
            shard.archive.retire([campaign for campaign in campaigns if campaign not in parents])
    return new


def _carry_progress(old: Sequence[Shard], new: Sequence[Shard], generation: int) -> None:
    busiest, first = max(old, key=lambda shard: shard.seen), old[0].progress
    inputs = [{source: at for source, at in shard.progress.sources.items() if source[0]} for shard in old]
    settlements = [shard.progress.settlements for shard in old]
    sealed = EarlierShards(first.generation, inputs, settlements, [shard.progress.sealed_at for shard in old])
    for shard in new:
        shard.clocks[:] = busiest.clocks
        shard.clocks["strays"] = 0
        shard.tune(busiest.progress.tuning)
        shard.progress.generation, shard.progress.rule = generation, busiest.progress.rule
        shard.progress.earlier = [*first.earlier, sealed]
        shard.progress.settlements = max(settlements)
    # Counts that belong to no campaign go to the first shard.
    totals = new[0].hold_totals[0]
    new[0].progress.reasons = np.sum([shard.progress.reasons for shard in old], axis=0).tolist()
    new[0].clocks["strays"] = sum(shard.clocks["strays"] for shard in old)
    new[0].ledger.change(0).funnel[0] = sum(shard.books.funnel[0] for shard in old)
    totals["results"] = sum(shard.hold_totals["results"][0] for shard in old)
    unmatched_micros = sum(read_unbounded(shard.hold_totals["unmatched"][0]) for shard in old)
    totals["unmatched"] = divmod(unmatched_micros, CARRY_MICROS)[::-1]


def _share(totals: np.ndarray, shard: Shard) -> np.ndarray:
    return totals // shard.shards + (shard.number < totals % shard.shards)


def _move_campaigns(
    old: Sequence[Shard], new: Sequence[Shard], keys: list[int], moved: set[int]
) -> list[int]:
    """Move those of these campaigns, and of their parents, that have not been moved. Returns their keys."""
    found: dict[int, None] = {}
    wanted = [key for key in keys if key not in moved]
    while wanted:
        for shard in old:
            shard.archive.revive(wanted)
        wanted = [
            key for shard in old for key in shard.roster.indexes if key not in moved and key not in found
        ]
        found |= dict.fromkeys(wanted)
    newest: dict[int, Listing] = {}
    for key in found:
        known = (each.roster.listings[at] for each in old if (at := each.roster.indexes.get(key)))
        newest[key] = max(known, key=lambda listing: listing.version)
    moved.update(newest)
    listings = [replace(listing, cut_at=(listing.version,) * KIND_COUNT) for listing in newest.values()]
    # A shard that has never heard of a campaign gives it index 0, whose books must then be empty.
    places = [shard.roster.indexes_of(np.array(list(newest), np.int64)) for shard in old]
    for shard in old:
        shard.ledger.clear([0])
    purses = list(_periods_of(old, places))
    for shard in new:
        campaigns = shard.list_campaigns(listings)[: len(listings)]
        _fill_books(shard, campaigns, old, places)
        _fill_periods(shard, campaigns, purses)
    return list(newest)


def _fill_books(shard: Shard, campaigns: list[int], old: Sequence[Shard], places: list[np.ndarray]) -> None:
    def gathered(part: str) -> np.ndarray:
        return np.stack([getattr(each.books, part)[at] for each, at in zip(old, places, strict=True)])

    books, accounts, known = shard.ledger.change(campaigns), gathered("accounts"), gathered("known")
    for name in _DIVIDED:
        books.accounts[name][campaigns] = _share(accounts[name].sum(axis=0), shard)
    for name in _DIVIDED_FLOATS:
        books.accounts[name][campaigns] = accounts[name].sum(axis=0) / shard.shards
    for name in _LATEST:
        books.accounts[name][campaigns] = accounts[name].max(axis=0)
    for name in known.dtype.names or ():
        books.known[name][campaigns] = known[name].max(axis=0)
    # This shard may get its capped wins though its share of the count is 0. See forgetting.py.
    has_won = (accounts["wins"] + accounts["below_wins"]).any(axis=0)
    books.known["caps_from_ms"][campaigns] = np.maximum(books.known["caps_from_ms"][campaigns], has_won)
    books.paces["price"][campaigns] = np.median(gathered("quotes")["price"], axis=0)
    books.quotes["bonus_micros"][campaigns] = np.median(gathered("quotes")["bonus_micros"], axis=0)
    goal, budget = FIRST_SLOTS[LimitKind.GOAL], FIRST_SLOTS[LimitKind.BUDGET]
    books.purses["committed"][campaigns, goal] = _share(
        gathered("purses")["committed"][..., goal].sum(0), shard
    )
    books.purses["committed"][campaigns, budget] = sum(
        books.accounts[name][campaigns] for name in _DIVIDED[:3]
    )
    if shard.number == 0 and campaigns:
        books.funnel[campaigns] = gathered("funnel").sum(axis=0)
        for name in _UNBOUNDED:
            totals = (sum(map(read_unbounded, parts)) for parts in accounts[name].swapaxes(0, 1).tolist())
            books.accounts[name][campaigns] = [divmod(total, CARRY_MICROS)[::-1] for total in totals]


def _periods_of(old: Sequence[Shard], places: list[np.ndarray]) -> Iterator[tuple[int, int, int, int]]:
    """(place, kind, period, committed) for the days and months that no old shard has lost, latest first."""
    found: dict[tuple[int, int, int], dict[int, int]] = defaultdict(dict)
    for shard, campaigns in zip(old, places, strict=True):
        place_of = {campaign: place for place, campaign in enumerate(campaigns.tolist())}
        columns = [periods.CAMPAIGN, periods.KIND, periods.PERIOD, periods.COMMITTED]
        for campaign, kind, period, committed in shard.past_purses.cells[:, columns].tolist():
            if campaign in place_of:
                found[place_of[campaign], kind, period][shard.number] = committed
        purses = shard.books.purses[campaigns]
        at = np.nonzero(purses["period"])
        columns_at = (*at, purses["period"][at], purses["committed"][at])
        for place, slot, period, committed in np.column_stack(columns_at).tolist():
            found[place, int(KIND_OF_SLOT[slot]), period][shard.number] = committed
    firsts = [shard.books.known["first_periods"][at].tolist() for shard, at in zip(old, places, strict=True)]
    for (place, kind, period), by_shard in sorted(found.items(), reverse=True):
        if all(number in by_shard or period >= first[place][kind] for number, first in enumerate(firsts)):
            yield place, kind, period, sum(by_shard.values())


def _fill_periods(shard: Shard, campaigns: list[int], purses: list[tuple[int, int, int, int]]) -> None:
    books, used = shard.ledger.for_kernels, defaultdict(int)  # type: ignore[var-annotated]
    in_slots, put_away = books.purses[["period", "committed"]], []
    for place, kind, period, total in purses:
        campaign, committed = campaigns[place], total // shard.shards + (shard.number < total % shard.shards)
        slot = FIRST_SLOTS[kind] + used[campaign, kind]
        used[campaign, kind] += 1
        if slot < FIRST_SLOTS[kind + 1]:
            in_slots[campaign, slot] = period, committed
        else:
            put_away.append((campaign, kind, period, committed))
    past = shard.past_purses.with_room(len(put_away))
    for campaign, kind, period, committed in put_away:
        row = periods.add_past_purse(past, campaign, kind, period, int(books.accounts["hold_ms"][campaign]))
        past.cells[row, periods.COMMITTED] = committed


def _newest_rows(journal: Journal) -> np.ndarray:
    """The indexes of the rows that no later one has replaced."""
    from_the_end = np.unique(journal.cells[::-1, KEY], return_index=True)[1]
    return np.sort(len(journal) - 1 - from_the_end)


def _deal(new: Sequence[Shard], name: str, parts: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Deal (rows, buckets) out to the journal `name`, in order of time. Those with no bucket come first."""
    for shard in new:
        rows, buckets = (
            np.concatenate(column)
            for column in zip(*(_own(shard, rows, buckets) for rows, buckets in parts), strict=True)
        )
        order = np.lexsort((rows[:, EXPIRES_MS] & caps.TIME_MASK, buckets != NO_BUCKET))
        getattr(shard, name).load(0, rows[order])
        if name == "ids":
            shard.progress.ids_from_format_1 = int((buckets == NO_BUCKET).sum())


def _own(shard: Shard, rows: np.ndarray, buckets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_own = (buckets % shard.shards == shard.number) | (buckets == NO_BUCKET)
    return rows[is_own], buckets[is_own]


def _move_users(old: Sequence[Shard], new: Sequence[Shard]) -> None:
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for shard in old:
        renumbered = new[0].roster.indexes_of(shard.roster.terms["key"])
        for name, (rows, buckets) in _rows_by_bucket(shard, renumbered).items():
            if shard.progress.generation and shard.number:  # The first has the same copies from format 1.
                rows, buckets = rows[buckets != NO_BUCKET], buckets[buckets != NO_BUCKET]
            parts[name].append((rows, buckets))
    for name, each in parts.items():
        _deal(new, name, each)
    texts = np.concatenate([shard.id_texts.cells for shard in old])
    for shard in new:
        shard.id_texts.load(0, texts[np.isin(texts[:, KEY], shard.holds.cells[:, KEY])])
        _part_namesakes(shard)


def _part_namesakes(shard: Shard) -> None:
    """One id can have had rows on several shards, under different users. Only one of them can be found.

    That is a hold if there is one. Any other row that is pending gets a key that no outcome has, so that it
    still expires and has its settlement.
    """
    rows = shard.holds.cells.copy()
    order = np.lexsort((-rows[:, holds.STATE], rows[:, KEY]))
    hidden = order[:-1][rows[order[:-1], KEY] == rows[order[1:], KEY]]
    is_pending = rows[hidden, holds.STATE] <= holds.EARLY
    pending = hidden[is_pending].tolist()
    for index, text in zip(
        pending, id_texts.read_ids(shard.id_texts, rows[pending, KEY].tolist()), strict=True
    ):
        rows[index, KEY] ^= shard.progress.generation << 32 | index + 1
        data = np.frombuffer(bytearray(text or "", "utf-8"), np.uint8)
        texts = shard.id_texts.with_room(id_texts.rows_for(1, len(data)))
        id_texts.keep_id(texts, rows.item(index, KEY), data, rows.item(index, EXPIRES_MS))
    shard.holds.load(0, np.delete(rows, hidden[~is_pending], axis=0))


def _rows_by_bucket(shard: Shard, renumbered: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each journal's rows, with their campaigns renumbered, and the bucket of each."""
    ids, referrals = shard.ids.cells, shard.referrals.cells
    id_buckets = ids[:, EXPIRES_MS] & _BUCKETS
    id_buckets[: max(0, shard.progress.ids_from_format_1 - shard.ids.head)] = NO_BUCKET

    kept = _newest_rows(shard.holds)
    held = shard.holds.cells[kept]
    is_behind = kept < shard.hold_totals["cursor"][0]
    held[is_behind & (held[:, holds.STATE] == holds.HELD), holds.STATE] = holds.LAPSED
    # An early outcome from format 1 has no bucket, and on every shard it would be counted many times.
    held = held[(held[:, holds.STATE] != holds.EARLY) | ~(is_behind | (held[:, holds.BUCKET] == NO_BUCKET))]
    held[:, holds.CAMPAIGN] = renumbered[held[:, holds.CAMPAIGN]]
    held[:, holds.PARENTS] = renumber_parents(held[:, holds.PARENTS], renumbered)

    clickable, click_buckets = clickables.renumber(
        shard.clickables.cells[_newest_rows(shard.clickables)], renumbered
    )
    return {
        "ids": (ids, id_buckets),
        "wins": (shard.wins.cells, caps.buckets_of(shard.wins.cells)),
        "holds": (held, held[:, holds.BUCKET]),
        "clickables": (clickable, click_buckets),
        "referrals": (referrals, referrals[:, KEY] & _BUCKETS),
    }


def _count_holds(new: Sequence[Shard]) -> None:
    """Put the money of each pending hold in the books of the shard that now has it."""
    for shard in new:
        pending, books = holds.pending_holds(shard.holds, shard.hold_totals), shard.ledger.for_kernels
        payers = [pending[:, holds.CAMPAIGN], *parents_in(pending[:, holds.PARENTS])]
        for level, campaigns in enumerate(payers):
            micros = pending[:, holds.COST] * (campaigns > 0)
            np.add.at(books.accounts["below_held_micros" if level else "held_micros"], campaigns, micros)
            np.add.at(books.purses["committed"][:, FIRST_SLOTS[LimitKind.BUDGET]], campaigns, micros)
