"""Impressions as the JSON records that users publish."""

from itertools import pairwise

import msgspec

from pipeline.engine.batch import Batch
from pipeline.formats.campaign_ids import ids_of
from pipeline.formats.optional_fields import optional_fields_of
from pipeline.formats.records import Bid


class _Impression(msgspec.Struct, gc=False, omit_defaults=True, kw_only=True):
    id: str
    user: str = ""
    time: int
    bids: list[Bid]
    floor_micros: int | None = None
    exclusion_key: str | None = None
    answer_by: int | None = None
    reply_partition: int | None = None


def encode_json(batch: Batch) -> list[bytes]:
    """One record for each impression. The batch must come from this process, so that its ids are known."""
    campaigns = map(ids_of(batch.keys).__getitem__, batch.campaign.tolist())
    bids = list(map(Bid, campaigns, batch.value.tolist(), batch.cost.tolist()))
    text, encode = batch.text.tobytes(), msgspec.json.Encoder().encode
    impressions = [
        _Impression(
            id=text[start : start + id_bytes].decode(),
            user=text[start + id_bytes : end].decode(),
            time=time_ms,
            bids=bids[first_bid:end_bid],
        )
        for (start, end), id_bytes, time_ms, (first_bid, end_bid) in zip(
            pairwise(batch.text_first.tolist()),
            batch.impressions["id_bytes"].tolist(),
            batch.impressions["time_ms"].tolist(),
            pairwise(batch.first.tolist()),
            strict=True,
        )
    ]
    for name, values in optional_fields_of(batch).items():
        for impression, value in zip(impressions, values, strict=True):
            setattr(impression, name, value)
    return list(map(encode, impressions))
