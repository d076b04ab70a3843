"""Floors, exclusion keys, deadlines and reply partitions mean the same in every format."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.engine.batch import Texts, hash_texts
from pipeline.formats.arrow.records import decode_arrow, encode_arrow
from pipeline.formats.arrow.writing import write_parquet
from pipeline.formats.files import ImpressionFile
from pipeline.formats.json.scan import scan
from pipeline.formats.json.writing import encode_json
from tests.formats.samples import NOW, STAMP, decode_records, ids, impression, to_json, to_stream

KEYS = ["page-1", "é", "hash:" + "0" * 16, "hash:" + "g" * 16, "page-2", "page-3"]
RECORDS = [
    impression("a", floor_micros=1250, exclusion_key=KEYS[0], answer_by=NOW + 40, reply_partition=0),
    impression("b", floor_micros=None, exclusion_key="", answer_by=None, reply_partition=2**31 - 1),
    impression("c"),
    *(impression(key, exclusion_key=key) for key in KEYS[1:]),
]


def optional(batch):
    return batch.impressions[["floor_micros", "exclusion_hash", "answer_by_ms", "reply_to"]].tolist()


def from_arrow(records):
    return decode_arrow(to_stream(pa.RecordBatch.from_struct_array(pa.array(records))), 0, STAMP)


def from_file(path):
    with ImpressionFile(path) as file:
        [(batch, _)] = file.batches()
    return batch


def test_every_reader_and_writer_keeps_them(tmp_path):
    page, *others = hash_texts(Texts.of(KEYS)).tolist()
    right = [(1250, page, NOW + 40, 1), (0, 0, 0, 2**31), (0, 0, 0, 0), *((0, key, 0, 0) for key in others)]
    assert min(others) < 0 < max(others)
    plain = [to_json(record).replace(b"\\u00e9", "é".encode()) for record in RECORDS]
    assert scan(plain) and not scan(list(map(to_json, RECORDS)))
    batch, _ = decode_records(*plain)
    pq.write_table(pa.Table.from_pylist(RECORDS), tmp_path / "theirs")
    with (tmp_path / "ours").open("wb") as file:
        write_parquet([batch], file)
    ways = {
        "scanner": batch,
        "library": decode_records(*RECORDS)[0],
        "Arrow": from_arrow(RECORDS)[0],
        "Parquet": from_file(tmp_path / "theirs"),
        "our JSON": decode_records(*encode_json(batch))[0],
        "our Arrow": decode_arrow(encode_arrow(batch), 0, STAMP)[0],
        "our Parquet": from_file(tmp_path / "ours"),
    }
    assert {way: optional(read) for way, read in ways.items()} == dict.fromkeys(ways, right)


@pytest.mark.parametrize("decode", [from_arrow, lambda records: decode_records(*records)])
@pytest.mark.parametrize(
    ("field", "good", "bad", "detail"),
    [
        ("floor_micros", 5, -1, "floor_micros is negative"),
        ("floor_micros", 5.0, 0.5, "floor_micros is not a whole number of micros"),
        ("floor_micros", 5, 10**12 + 1, "floor_micros is over the limit"),
        ("exclusion_key", "p", "é" * 257, "exclusion_key is longer than the limit"),
        ("answer_by", NOW, NOW // 1000, "answer_by 1772409600 seems to be in seconds"),
        ("answer_by", NOW, 80, "answer_by is outside"),
        ("answer_by", "2026-03-02T01:00+01:00", "soon", "answer_by is text but not ISO 8601"),
        ("answer_by", "2026-03-02", "", "answer_by is text but not ISO 8601"),
        ("reply_partition", 3, -1, "reply_partition is negative"),
        ("reply_partition", 3.0, 1.5, "reply_partition is not a whole number"),
        ("reply_partition", 3, 2**31, "reply_partition is over the limit"),
    ],
)
def test_a_bad_value_rejects_its_impression_alone(decode, field, good, bad, detail):
    batch, [reject] = decode([impression("bad", **{field: bad}), impression("good", **{field: good})])
    assert (ids(batch), reject.id) == (["good"], "bad")
    assert reject.detail.startswith(detail)
    assert any(optional(batch)[0])
