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
from pipeline.formats.isolation import decode_isolated
from pipeline.formats.json.runs import Run, RunDecoder, encode_ids, int64s
from pipeline.formats.json.scan import ABSENT, BID_COUNT, ID_BYTES, TIME, USER_BYTES, Scanned, scan
from pipeline.formats.records import Bid, Impression
from pipeline.formats.rejects import Fault, Reject


def decode_json(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[Batch, list[Reject]]:
    """Each value becomes a row of the batch or a reject, both in the order given. No value raises."""
    return decode_isolated(_decode, values, offsets, timestamps_ms)


def _decode(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[Batch, list[Reject]]:
    if (scanned := scan(values)) and (batch := _from_scanned(scanned, offsets, timestamps_ms)):
        return batch, []
    return decode_with_library(values, offsets, timestamps_ms)


def decode_with_library(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[Batch, list[Reject]]:
    run = _decoder.decode(values, offsets, timestamps_ms)
    try:
        return _to_batch(run), run.rejects
    except Fault:
        run = _decoder.decode_slowly(values, offsets, timestamps_ms)
        return _to_batch(run), run.rejects


def _from_scanned(scanned: Scanned, offsets: Sequence[int], timestamps_ms: Sequence[int]) -> Batch | None:
    rows, positions = np.empty(len(offsets), IMPRESSION), int64s([*offsets, *timestamps_ms])
    if not _default_times(scanned.by_row[TIME], positions[len(offsets) :]):
        return None
    text_first, first = _fill_rows(rows, scanned.by_row, positions, scanned.text)
    keys = keys_of(scanned.names.tobytes().decode().split('"')[:-1])
    return Batch(rows, scanned.text, text_first, first, keys, scanned.campaign, scanned.value, scanned.cost)


@kernel
def _default_times(times_ms: np.ndarray, timestamps_ms: np.ndarray) -> bool:
    """False if a timestamp that is needed will not do."""
    for j in range(len(times_ms)):
        if times_ms[j] == ABSENT:
            times_ms[j] = timestamps_ms[j]
            if not MIN_TIME_MS <= times_ms[j] <= MAX_TIME_MS:
                return False
    return True


def _to_batch(run: Run) -> Batch:
    impressions: list[Impression] = run.records
    texts: list[str] = []
    bids: list[Bid] = []
    for impression in impressions:
        texts += impression.id, impression.user or ""
        bids += impression.bids
    text, text_sizes = encode_ids(texts)
    # Comprehensions beat map(attrgetter) here: the interpreter reads a Struct's slots directly.
    numbers: dict[str, int] = defaultdict(count().__next__)
    campaign = int64s([numbers[bid.campaign] for bid in bids]).astype(np.int32)
    value = int64s([bid.value_micros for bid in bids])
    cost = int64s([bid.value_micros if bid.cost_micros is None else bid.cost_micros for bid in bids])
    bid_counts, sizes = [len(impression.bids) for impression in impressions], list(text_sizes)
    by_row = int64s([*run.times_ms, *bid_counts, *sizes[::2], *sizes[1::2]]).reshape(4, -1)
    rows = np.empty(len(impressions), IMPRESSION)
    text_first, first = _fill_rows(rows, by_row, int64s([*run.offsets, *run.timestamps_ms]), text)
    return Batch(rows, text, text_first, first, keys_of(numbers), campaign, value, cost)


@allocating_kernel
def _fill_rows(
    rows: np.ndarray, by_row: np.ndarray, positions: np.ndarray, text: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`positions` has the offsets, then the timestamps."""
    size = len(rows)
    bounds, first = np.zeros(2 * size + 1, np.int64), np.zeros(size + 1, np.int64)
    for j in range(size):
        bounds[2 * j + 1] = bounds[2 * j] + by_row[ID_BYTES, j]
        bounds[2 * j + 2] = bounds[2 * j + 1] + by_row[USER_BYTES, j]
    hashes = hash_texts(Texts(text, bounds))
    for j in range(size):
        row = rows[j]
        row.time_ms, row.published_ms = by_row[TIME, j], positions[size + j]
        row.offset, row.row = positions[j], 0
        row.id_hash, row.user_hash = hashes[2 * j], hashes[2 * j + 1]
        row.id_bytes, row.user_bytes = by_row[ID_BYTES, j], by_row[USER_BYTES, j]
        first[j + 1] = first[j] + by_row[BID_COUNT, j]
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


def _check_bid(number: int, campaign: str | None, value: float | None, cost: float | None) -> Bid:
    try:
        return Bid(
            check_id("campaign", campaign),
            check_amount("value_micros", value),
            None if cost is None else check_amount("cost_micros", cost),
        )
    except Fault as fault:
        raise fault.in_bid(number) from None


def _reread(value: bytes) -> Impression:
    found = msgspec.json.decode(value, type=_UncheckedImpression)
    impression_id, user = check_id("id", found.id), check_user(found.user)
    time = None if found.time is None else check_time(found.time)
    check_bid_count(len(found.bids))
    bids = [
        _check_bid(b, bid.campaign, bid.value_micros, bid.cost_micros) for b, bid in enumerate(found.bids)
    ]
    return Impression(impression_id, bids, user, time)


_decoder = RunDecoder(Impression, _reread)
