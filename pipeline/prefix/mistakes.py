"""What producers have lately got wrong: rejected records, bids for unknown campaigns, and misnamed fields.

The structs here are also what `dualpace status --json` prints.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from difflib import get_close_matches

import msgspec
import numpy as np
from confluent_kafka import Message
from msgspec import Struct, field

from pipeline.engine.batch import Batch
from pipeline.engine.bounds import MAX_CAMPAIGNS
from pipeline.errors import DualpaceError
from pipeline.formats.campaign_ids import ids_of
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.shapes import near_misses_in
from pipeline.formats.near_misses import NearMisses
from pipeline.formats.records import RejectRecord
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_tail, stored_offsets
from pipeline.prefix.campaign_table import ABSENT, CampaignTable
from pipeline.prefix.overview import Overview
from pipeline.prefix.topics import Topics

MAX_EXAMPLES = 5
_MAX_COMPARED_IDS = 5000  # Among more campaigns than this, a search for similar spellings takes seconds.
_ARROW_START = b"\xff\xff\xff\xff"


class RejectExample(Struct):
    count: int  # how many of the recent rejects have this fault
    time: int  # when the latest of them was written, in epoch milliseconds
    latest: RejectRecord


class Rejects(Struct):
    stored: int = 0  # records in the topic, where one that was written again after a fault counts twice
    recent: int = 0  # distinct rejects in its tail
    examples: list[RejectExample] = field(default_factory=list)  # the commonest first
    note: str | None = None  # why the tail could not be read


class UnknownCampaign(Struct):
    campaign: str
    bids: int  # among the recent impressions
    impression: str  # the id of one that carries such a bid
    near_miss: str | None  # the stored id that was probably meant


class UnknownCampaigns(Struct):
    bids: int = 0  # since the prefix began, as the shards have counted them
    recent_impressions: int = 0
    recent_campaigns: int = 0  # distinct unknown ids among those impressions
    examples: list[UnknownCampaign] = field(default_factory=list)  # the commonest first
    note: str | None = None  # why the tail could not be read


class MisnamedField(Struct):
    topic: str
    field: str
    meant: str
    records: int  # among the recent ones of that topic


class MisnamedFields(Struct):
    examples: list[MisnamedField] = field(default_factory=list)  # the commonest of each topic first
    note: str | None = None  # why a tail could not be read


def recent_rejects(cluster: Cluster, topics: Topics) -> Rejects:
    stored = stored_offsets(cluster, topics.rejects)
    if not (total := sum(map(len, stored.values()))):
        return Rejects()
    try:
        tail = read_tail(cluster, topics.rejects, stored)
    except DualpaceError as error:
        return Rejects(stored=total, note=str(error))
    # A reject that is written again after a fault has the same bytes, and so counts once here.
    times_ms = {message.value() or b"": message.timestamp()[1] for message in tail}
    by_fault: dict[tuple[str, str, str], list[tuple[RejectRecord, int]]] = defaultdict(list)
    for value, time_ms in times_ms.items():
        try:
            reject = msgspec.json.decode(value, type=RejectRecord)
        except (msgspec.DecodeError, RecursionError, UnicodeError):
            continue  # Something other than a worker wrote it.
        # The same fault in another bid, or at another byte, differs only in its numbers.
        by_fault[reject.topic, reject.reason, re.sub(r"\d+", "", reject.detail)].append((reject, time_ms))
    examples = [
        RejectExample(count=len(alike), latest=alike[-1][0], time=alike[-1][1]) for alike in by_fault.values()
    ]
    examples.sort(key=lambda example: (example.count, example.time), reverse=True)
    recent = sum(example.count for example in examples)
    return Rejects(stored=total, recent=recent, examples=examples[:MAX_EXAMPLES])


def recent_unknown_campaigns(cluster: Cluster, topics: Topics, overview: Overview) -> UnknownCampaigns:
    """The shards only count bids for unknown campaigns, so this reads the ids from recent impressions."""
    found = UnknownCampaigns(bids=overview.unknown_bids)
    if not found.bids or not any((stored := stored_offsets(cluster, topics.impressions)).values()):
        return found
    try:
        tail = read_tail(cluster, topics.impressions, stored)
    except DualpaceError as error:
        return UnknownCampaigns(bids=found.bids, note=str(error))
    table = CampaignTable.of(overview.campaigns)
    bids: Counter[str] = Counter()
    carriers: dict[str, str] = {}
    for batch in _batches(tail):
        found.recent_impressions += batch.size
        names, is_unknown = ids_of(batch.keys), table.rows_of_keys(batch.keys) == ABSENT
        indexes, first_bids, counts = np.unique(batch.campaign, return_index=True, return_counts=True)
        for index, first_bid, count in zip(indexes, first_bids, counts.tolist(), strict=True):
            if is_unknown[index]:
                bids[name := names[index]] += count
                carriers[name] = batch.id_of(int(batch.first.searchsorted(first_bid, "right")) - 1)
    found.recent_campaigns = len(bids)
    known = {campaign.id for campaign in table.at(np.arange(len(table))[-MAX_CAMPAIGNS:])} if bids else set()
    found.examples = [
        UnknownCampaign(name, bids=count, impression=carriers[name], near_miss=near_miss(name, known))
        for name, count in bids.most_common(MAX_EXAMPLES)
    ]
    return found


def recent_misnamed_fields(cluster: Cluster, topics: Topics) -> MisnamedFields:
    """Near misses of fields, such as `user_id`, among the last impressions and outcomes."""
    found = MisnamedFields()
    for topic, kind in (topics.impressions, "impression"), (topics.outcomes, "outcome"):
        try:
            stored = stored_offsets(cluster, topic)
            tail = read_tail(cluster, topic, stored) if any(stored.values()) else []
        except DualpaceError as error:
            found.note = str(error)
            continue
        counts = NearMisses()
        for message in tail:
            value = message.value() or b""
            if kind == "impression" and value.startswith(_ARROW_START):
                from pipeline.formats.arrow.records import decode_arrow  # pyarrow is slow to import

                decode_arrow(value, 0, message.timestamp()[1], near_misses=counts)
            else:
                counts.update(near_misses_in(value, kind))
        found.examples += [
            MisnamedField(topic, field=each.found, meant=each.meant, records=count)
            for each, count in counts.most_common(MAX_EXAMPLES)
        ]
    return found


def near_miss(name: str, known: Collection[str]) -> str | None:
    """The known id that differs only in case or in the space around it, or else one spelled much alike."""
    by_plain_form = {each.strip().casefold(): each for each in sorted(known)}
    plain = name.strip().casefold()
    if plain in by_plain_form:
        return by_plain_form[plain]
    if len(known) > _MAX_COMPARED_IDS:
        return None
    guesses = get_close_matches(plain, by_plain_form, n=1, cutoff=0.75)
    return by_plain_form[guesses[0]] if guesses else None


def _batches(messages: list[Message]) -> Iterator[Batch]:
    """Decode impressions. Arrow is known by its first bytes, as reading a header that is not UTF-8 fails."""
    values, timestamps_ms = [], []
    for message in messages:
        value, timestamp_ms = message.value() or b"", message.timestamp()[1]
        if value.startswith(_ARROW_START):
            from pipeline.formats.arrow.records import decode_arrow  # pyarrow is slow to import

            yield decode_arrow(value, 0, timestamp_ms)[0]
        else:
            values.append(value)
            timestamps_ms.append(timestamp_ms)
    if values:
        yield decode_json(values, range(len(values)), timestamps_ms)[0]
