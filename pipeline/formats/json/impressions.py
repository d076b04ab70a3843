"""JSON impressions, checked and turned into a Batch."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, count
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, field

from pipeline.engine.batch import IMPRESSION, Batch, Texts, hash_texts
from pipeline.engine.bounds import MAX_BIDS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.formats.campaign_ids import keys_of
from pipeline.formats.fields import (
    check_amount,
    check_bid_count,
    check_id,
    check_optional_id,
    check_partition,
    check_time,
)
from pipeline.formats.json.runs import (
    Run,
    RunDecoder,
    decode_isolated,
    either_name,
    encode_ids,
    int64s,
    user_of,
)
from pipeline.formats.json.scan import (
    ABSENT,
    BID_COUNT,
    ID_BYTES,
    TIME,
    USER_BYTES,
    Fields,
    OptionalFields,
    scan,
)
from pipeline.formats.json.shapes import count_near_misses
from pipeline.formats.near_misses import NearMisses
from pipeline.formats.optional_fields import hash_keys
from pipeline.formats.records import Bid, Impression
from pipeline.formats.rejects import Fault, Reject


def decode_json(
    values: Sequence[bytes | None],
    offsets: Sequence[int],
    timestamps_ms: Sequence[int],
    *,
    near_misses: NearMisses | None = None,
) -> tuple[Batch, list[Reject]]:
    """Each value becomes an impression of the batch or a reject, in the order given. No value raises.

    Near misses of fields are added to `near_misses`. That costs nothing for plain JSON with only our fields.
    """
    run = Run(values, offsets, timestamps_ms)
    (batch, may_have_unknown_fields), rejects = decode_isolated(_decode, run)
    if may_have_unknown_fields and near_misses is not None:
        count_near_misses(run, rejects, "impression", into=near_misses)
    return batch, rejects


def _decode(run: Run) -> tuple[tuple[Batch, bool], list[Reject]]:
    """The batch comes with whether any record may have unknown fields."""
    scanned = scan(run.values)
    if scanned and _default_times(scanned.fields.by_impression[TIME], int64s(run.timestamps_ms)):
        batch = _to_batch(scanned.fields, scanned.optional, keys_of(scanned.campaign_ids), run)
        return (batch, scanned.has_unknown_fields), []
    batch, rejects = library_decoder.decode(run)
    return (batch, True), rejects


@kernel
def _default_times(times_ms: np.ndarray, timestamps_ms: np.ndarray) -> bool:
    """Give each absent time its record's timestamp. Returns False if one of those is out of range."""
    for j in range(len(times_ms)):
        if times_ms[j] == ABSENT:
            times_ms[j] = timestamps_ms[j]
            if not MIN_TIME_MS <= times_ms[j] <= MAX_TIME_MS:
                return False
    return True


def _from_records(impressions: list[Impression], times_ms: list[int], run: Run) -> Batch:
    texts: list[str] = []
    bids: list[Bid] = []
    for impression in impressions:
        texts += impression.id, user_of(impression.user)
        bids += impression.bids
    text, sizes = encode_ids(texts)
    bid_counts = [len(impression.bids) for impression in impressions]
    numbers: dict[str, int] = defaultdict(count().__next__)
    # Comprehensions beat map(attrgetter) here: the interpreter reads a Struct's slots directly.
    fields = Fields(
        by_impression=int64s([*times_ms, *bid_counts, *sizes[::2], *sizes[1::2]]).reshape(4, -1),
        text=text,
        campaign=int64s([numbers[bid.campaign] for bid in bids]).astype(np.int32),
        value=int64s([bid.value_micros for bid in bids]),
        cost=int64s([bid.value_micros if bid.cost_micros is None else bid.cost_micros for bid in bids]),
    )
    return _to_batch(fields, _optional_fields(impressions), keys_of(numbers), run)


def _optional_fields(impressions: list[Impression]) -> OptionalFields | None:
    if not any(
        each.floor_micros
        or each.exclusion_key
        or each.answer_by is not None
        or each.reply_partition is not None
        for each in impressions
    ):
        return None
    keys, sizes = encode_ids([each.exclusion_key or "" for each in impressions])
    deadlines = [each.answer_by for each in impressions]
    partitions = [each.reply_partition for each in impressions]
    return OptionalFields(
        floor_micros=int64s([each.floor_micros or 0 for each in impressions]),
        exclusion_keys=Texts(keys, int64s([0, *accumulate(sizes)])),
        answer_by_ms=int64s([0 if time is None else check_time(time, "answer_by") for time in deadlines]),
        reply_to=int64s([0 if partition is None else partition + 1 for partition in partitions]),
    )


def _to_batch(fields: Fields, optional: OptionalFields | None, keys: np.ndarray, run: Run) -> Batch:
    impressions = np.zeros(len(run.offsets), IMPRESSION)
    if optional:
        impressions["floor_micros"], impressions["reply_to"] = optional.floor_micros, optional.reply_to
        impressions["exclusion_hash"] = hash_keys(optional.exclusion_keys)
        impressions["answer_by_ms"] = optional.answer_by_ms
    impressions["offset"], impressions["published_ms"] = int64s(run.offsets), int64s(run.timestamps_ms)
    text_first, first = _fill_impressions(impressions, fields.by_impression, fields.text)
    return Batch(
        impressions=impressions,
        text=fields.text,
        text_first=text_first,
        first=first,
        keys=keys,
        campaign=fields.campaign,
        value=fields.value,
        cost=fields.cost,
    )


@allocating_kernel
def _fill_impressions(impressions: np.ndarray, found: np.ndarray, text: np.ndarray) -> tuple[np.ndarray, ...]:
    """Set the times, hashes and sizes. Returns where each impression's text starts, and its bids."""
    bounds, first = np.zeros(2 * len(impressions) + 1, np.int64), np.zeros(len(impressions) + 1, np.int64)
    for j in range(len(impressions)):
        bounds[2 * j + 1] = bounds[2 * j] + found[ID_BYTES, j]
        bounds[2 * j + 2] = bounds[2 * j + 1] + found[USER_BYTES, j]
    hashes = hash_texts(Texts(text, bounds))
    for j, impression in enumerate(impressions):
        impression.time_ms = found[TIME, j]
        impression.id_hash, impression.user_hash = hashes[2 * j], hashes[2 * j + 1]
        impression.id_bytes, impression.user_bytes = found[ID_BYTES, j], found[USER_BYTES, j]
        first[j + 1] = first[j] + found[BID_COUNT, j]
    return bounds[::2].copy(), first


# The strict types refuse a value under a name in camel case, so that the record is read again.
class _StrictBid(Bid, gc=False):
    camel_cost: None = field(default=None, name="costMicros")


class _StrictImpression(Impression, gc=False):
    bids: Annotated[list[_StrictBid], Meta(max_length=MAX_BIDS)]  # type: ignore[assignment]
    camel_floor: None = field(default=None, name="floorMicros")
    camel_key: None = field(default=None, name="exclusionKey")
    camel_deadline: None = field(default=None, name="answerBy")
    camel_partition: None = field(default=None, name="replyPartition")


class _UncheckedBid(msgspec.Struct, gc=False):
    campaign: Any
    value_micros: Any = None
    cost_micros: Any = None
    camel_value: Any = field(default=None, name="valueMicros")
    camel_cost: Any = field(default=None, name="costMicros")


class _UncheckedImpression(msgspec.Struct, gc=False):
    id: Any
    bids: list[_UncheckedBid]
    user: Any = None
    time: Any = None
    floor_micros: Any = None
    exclusion_key: Any = None
    answer_by: Any = None
    reply_partition: Any = None
    camel_floor: Any = field(default=None, name="floorMicros")
    camel_key: Any = field(default=None, name="exclusionKey")
    camel_deadline: Any = field(default=None, name="answerBy")
    camel_partition: Any = field(default=None, name="replyPartition")


def _check_bid(number: int, bid: _UncheckedBid) -> Bid:
    cost = either_name(bid.cost_micros, bid.camel_cost)
    try:
        return Bid(
            campaign=check_id("campaign", bid.campaign),
            value_micros=check_amount("value_micros", either_name(bid.value_micros, bid.camel_value)),
            cost_micros=None if cost is None else check_amount("cost_micros", cost),
        )
    except Fault as fault:
        raise fault.in_bid(number) from None


def _reread(value: bytes) -> Impression:
    found = msgspec.json.decode(value, type=_UncheckedImpression)
    impression_id, user = check_id("id", found.id), check_optional_id("user", found.user)
    time = None if found.time is None else check_time(found.time)
    check_bid_count(len(found.bids))
    floor = either_name(found.floor_micros, found.camel_floor)
    deadline = either_name(found.answer_by, found.camel_deadline)
    partition = either_name(found.reply_partition, found.camel_partition)
    return Impression(
        id=impression_id,
        user=user,
        time=time,
        bids=[_check_bid(number, bid) for number, bid in enumerate(found.bids)],
        floor_micros=None if floor is None else check_amount("floor_micros", floor),
        exclusion_key=check_optional_id("exclusion_key", either_name(found.exclusion_key, found.camel_key)),
        answer_by=None if deadline is None else check_time(deadline, "answer_by"),
        reply_partition=None if partition is None else check_partition("reply_partition", partition),
    )


library_decoder = RunDecoder(msgspec.json.Decoder(_StrictImpression).decode, _reread, _from_records)
