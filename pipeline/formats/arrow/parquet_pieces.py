"""A Parquet file's rows, in pieces of a bounded size.

The size of a row is unknown until pyarrow has decoded it. So this runs in a process with a memory limit,
where a MemoryError means that a piece is too large. It imports no kernels, so that the process starts fast.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.formats.arrow.bounds import MAX_ARROW_BIDS, MAX_ARROW_EXPANDED_BYTES
from pipeline.formats.lines import CHUNK_BYTES, MAX_RUN_LINES, Unreadable

# This many rows always fit in a piece, if each is within the limits on bids and ids.
_FEW_ROWS = 64


class Contents(NamedTuple):
    """What the whole file has, including the columns that are not read."""

    rows: int
    schema: pa.Schema


def read_pieces(
    descriptor: int, names: Sequence[str], piece_bids: int
) -> Iterator[tuple[pa.RecordBatch, Contents]]:
    """Yield the named columns in pieces of about `piece_bids` bids."""
    rows_read = 0
    try:
        with open(descriptor, "rb", buffering=0, closefd=False) as file:
            metadata = pq.read_metadata(file)
            paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
            campaigns = [path for path in paths if path.startswith("bids.") and path.endswith(".campaign")]
            parquet = pq.ParquetFile(
                file, metadata=metadata, read_dictionary=campaigns, buffer_size=CHUNK_BYTES, pre_buffer=False
            )
            columns = [name for name in names if name in parquet.schema_arrow.names]
            if "id" not in columns:
                raise Unreadable("the column id is missing")
            contents = Contents(metadata.num_rows, parquet.schema_arrow.remove_metadata())
            # One row group at a time: pyarrow cannot join their dictionaries inside a list.
            for group in range(metadata.num_row_groups):
                for piece in _read_group(parquet, group=group, columns=columns, piece_bids=piece_bids):
                    yield piece, contents
                    rows_read += len(piece)
    except MemoryError:
        raise Unreadable(
            f"rows {rows_read + 1} to {rows_read + _FEW_ROWS} expand to more than the limit of "
            f"{MAX_ARROW_EXPANDED_BYTES >> 20} MiB or {MAX_ARROW_BIDS:,} bids. "
            "Look there for a huge id or list of bids"
        ) from None


def count_bids(table: pa.RecordBatch) -> int:
    column = table.schema.get_field_index("bids")
    lists = pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray
    if column < 0 or not isinstance(table.column(column), lists):
        return 0
    return pc.sum(pc.list_value_length(table.column(column)), min_count=0).as_py()


def _read_group(
    parquet: pq.ParquetFile, *, group: int, columns: list[str], piece_bids: int
) -> Iterator[pa.RecordBatch]:
    """Read a row group in pieces sized by its first rows, or a few rows at a time if those are too large."""

    def pieces(rows: int) -> Iterator[pa.RecordBatch]:
        return map(_check_size, parquet.iter_batches(rows, [group], columns, use_threads=False))

    # The column's metadata has the count of bids, but pyarrow aborts the process if that is damaged.
    sample = next(pieces(_FEW_ROWS), None)
    bids = 0 if sample is None else count_bids(sample)
    rows_read = 0
    try:
        for piece in pieces(min(MAX_RUN_LINES, max(1, piece_bids * _FEW_ROWS // max(bids, 1)))):
            yield piece
            rows_read += len(piece)
        return
    except MemoryError:
        pass  # Leaving this block frees what the failed attempt held.
    # pyarrow cannot start in the middle of a row group, so the rows that were handed over are read again.
    for piece in pieces(_FEW_ROWS):
        if rows_read < len(piece):
            yield piece[rows_read:]
        rows_read = max(0, rows_read - len(piece))


def _check_size(piece: pa.RecordBatch) -> pa.RecordBatch:
    if piece.get_total_buffer_size() > MAX_ARROW_EXPANDED_BYTES or count_bids(piece) > MAX_ARROW_BIDS:
        raise MemoryError
    return piece
