"""JSON impressions, checked and turned into a Batch."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, count

import msgspec
import numpy as np

from pipeline.engine.batch import IMPRESSION, Batch, Texts, make_batch
from pipeline.engine.campaign import campaign_key
from pipeline.formats.fields import check_amount, check_bid_count, check_id, check_time, check_user
from pipeline.formats.json_runs import Run, RunDecoder, check_id_bytes, int64s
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
    ids = [impression.id for impression in impressions]
    users = [impression.user or "" for impression in impressions]
    bids: list[Bid] = []
    for impression in impressions:
        bids += impression.bids
    # Comprehensions beat map(attrgetter) here: the interpreter reads a Struct's slots directly.
    numbers: dict[str, int] = defaultdict(count().__next__)
    campaign = int64s([numbers[bid.campaign] for bid in bids]).astype(np.int32)
    check_id_bytes([*ids, *users, *numbers])
    rows = np.zeros(len(impressions), IMPRESSION)
    rows["time_ms"] = int64s(run.times_ms)
    rows["published_ms"] = int64s(run.timestamps_ms)
    rows["offset"] = int64s(run.offsets)
    return make_batch(
        rows,
        Texts.of(ids),
        Texts.of(users),
        int64s([0, *accumulate([len(impression.bids) for impression in impressions])]),
        int64s(list(map(campaign_key, numbers))),
        campaign,
        int64s([bid.value_micros for bid in bids]),
        int64s([bid.value_micros if bid.cost_micros is None else bid.cost_micros for bid in bids]),
    )


class _UncheckedBid(msgspec.Struct, gc=False):
    campaign: str | None
    value_micros: int | float | None
    cost_micros: int | float | None = None


class _UncheckedImpression(msgspec.Struct, gc=False):
    id: str | None
    bids: list[_UncheckedBid]
    user: str | None = None
    time: int | float | str | None = None


def check_bid(number: int, campaign: str | None, value: float | None, cost: float | None) -> Bid:
    """The bid at index `number` of an impression, or the Fault in it."""
    try:
        return Bid(
            check_id("campaign", campaign),
            check_amount("value_micros", value),
            None if cost is None else check_amount("cost_micros", cost),
        )
    except Fault as fault:
        raise Fault(fault.reason, f"bids[{number}].{fault.detail}") from None


def _reread(value: bytes) -> Impression:
    found = msgspec.json.decode(value, type=_UncheckedImpression)
    impression_id, user = check_id("id", found.id), check_user(found.user)
    time = None if found.time is None else check_time(found.time)
    check_bid_count(len(found.bids))
    bids = [check_bid(b, bid.campaign, bid.value_micros, bid.cost_micros) for b, bid in enumerate(found.bids)]
    return Impression(impression_id, bids, user, time)


_decoder = RunDecoder(Impression, _reread)
