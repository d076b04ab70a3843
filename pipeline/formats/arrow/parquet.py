"""Parquet files of impressions or outcomes, decoded a piece at a time."""

import os
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa

from pipeline.formats.arrow.bounds import Expansion
from pipeline.formats.arrow.parquet_pieces import Contents, count_bids, read_pieces
from pipeline.formats.arrow.rows import Origin, count_near_misses, to_batch, to_outcomes
from pipeline.formats.confinement import ReaderDied, confined
from pipeline.formats.fields import NO_TIME, camel_case
from pipeline.formats.lines import Unreadable
from pipeline.formats.near_misses import NearMisses
from pipeline.formats.records import Impression, Outcome
from pipeline.formats.rejects import Fault, Reject

MAX_PIECE_BIDS = 200_000
_READER_MEMORY_BYTES = 512 << 20


class Piece(NamedTuple):
    """Some consecutive rows of a file, decoded."""

    accepted: Any  # a Batch, or an OUTCOME array
    rejects: list[Reject]
    rows_read: int  # so far, including these
    rows_in_file: int


def read_parquet(file: IO[bytes], *, are_outcomes: bool, near_misses: NearMisses) -> Iterator[Piece]:
    kind, convert = (Outcome, to_outcomes) if are_outcomes else (Impression, to_batch)
    names = dict.fromkeys([*kind.__struct_fields__, *map(camel_case, kind.__struct_fields__)])
    rows_read = 0
    try:
        for table, contents in _read_tables(file, tuple(names)):
            origin = Origin(offset=rows_read + 1, first_row=None, timestamp_ms=NO_TIME)
            accepted, rejects = convert(table, origin, Expansion("the next piece"))
            what = "outcome" if are_outcomes else "impression"
            count_near_misses(contents.schema, what, len(table) - len(rejects), into=near_misses)
            rows_read += len(table)
            yield Piece(accepted, rejects, rows_read=rows_read, rows_in_file=max(contents.rows, rows_read))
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


def _read_tables(file: IO[bytes], names: tuple[str, ...]) -> Iterator[tuple[pa.RecordBatch, Contents]]:
    """Read the named columns in a confined process."""
    file.flush()
    # The reader gets a copy of the descriptor, since ours may be standard input and it has its own.
    with open(os.dup(file.fileno()), "rb") as copy:
        read = partial(read_pieces, descriptor=copy.fileno(), names=names, piece_bids=MAX_PIECE_BIDS)
        pieces = confined(read, memory_bytes=_READER_MEMORY_BYTES, descriptors=[copy.fileno()])
        for table, contents in pieces:
            yield from ((part, contents) for part in _split(table))


def _split(table: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Halve a piece whose rows have far more bids than the first of their row group."""
    if len(table) > 1 and count_bids(table) > 1.5 * MAX_PIECE_BIDS:
        yield from _split(table[: len(table) // 2])
        yield from _split(table[len(table) // 2 :])
    elif len(table):
        yield table
