import bz2
import gzip
import json
import os
import subprocess
import sys
import time
import tracemalloc
import zlib
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.engine.bounds import MAX_JSON_BYTES
from pipeline.errors import DualpaceError
from pipeline.formats import files
from pipeline.formats.arrow import parquet
from pipeline.formats.files import ImpressionFile, OutcomeFile
from tests.formats.samples import NOW, STAMP, bid, content, decode_records, ids, impression, seeded, to_json

RECORDS = [impression("a"), impression("é\u2028😀", bids=[]), impression("c", bids=[bid(campaign="hats")])]
TEXT = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def to_parquet(records, **options):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_pylist(records), sink, **options)
    return sink.getvalue().to_pybytes()


def to_lines(records):
    return b"".join(to_json(record) + b"\n" for record in records)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "input"

    def write(data):
        path.write_bytes(data)
        return path

    return write


def read(path, default_time_ms=STAMP):
    impressions, offsets, rejects = [], [], []
    with ImpressionFile(path, default_time_ms) as file:
        for batch, refused in file.batches():
            impressions += content(batch)
            offsets += batch.impressions["offset"].tolist()
            rejects += refused
        assert file.position == file.total == path.stat().st_size
    return impressions, offsets, rejects


FORMS = {
    "plain": TEXT.encode(),
    "no final newline": TEXT.rstrip().encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "gzip members": gzip.compress(TEXT[:50].encode()) + gzip.compress(TEXT[50:].encode()) + bytes(9),
    "parquet": to_parquet(RECORDS, row_group_size=2),
    "gzipped parquet": gzip.compress(to_parquet(RECORDS)),
}


@pytest.mark.parametrize("chunk_bytes", [1, 7, files.CHUNK_BYTES])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_file_reads_the_same(save, monkeypatch, form, chunk_bytes):
    monkeypatch.setattr(files, "CHUNK_BYTES", chunk_bytes)
    assert read(save(FORMS[form])) == (content(decode_records(*RECORDS)[0]), [1, 2, 3], [])


@pytest.mark.parametrize("data", [b"", b"\n \r\n", b"\xef\xbb\xbf", gzip.compress(b"")])
def test_an_empty_file_has_no_impressions(save, data):
    assert read(save(data)) == ([], [], [])


def test_blank_and_bad_lines_keep_their_numbers(save):
    path = save(b"\n[1]\r\n \n" + to_json(impression()) + b"\r\n{")
    _, offsets, rejects = read(path)
    assert (offsets, [reject.offset for reject in rejects]) == ([4], [2, 5])
    with ImpressionFile(path) as file:
        lines = [line for run in file.lines() for line in run]
    assert lines == [(2, b"[1]"), (4, to_json(impression())), (5, b"{")]


def test_an_over_long_line_is_rejected_without_being_held(save):
    long = to_json(impression()) + b" " * (40 * MAX_JSON_BYTES) + b"x"
    read(save(to_lines([b"{", impression()])))  # compiles the kernels
    path = save(gzip.compress(to_lines([impression(), long, impression()]), 1))
    tracemalloc.start()
    try:
        _, offsets, [reject] = read(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (offsets, reject.reason, reject.offset) == ([1, 3], "over_limit", 2)
    assert peak < 12 * MAX_JSON_BYTES


@pytest.mark.parametrize("encode", [to_lines, lambda records: to_parquet(records, row_group_size=2)])
def test_an_absent_time_is_that_of_the_last_accepted_line(save, monkeypatch, encode):
    monkeypatch.setattr(files, "CHUNK_BYTES", 200)
    times = [None, NOW + 5, None, 12, None, NOW, None]
    impressions, offsets, [reject] = read(save(encode([impression(time=time) for time in times])))
    assert [found[2] for found in impressions] == [STAMP, NOW + 5, NOW + 5, NOW + 5, NOW, NOW]
    assert (offsets, reject.offset, reject.row) == ([1, 2, 3, 5, 6, 7], 4, None)


def test_the_default_time_is_now(save, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: NOW * 10**6)
    assert read(save(to_lines([impression(time=None)])), None)[0][0][2] == NOW


def test_outcomes_read_the_same_from_lines_and_parquet(save):
    first = {"id": "a", "user": "u", "time": NOW, "won": True, "cost_micros": 5}
    records = [first, {"id": "b", "won": None}, {"id": "c", "won": False}, first | {"cost_micros": -1}]
    results = []
    for encode in to_lines, to_parquet:
        with OutcomeFile(save(encode(records))) as file:
            [(outcomes, rejects)] = file.batches()
        assert outcomes[["time_ms", "offset", "cost_micros"]].tolist() == [(NOW, 1, 5), (NOW, 3, -1)]
        assert [(reject.offset, reject.id) for reject in rejects] == [(2, "b"), (4, "a")]
        results.append(outcomes.tolist())
    assert results[0] == results[1]


def test_parquet_pieces_are_bounded_when_bids_are_skewed(save, monkeypatch):
    monkeypatch.setattr(parquet, "MAX_PIECE_BIDS", 20)
    records = [impression(str(n), bids=[bid(campaign=f"c{n}")] * (10 if n > 90 else 0)) for n in range(100)]
    with ImpressionFile(save(to_parquet(records))) as file:
        batches = [batch for batch, _ in file.batches()]
    assert max(len(batch.value) for batch in batches) <= 30
    assert [found for batch in batches for found in content(batch)] == content(decode_records(*records)[0])


WRONG = {
    "line 1 starts a JSON array": json.dumps(RECORDS).encode(),
    "starts a JSON array": b"[\n" + to_json(impression()) + b"\n]",
    "starts indented JSON": json.dumps(RECORDS[0], indent=2).encode(),
    "line 2 looks like CSV": b"\nid,budget\nshoes,15\n",
    "is not JSON": b"hello",
    "bzip2": bz2.compress(TEXT.encode()),
    "Parquet data is damaged or cut short": to_parquet(RECORDS)[:-20],
    "column id is missing": to_parquet([{"name": "a"}]),
    "column bids is missing": to_parquet([{"id": "a"}]),
}


@pytest.mark.parametrize("words", WRONG)
def test_a_file_of_another_kind_is_refused_by_name(save, words):
    with pytest.raises(DualpaceError, match=f"input: .*{words}"):
        read(save(WRONG[words]))


def test_a_missing_file_and_a_folder_are_refused_by_name(tmp_path):
    with pytest.raises(DualpaceError, match="absent: No such file"):
        ImpressionFile(tmp_path / "absent")
    with pytest.raises(DualpaceError, match="Is a directory"):
        ImpressionFile(tmp_path)


@pytest.mark.parametrize(("ending", "words"), [(b"", "cut short"), (b"\xff" * 9, "damaged")])
def test_broken_gzip_fails_after_its_good_lines(save, ending, words):
    packer = zlib.compressobj(wbits=31)
    data = packer.compress(TEXT.encode() + b'{"id":') + packer.flush(zlib.Z_SYNC_FLUSH) + ending
    found = []
    with pytest.raises(DualpaceError, match=f"past line 3: .*{words}"), ImpressionFile(save(data)) as file:
        for batch, rejects in file.batches():
            found += ids(batch) + rejects
    assert found == [record["id"] for record in RECORDS]


@pytest.mark.parametrize("encode", [bytes, gzip.compress])
def test_a_pipe_yields_what_has_arrived(monkeypatch, encode):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)  # so that a read too many fails and does not hang
    with open(reading) as stdin, open(writing, "wb", buffering=0) as pipe:
        monkeypatch.setattr(sys, "stdin", stdin)
        pipe.write(encode(to_lines([impression("a")])))
        with ImpressionFile("-") as file:
            batches = file.batches()
            assert (ids(next(batches)[0]), file.total) == (["a"], None)
            pipe.write(encode(to_lines([impression("b")])))
            assert ids(next(batches)[0]) == ["b"]


@seeded
@given(st.sampled_from(list(FORMS)), st.integers(0, 3000), st.binary(max_size=4))
def test_a_damaged_file_gives_sound_batches_or_a_message(save, form, at, junk):
    data = FORMS[form]
    at %= len(data)
    with suppress(DualpaceError), ImpressionFile(save(data[:at] + junk + data[at + len(junk) :])) as file:
        assert sum(len(content(batch)) for batch, _ in file.batches()) <= len(RECORDS)


def test_json_files_do_not_import_pyarrow():
    program = "import sys, pipeline.formats.files; print('pyarrow' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
