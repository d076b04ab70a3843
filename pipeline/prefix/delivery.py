"""What each campaign delivered on each local day, as of the last checkpoints. See engine/delivery.py."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import add
from typing import NamedTuple

from pipeline.engine.bounds import DAY_MS, LATE_DAYS
from pipeline.engine.campaign import campaign_key
from pipeline.engine.delivery import OPENING_DAY, Closing, Delivered, unclosed
from pipeline.engine.ledger import read_unbounded
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import Listing
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.prefix.stored_shards import read_checkpoints
from pipeline.prefix.topics import Topics
from pipeline.storage import format1
from pipeline.storage.envelope import is_foreign, unseal


class Row(NamedTuple):
    """A campaign's own figures, without those of the campaigns below it."""

    campaign: str
    day: int  # since 1970, or OPENING_DAY
    wins: int
    spend_micros: int
    value_micros: int
    held_micros: int
    late_micros: int
    final: bool


class Delivery(NamedTuple):
    rows: list[Row]  # by campaign, then by day
    missing_wins: int  # those that the shards have counted and no day has, because closings were lost
    undated: list[str]  # the campaigns whose opening row was left out, though it may have some of the days


@dataclass
class _Known:
    """What the shards know of a campaign."""

    listing: Listing
    hold_ms: int = 0  # the longest that any of its wins has had
    is_retired: bool = True


def read_delivery(cluster: Cluster, topics: Topics, *, days: range, ids: Collection[str] = ()) -> Delivery:
    """With no `ids`, every campaign is included."""
    # The checkpoints come first, since each closing is stored before any checkpoint that covers it.
    shards = read_checkpoints(cluster, topics)
    wanted = set(map(campaign_key, ids))
    totals: dict[tuple[int, int], list[int]] = defaultdict(lambda: [0] * len(Delivered._fields[2:]))
    missing_wins = sum(
        shard.progress.reasons[reason] for shard in shards for reason in (Reason.ALLOCATED, Reason.HOUSE)
    )
    opened: set[int] = set()
    dated_earlier: set[int] = set()
    for change in chain(_closed(cluster, topics, shards), *map(_in_checkpoint, shards)):
        missing_wins -= change.wins
        if wanted and change.key not in wanted:
            continue
        if change.day in days:
            totals[change[:2]] = list(map(add, totals[change[:2]], change[2:]))
        elif change.wins and change.day < days.start:
            (opened if change.day == OPENING_DAY else dated_earlier).add(change.key)

    known = _look_up(shards, wanted or {key for key, _ in totals} | opened - dated_earlier)
    if unknown := [each for each in ids if campaign_key(each) not in known]:
        raise DualpaceError(f"the shards have no campaign {unknown[0]!r}. See: dualpace campaigns list")
    # A shard that has had no traffic has no clock, and nothing that could change.
    forget_ms = min((shard.forget_ms for shard in shards if shard.seen), default=0)
    forget_ms = min(forget_ms, time.time_ns() // 1_000_000)
    can_be_final = not missing_wins and all(shard.format > format1.FORMAT for shard in shards if shard.seen)
    rows = []
    for (key, day), amounts in totals.items():
        if any(amounts):
            total = Delivered(key, day, *amounts)
            is_final = can_be_final and not total.held_micros and _is_over(known[key], day, forget_ms)
            rows.append(Row(known[key].listing.campaign.id, *total[1:], final=is_final))
    campaigns = (known[key].listing.campaign for key in opened - dated_earlier)
    undated = [each.id for each in campaigns if each.local_day(each.until_ms - 1) >= days.start]
    return Delivery(sorted(rows), missing_wins, sorted(undated))


def _closed(cluster: Cluster, topics: Topics, shards: list[Shard]) -> Iterator[Delivered]:
    """The rows of each closing that the checkpoints cover, once. The rows of later ones are still in them."""
    seen = set()
    for message in read_topic(cluster, topics.delivery) if topics.delivery in topics.partitions else ():
        if is_foreign(record := message.value() or b""):
            continue
        closing = unseal(record, Closing)
        is_covered = closing.generation < topics.generation or (
            closing.generation == topics.generation
            and closing.number < shards[closing.shard].progress.closings
        )
        if is_covered and (name := (closing.generation, closing.shard, closing.number)) not in seen:
            seen.add(name)
            yield from closing.rows


def _in_checkpoint(shard: Shard) -> Iterator[Delivered]:
    if shard.format > format1.FORMAT:
        yield from unclosed(shard)
        return
    for key, campaign in shard.roster.indexes.items():
        account = shard.books.accounts[campaign]
        yield Delivered(
            key=key,
            day=OPENING_DAY,
            wins=int(account["wins"]),
            spend_micros=int(account["spend_micros"]),
            value_micros=read_unbounded(account["value"]),
            held_micros=int(account["held_micros"]),
            late_micros=read_unbounded(account["late"]),
        )


def _look_up(shards: list[Shard], keys: set[int]) -> dict[int, _Known]:
    known: dict[int, _Known] = {}

    def note(listing: Listing, hold_ms: int, *, is_retired: bool) -> None:
        each = known.setdefault(campaign_key(listing.campaign.id), _Known(listing))
        each.listing = max(each.listing, listing, key=lambda listing: listing.version)
        each.hold_ms = max(each.hold_ms, hold_ms)
        each.is_retired &= is_retired

    for shard in shards:
        for key in keys & shard.roster.indexes.keys():
            campaign = shard.roster.indexes[key]
            hold_ms = shard.books.accounts["hold_ms"].item(campaign)
            note(shard.roster.listings[campaign], hold_ms, is_retired=not shard.seen)
        for listings, books, _ in shard.archive.read(keys):
            for listing, hold_ms in zip(listings, books.accounts["hold_ms"].tolist(), strict=True):
                note(listing, hold_ms, is_retired=True)
    return known


def _is_over(known: _Known, day: int, forget_ms: int) -> bool:
    """Whether the time is up for the day's late impressions, and for their outcomes."""
    if known.is_retired or day == OPENING_DAY:
        return True
    campaign = known.listing.campaign
    return day < campaign.local_day(forget_ms - LATE_DAYS * DAY_MS - max(campaign.hold_ms, known.hold_ms))
