"""Impressions as a Parquet file."""

from collections.abc import Iterable
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.engine.batch import Batch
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
    """One row group for each batch, which a reader or the generator in this process must have made."""
    repetitive = ["bids.list.element.campaign"]
    with pq.ParquetWriter(file, _SCHEMA, compression="zstd", use_dictionary=repetitive) as writer:
        for batch in batches:
            writer.write_batch(_columns(batch))


def _columns(batch: Batch) -> pa.RecordBatch:
    bounds = batch.text_first.repeat(2)[:-1].astype("i4")
    bounds[1::2] += batch.impressions["id_bytes"]
    texts = pa.StringArray.from_buffers(2 * batch.size, pa.py_buffer(bounds), pa.py_buffer(batch.text))
    campaigns = pa.DictionaryArray.from_arrays(batch.campaign, pa.array(ids_of(batch.keys), pa.string()))
    bids = pa.StructArray.from_arrays([campaigns, batch.value, batch.cost], fields=list(_BID))
    lists = pa.ListArray.from_arrays(batch.first.astype("i4"), bids)
    return pa.record_batch(
        [texts[0::2], texts[1::2], batch.impressions["time_ms"].copy(), lists], schema=_SCHEMA
    )
