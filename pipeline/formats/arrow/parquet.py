"""Parquet files, read in pieces. Each piece comes with the rows read so far and the rows in the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa

from pipeline.engine.batch import Batch
from pipeline.formats.arrow.bounds import Expansion
from pipeline.formats.arrow.parquet_pieces import count_bids, read_pieces
from pipeline.formats.arrow.rows import to_batch, to_outcomes
from pipeline.formats.confinement import ReaderDied, confined
from pipeline.formats.fields import NO_TIME
from pipeline.formats.lines import Unreadable
from pipeline.formats.records import Impression, Outcome
from pipeline.formats.rejects import Fault, Reject

MAX_PIECE_BIDS = 200_000
_READER_MEMORY_BYTES = 512 << 20


def read_impressions(file: IO[bytes]) -> Iterator[tuple[tuple[Batch, list[Reject]], int, int]]:
    with _explaining():
        for table, before, rows in _read_pieces(file, Impression.__struct_fields__):
            batch, rejects = to_batch(table, 0, 0, NO_TIME, Expansion("the next piece"))
            batch.impressions["offset"] = batch.impressions["row"].astype(np.int64) + before + 1
            batch.impressions["row"] = 0
            yield (batch, _renumber(rejects, before)), before + len(table), rows


def read_outcomes(file: IO[bytes]) -> Iterator[tuple[tuple[np.ndarray, list[Reject]], int, int]]:
    with _explaining():
        for table, before, rows in _read_pieces(file, Outcome.__struct_fields__):
            outcomes, rejects = to_outcomes(table, NO_TIME, Expansion("the next piece"))
            outcomes["offset"] += before + 1
            yield (outcomes, _renumber(rejects, before)), before + len(table), rows


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise Unreadable(fault.detail) from None
    except Unreadable:
        raise
    except ReaderDied:
        raise Unreadable(
            f"the Parquet data is damaged, or takes over {_READER_MEMORY_BYTES >> 20} MiB of memory to read"
        ) from None
    except Exception as error:  # Damage can make pyarrow raise an error of any type.
        raise Unreadable(f"the Parquet data is damaged or cut short ({str(error).strip()[:200]})") from None


def _renumber(rejects: list[Reject], before: int) -> list[Reject]:
    return [reject._replace(offset=before + (reject.row or 0) + 1, row=None) for reject in rejects]


def _read_pieces(file: IO[bytes], names: tuple[str, ...]) -> Iterator[tuple[pa.RecordBatch, int, int]]:
    """Each piece, the rows before it, and the rows in the file."""
    file.flush()
    # The reader gets a copy of the descriptor, since ours may be standard input and it has its own.
    with open(os.dup(file.fileno()), "rb") as copy:
        read = partial(read_pieces, descriptor=copy.fileno(), names=names, piece_bids=MAX_PIECE_BIDS)
        before = 0
        for table, rows in confined(read, memory_bytes=_READER_MEMORY_BYTES, descriptors=[copy.fileno()]):
            for piece in _split(table):
                yield piece, before, max(rows, before + len(piece))
                before += len(piece)


def _split(table: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Halve a piece whose rows have far more bids than the first of their row group."""
    if len(table) > 1 and count_bids(table) > 1.5 * MAX_PIECE_BIDS:
        yield from _split(table[: len(table) // 2])
        yield from _split(table[len(table) // 2 :])
    elif len(table):
        yield table
