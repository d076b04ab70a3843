"""JSON impressions, checked and turned into a Batch."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

import msgspec
import numpy as np

from pipeline.engine.batch import IMPRESSION, Batch, Texts, hash_texts
from pipeline.engine.compiling import allocating_kernel
from pipeline.formats.campaign_ids import keys_of
from pipeline.formats.fields import check_amount, check_bid_count, check_id, check_time, check_user
from pipeline.formats.json_runs import Run, RunDecoder, encode_ids, int64s
from pipeline.formats.records import Bid, Impression
from pipeline.formats.rejects import Fault, Reject


def decode_json(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[Batch, list[Reject]]:
    """Each value becomes a row of the batch or a reject, both in the order given. No value raises."""
    run = _decoder.decode(values, offsets, timestamps_ms)
    try:
        return _to_batch(run), run.rejects
    except Fault:
        run = _decoder.decode_slowly(values, offsets, timestamps_ms)
        return _to_batch(run), run.rejects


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
    # One array and one kernel for all that goes by row, since each numpy call tells on a short run.
    bid_counts = [len(impression.bids) for impression in impressions]
    by_row = int64s([*run.times_ms, *run.timestamps_ms, *run.offsets, *bid_counts, *text_sizes])
    rows = np.empty(len(impressions), IMPRESSION)
    text_first, first = _fill_rows(rows, by_row, text)
    return Batch(rows, text, text_first, first, keys_of(numbers), campaign, value, cost)


@allocating_kernel
def _fill_rows(rows: np.ndarray, by_row: np.ndarray, text: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(rows)
    bounds, first = np.zeros(2 * size + 1, np.int64), np.zeros(size + 1, np.int64)
    text_sizes = by_row[4 * size :]
    for i in range(2 * size):
        bounds[i + 1] = bounds[i] + text_sizes[i]
    hashes = hash_texts(Texts(text, bounds))
    for j in range(size):
        row = rows[j]
        row.time_ms, row.published_ms = by_row[j], by_row[size + j]
        row.offset, row.row = by_row[2 * size + j], 0
        row.id_hash, row.user_hash = hashes[2 * j], hashes[2 * j + 1]
        row.id_bytes, row.user_bytes = text_sizes[2 * j], text_sizes[2 * j + 1]
        first[j + 1] = first[j] + by_row[3 * size + j]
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
