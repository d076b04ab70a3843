"""Impressions as a Parquet file."""

from collections.abc import Iterable
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.engine.batch import Batch
from pipeline.formats.arrow.records import ids_and_users
from pipeline.formats.campaign_ids import ids_of

_BID = pa.struct(
    {
        "campaign": pa.dictionary(pa.int32(), pa.string()),
        "value_micros": pa.int64(),
        "cost_micros": pa.int64(),
    }
)
_SCHEMA = pa.schema({"id": pa.string(), "user": pa.string(), "time": pa.int64(), "bids": pa.list_(_BID)})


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
    return pa.record_batch(
        [*ids_and_users(batch), batch.impressions["time_ms"].copy(), lists], schema=_SCHEMA
    )
