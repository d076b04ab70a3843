"""JSON impressions, checked and turned into a Batch."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

import msgspec
import numpy as np

from pipeline.engine.batch import IMPRESSION, Batch, Texts, hash_texts
from pipeline.engine.bounds import MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.formats.campaign_ids import keys_of
from pipeline.formats.fields import check_amount, check_bid_count, check_id, check_time, check_user
from pipeline.formats.json.runs import Run, RunDecoder, decode_isolated, encode_ids, int64s
from pipeline.formats.json.scan import ABSENT, BID_COUNT, ID_BYTES, TIME, USER_BYTES, Fields, scan
from pipeline.formats.records import Bid, Impression
from pipeline.formats.rejects import Fault, Reject


def decode_json(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[Batch, list[Reject]]:
    """Each value becomes an impression of the batch or a reject, in the order given. No value raises."""
    return decode_isolated(_decode, Run(values, offsets, timestamps_ms))


def _decode(run: Run) -> tuple[Batch, list[Reject]]:
    if scanned := scan(run.values):
        fields, campaign_ids = scanned
        if _default_times(fields.by_impression[TIME], int64s(run.timestamps_ms)):
            return _to_batch(fields, keys_of(campaign_ids), run), []
    return library_decoder.decode(run)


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
        texts += impression.id, impression.user or ""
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
    return _to_batch(fields, keys_of(numbers), run)


def _to_batch(fields: Fields, keys: np.ndarray, run: Run) -> Batch:
    impressions = np.zeros(len(run.offsets), IMPRESSION)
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


class _UncheckedBid(msgspec.Struct, gc=False):
    campaign: str | None
    value_micros: int | float | None
    cost_micros: int | float | None = None


class _UncheckedImpression(msgspec.Struct, gc=False):
    id: str | None
    bids: list[_UncheckedBid]
    user: str | None = None
    time: int | float | str | None = None


def _check_bid(number: int, bid: _UncheckedBid) -> Bid:
    try:
        return Bid(
            campaign=check_id("campaign", bid.campaign),
            value_micros=check_amount("value_micros", bid.value_micros),
            cost_micros=None if bid.cost_micros is None else check_amount("cost_micros", bid.cost_micros),
        )
    except Fault as fault:
        raise fault.in_bid(number) from None


def _reread(value: bytes) -> Impression:
    found = msgspec.json.decode(value, type=_UncheckedImpression)
    impression_id, user = check_id("id", found.id), check_user(found.user)
    time = None if found.time is None else check_time(found.time)
    check_bid_count(len(found.bids))
    bids = [_check_bid(number, bid) for number, bid in enumerate(found.bids)]
    return Impression(id=impression_id, bids=bids, user=user, time=time)


library_decoder = RunDecoder(msgspec.json.Decoder(Impression).decode, _reread, _from_records)
