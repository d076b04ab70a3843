"""Small files of impressions that stand for a great deal of data."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import DualpaceError
from pipeline.formats.arrow import parquet_pieces
from pipeline.formats.files import ImpressionFile, OutcomeFile
from tests.formats.samples import bid, ids, impression, to_json

MIB = 1 << 20


def read(path):
    """The offsets of the accepted rows, and the rejects."""
    with ImpressionFile(path) as file:
        batches = list(file.batches())
    offsets = [offset for batch, _ in batches for offset in batch.impressions["offset"].tolist()]
    return offsets, [reject for _, rejects in batches for reject in rejects]


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int8), [text])


def write_bids(path, counts):
    first = np.cumsum([0, *counts], dtype=np.int32)
    fields = {"campaign": repeated("shoes", first[-1]), "value_micros": np.ones(first[-1], np.int8)}
    bids = pa.ListArray.from_arrays(first, pa.StructArray.from_arrays(fields.values(), list(fields)))
    pq.write_table(
        pa.table({"id": list(map(str, range(len(counts)))), "bids": bids}), path, compression="zstd"
    )
    return path


def test_parquet_with_a_row_of_100_million_bids_is_refused():
    # Writing this file takes gigabytes, so it is stored. It is write_bids(path, [100_000_000]).
    path = Path(__file__).with_name("100_million_bids.parquet")
    with pytest.raises(DualpaceError, match=r"bids\.parquet: rows 1 to 64 expand to more than the limit"):
        read(path)


def test_a_parquet_row_with_too_many_bids_is_rejected_alone_if_it_fits_in_memory(tmp_path):
    offsets, [reject] = read(write_bids(tmp_path / "input", [1, 500_000, 1]))
    assert (offsets, reject.offset, reject.reason) == ([1, 3], 2, "over_limit")


@pytest.mark.parametrize("kind", [ImpressionFile, OutcomeFile])
def test_parquet_whose_rows_share_a_huge_id_is_refused(tmp_path, kind):
    table = pa.table({"id": repeated("x" * MIB, 4096), "bids": [[bid()]] * 4096, "won": [True] * 4096})
    pq.write_table(table, tmp_path / "input", compression="zstd", store_schema=False, write_statistics=False)
    with pytest.raises(DualpaceError, match=r"rows 1 to 64 .* a huge id"), kind(tmp_path / "input") as file:
        list(file.batches())


def test_parquet_rows_that_outgrow_the_first_are_each_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_pieces, "MAX_ARROW_BIDS", 700)
    counts = [1] * 150 + [10] * 150
    with open(write_bids(tmp_path / "input", counts), "rb") as file:
        pieces = [piece for piece, _ in parquet_pieces.read_pieces(file.fileno(), ["id", "bids"], 100)]
    assert [len(piece) for piece in pieces] == [100, 100, 56, 44]
    assert pa.Table.from_batches(pieces)["id"].to_pylist() == list(map(str, range(300)))


def test_parquet_may_be_redirected_to_standard_input(tmp_path, monkeypatch):
    with open(write_bids(tmp_path / "input", [1, 2])) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        with ImpressionFile("-") as file:
            assert [ids(batch) for batch, _ in file.batches()] == [["0", "1"]]


@pytest.mark.parametrize("blank", [b"\n", b" \r\n"])
def test_lines_keep_their_numbers_after_millions_of_blank_ones(tmp_path, blank):
    line = to_json(impression()) + b"\n"
    (tmp_path / "input").write_bytes(gzip.compress(line + blank * (4 * MIB) + line, 1))
    assert read(tmp_path / "input") == ([1, 4 * MIB + 2], [])
