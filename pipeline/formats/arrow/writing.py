"""Impressions as a Parquet file."""

from collections.abc import Iterable
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.engine.batch import Batch
from pipeline.formats.arrow.records import ids_and_users
from pipeline.formats.campaign_ids import ids_of
from pipeline.formats.optional_fields import optional_fields_of

_BID = pa.struct(
    {
        "campaign": pa.dictionary(pa.int32(), pa.string()),
        "value_micros": pa.int64(),
        "cost_micros": pa.int64(),
    }
)
# A file's columns are fixed before its first row is written, so the optional ones are always there.
_OPTIONAL = {
    "floor_micros": pa.int64(),
    "exclusion_key": pa.string(),
    "answer_by": pa.int64(),
    "reply_partition": pa.int32(),
}
_SCHEMA = pa.schema(
    {"id": pa.string(), "user": pa.string(), "time": pa.int64(), "bids": pa.list_(_BID), **_OPTIONAL}
)


def write_parquet(batches: Iterable[Batch], file: IO[bytes]) -> None:
    """One row group for each batch. They must come from this process, so that their ids are known."""
    repetitive = ["bids.list.element.campaign"]
    with pq.ParquetWriter(file, _SCHEMA, compression="zstd", use_dictionary=repetitive) as writer:
        for batch in batches:
            writer.write_batch(_columns(batch))


def _columns(batch: Batch) -> pa.RecordBatch:
    campaigns = pa.DictionaryArray.from_arrays(batch.campaign, pa.array(ids_of(batch.keys), pa.string()))
    bids = pa.StructArray.from_arrays([campaigns, batch.value, batch.cost], fields=list(_BID))
    lists = pa.ListArray.from_arrays(batch.first.astype("i4"), bids)
    given = optional_fields_of(batch)
    optional = [
        pa.array(given[name], kind) if name in given else pa.nulls(batch.size, kind)
        for name, kind in _OPTIONAL.items()
    ]
    return pa.record_batch(
        [*ids_and_users(batch), batch.impressions["time_ms"].copy(), lists, *optional], schema=_SCHEMA
    )
