"""Parquet files, read in pieces. Each piece comes with the rows read so far and the rows in the file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.engine.batch import Batch
from pipeline.formats.arrow_bounds import Expansion
from pipeline.formats.arrow_rows import to_batch, to_outcomes
from pipeline.formats.fields import NO_TIME
from pipeline.formats.lines import CHUNK_BYTES, MAX_RUN_LINES, Unreadable
from pipeline.formats.records import Impression, Outcome
from pipeline.formats.rejects import Fault, Reject

MAX_PIECE_BIDS = 200_000
_SAMPLE_ROWS = 64


def read_impressions(file: IO[bytes]) -> Iterator[tuple[tuple[Batch, list[Reject]], int, int]]:
    with _explaining():
        for table, before, rows in _read_pieces(file, Impression.__struct_fields__):
            batch, rejects = to_batch(table, 0, 0, NO_TIME, Expansion(math.inf))
            batch.rows["offset"] = batch.rows["row"].astype(np.int64) + before + 1
            batch.rows["row"] = 0
            yield (batch, _renumber(rejects, before)), before + len(table), rows


def read_outcomes(file: IO[bytes]) -> Iterator[tuple[tuple[np.ndarray, list[Reject]], int, int]]:
    with _explaining():
        for table, before, rows in _read_pieces(file, Outcome.__struct_fields__):
            outcomes, rejects = to_outcomes(table, NO_TIME, Expansion(math.inf))
            outcomes["offset"] += before + 1
            yield (outcomes, _renumber(rejects, before)), before + len(table), rows


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise Unreadable(fault.detail) from None
    except (pa.ArrowException, OSError, ValueError) as error:
        raise Unreadable(f"the Parquet data is damaged or cut short ({str(error).strip()[:200]})") from None


def _renumber(rejects: list[Reject], before: int) -> list[Reject]:
    return [reject._replace(offset=before + (reject.row or 0) + 1, row=None) for reject in rejects]


def _read_pieces(file: IO[bytes], names: tuple[str, ...]) -> Iterator[tuple[pa.RecordBatch, int, int]]:
    """Each piece, the rows before it, and the rows in the file."""
    metadata = pq.read_metadata(file)
    paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
    campaigns = [path for path in paths if path.startswith("bids.") and path.endswith(".campaign")]
    parquet = pq.ParquetFile(
        file, metadata=metadata, read_dictionary=campaigns, buffer_size=CHUNK_BYTES, pre_buffer=False
    )
    columns = [name for name in names if name in parquet.schema_arrow.names]
    if "id" not in columns:
        raise Unreadable("the column id is missing")
    before = 0
    # One row group at a time: pyarrow cannot join their dictionaries inside a list.
    for number in range(metadata.num_row_groups):
        # The column's metadata has the count of bids, but pyarrow aborts the process if that is damaged.
        sample = next(parquet.iter_batches(_SAMPLE_ROWS, [number], columns, use_threads=False), None)
        bids = 0 if sample is None else _count_bids(sample)
        size = min(MAX_RUN_LINES, max(1, MAX_PIECE_BIDS * _SAMPLE_ROWS // max(bids, 1)))
        for table in parquet.iter_batches(size, [number], columns, use_threads=False):
            for piece in _split(table):
                yield piece, before, max(metadata.num_rows, before + len(piece))
                before += len(piece)


def _split(table: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Halve a piece whose rows have far more bids than the first of their row group."""
    if len(table) > 1 and _count_bids(table) > 1.5 * MAX_PIECE_BIDS:
        yield from _split(table[: len(table) // 2])
        yield from _split(table[len(table) // 2 :])
    elif len(table):
        yield table


def _count_bids(table: pa.RecordBatch) -> int:
    column = table.schema.get_field_index("bids")
    if column < 0 or not isinstance(table.column(column), pa.ListArray | pa.LargeListArray):
        return 0
    return pc.sum(pc.list_value_length(table.column(column)), min_count=0).as_py()
