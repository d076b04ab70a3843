import random
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.engine import bounds
from pipeline.formats import campaign_ids
from pipeline.formats.arrow import bounds as arrow_bounds
from pipeline.formats.arrow.records import ARROW_CONTENT_TYPE, decode_arrow, encode_arrow
from tests.formats.samples import NOW, STAMP, bid, content, decode_records, ids, impression, seeded, to_stream

CODED = pa.dictionary(pa.int16(), pa.string())
TEXT_TYPES = [
    pa.string(),
    pa.large_string(),
    pa.string_view(),
    CODED,
    pa.dictionary(pa.uint8(), pa.large_string()),
]
RECORDS = [
    impression("a", bids=[bid(), bid(campaign="hats with a long name", cost_micros=None)]),
    impression("é", user=None, time=None, bids=[]),
    impression("c", bids=[bid(value_micros=0)]),
]


def table_of(records, text=None, amount=None, time=None, lists=pa.list_):
    text, amount = text or pa.string(), amount or pa.int64()
    bids = lists(pa.struct({"campaign": text, "value_micros": amount, "cost_micros": amount}))
    schema = pa.schema({"id": text, "user": text, "time": time or pa.int64(), "bids": bids})
    return pa.RecordBatch.from_pylist(records, schema)


def with_column(table, name, array):
    return table.set_column(table.schema.get_field_index(name), name, array)


def decode(*tables, **options):
    return decode_arrow(to_stream(*tables, **options), 9, STAMP)


def assert_as_json(records, table):
    (batch, rejects), (json_batch, json_rejects) = decode(table), decode_records(*records)
    assert content(batch) == content(json_batch)
    assert batch.impressions["row"].tolist() == json_batch.impressions["offset"].tolist()
    assert rejects == [reject._replace(offset=9, row=reject.offset) for reject in json_rejects]


def mostly(good, *bad):
    return st.sampled_from([*good] * (3 * len(bad)) + [*bad])


texts = mostly(["a", "b", "é" * 256, "\0"], None, "", "é" * 257)
amounts = mostly([0, 2100, bounds.MAX_AMOUNT_MICROS], None, -1, bounds.MAX_AMOUNT_MICROS + 1)
bids = st.lists(st.builds(bid, campaign=texts, value_micros=amounts, cost_micros=amounts), max_size=3)
times = mostly([NOW, None, bounds.MAX_TIME_MS], 0, NOW // 1000, 2**63 - 1, -(2**63))


@seeded
@given(
    st.lists(st.builds(impression, texts, user=texts, time=times, bids=bids), max_size=6),
    st.sampled_from(TEXT_TYPES),
    st.sampled_from([pa.list_, pa.large_list]),
    st.integers(0, 2),
)
def test_arrow_and_json_give_equal_batches_and_rejects(records, text, lists, skipped):
    assert_as_json(records[skipped:], table_of(records, text, lists=lists)[skipped:])


@pytest.mark.parametrize("amount", ["int8", "uint8", "int16", "uint32", "uint64", "float64"])
def test_amounts_may_have_any_width(amount):
    most = 0.5 if amount == "float64" else np.iinfo(amount).max
    records = [impression(bids=[bid(value_micros=value, cost_micros=None)]) for value in (1, most, 0)]
    assert_as_json(records, table_of(records, amount=pa.type_for_alias(amount)))


@pytest.mark.parametrize(("unit", "ticks"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_time_may_be_a_timestamp_of_any_unit(unit, ticks):
    records = [impression(time=time) for time in (NOW // 1000 * ticks, None, -(2**63))]
    batch, [reject] = decode(table_of(records, time=pa.timestamp(unit, "Asia/Tokyo")))
    assert (batch.impressions["time_ms"].tolist(), reject.row) == ([NOW, STAMP], 2)


@pytest.mark.parametrize("text", TEXT_TYPES)
@pytest.mark.parametrize("odd", ["2026-03-02", "2026-02-30T00:00:00", "9999-01-01T00:00:00", "", "x" * 999])
def test_time_may_be_iso_text(text, odd):
    times = ["2026-03-02T00:00:00Z", "2026-03-02 00:00:00.123999999", "2026-03-02T01:00:00-03:30", None, odd]
    records = [impression(time=time) for time in times]
    assert_as_json(records, table_of(records, time=text))


@pytest.mark.parametrize(
    "records",
    [
        [{"id": "a", "bids": []}],
        [{"id": "a", "bids": [{"campaign": "c", "value_micros": 1, "x": [1]}], "y": 0.5}],
        [impression(user=None, time=None, bids=[bid(cost_micros=None)])],
        [impression(bids=[bid()] * size) for size in (bounds.MAX_BIDS, bounds.MAX_BIDS + 1)],
    ],
)
def test_inferred_schemas_read_as_json_does(records):
    assert_as_json(records, pa.RecordBatch.from_pylist(records))


def test_lists_may_have_a_fixed_size():
    records = [impression(name, bids=[bid(campaign=name)] * 2) for name in "abc"]
    assert_as_json(records[1:], table_of(records, lists=lambda kind: pa.list_(kind, 2))[1:])


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
def test_rows_run_on_across_record_batches(compression):
    second = [impression("d", bids=None), impression("e", bids=[bid(), None]), impression("f")]
    batch, rejects = decode(
        *(table_of(part, CODED) for part in (RECORDS, [], second)), compression=compression
    )
    assert content(batch) == content(decode_records(*RECORDS, second[2])[0])
    assert batch.impressions[["offset", "row", "published_ms"]].tolist() == [
        (9, row, STAMP) for row in (0, 1, 2, 5)
    ]
    assert [reject[1:] for reject in rejects] == [("bids is null", 9, 3, "d"), ("bids[1] is null", 9, 4, "e")]


def test_invalid_utf8_rejects_its_row_alone():
    damaged = to_stream(table_of(RECORDS)).replace(b"hats", b"h\xffts").replace(b"a\xc3\xa9c", b"a\xc3\xc3c")
    batch, rejects = decode_arrow(damaged, 0, STAMP)
    assert ids(batch) == ["c"]
    assert [reject.detail for reject in rejects] == [
        "bids[1].campaign is not valid UTF-8",
        "id is not valid UTF-8",
    ]


def test_a_dictionary_may_repeat_entries_and_hold_unused_bad_ones():
    campaign = pa.DictionaryArray.from_arrays([0, 2, 3, 0, 2], ["shoes", None, "shoes", "hats", ""])
    structs = pa.StructArray.from_arrays([campaign, pa.array([1] * 5)], ["campaign", "value_micros"])
    table = pa.record_batch({"id": ["a"], "bids": pa.ListArray.from_arrays([0, 5], structs)})
    assert_as_json(table.to_pylist(), table)


def many(size, **columns):
    lists = pa.ListArray.from_arrays(np.zeros(size + 1, np.int32), pa.nulls(0))
    return pa.record_batch({"id": pa.repeat("a", size), "bids": lists} | columns)


def coded(index, entry):
    return pa.DictionaryArray.from_arrays(np.array(index, np.int8), [entry], safe=False)


def overlapping_views():
    one = pa.array(["x" * 1_000_000], pa.string_view())
    return pa.Array.from_buffers(
        one.type, 99, [None, pa.py_buffer(bytes(one.buffers()[1]) * 99), one.buffers()[2]]
    )


def deep(levels):
    kind = pa.int8()
    for _ in range(levels - 1):
        kind = pa.list_(kind)
    return pa.nulls(1, kind)


GOOD = table_of(RECORDS)
BROKEN = {
    "null": lambda: None,
    "looks like JSON": lambda: b'{"id":"a","bids":[]}',
    "file format": lambda: b"ARROW1\0\0" + to_stream(GOOD),
    "valid Arrow IPC stream": lambda: to_stream(GOOD, GOOD)[:-40],
    "one stream a record": lambda: to_stream(GOOD) * 2,
    "column bids is missing": lambda: to_stream(GOOD.drop_columns("bids")),
    "column user appears 2": lambda: to_stream(GOOD.append_column("user", GOOD["id"])),
    "id must be a string": lambda: to_stream(with_column(GOOD, "id", pa.array([1.5, 2.5, 3.5]))),
    "value_micros must be": lambda: to_stream(
        pa.Table.from_pylist([impression(bids=[bid(value_micros=True)])])
    ),
    "outside its dictionary": lambda: to_stream(many(2, id=coded([0, 1], "a"))),
    f"{bounds.MAX_ARROW_BYTES} bytes": lambda: bytes(bounds.MAX_ARROW_BYTES + 1),
    "500000 rows": lambda: to_stream(*[many(250_001)] * 2, compression="zstd"),
    "4000000 bids": lambda: to_stream(many(1, bids=pa.ListArray.from_arrays([0, 2**30], huge_nulls()))),
    "5000 Arrow messages": lambda: to_stream(*[many(0)] * arrow_bounds.MAX_ARROW_MESSAGES),
    "expands": lambda: to_stream(*[many(1, x=[bytes(1 << 20)])] * 65, compression="zstd"),
    "expands to": lambda: to_stream(many(140_000, id=coded([0] * 140_000, "x" * 512))),
    "expands to more": lambda: to_stream(many(99, id=overlapping_views())),
    "schema is larger": lambda: to_stream(many(1, **{"x" * 70_000: [1]})),
}


def huge_nulls():
    return pa.Array.from_buffers(pa.null(), 2**30, [None])


@pytest.mark.parametrize("words", BROKEN)
def test_a_broken_record_is_rejected_whole_and_by_name(words):
    batch, [reject] = decode_arrow(BROKEN[words](), 9, STAMP)
    assert (content(batch), reject.offset, reject.row) == ([], 9, None)
    assert words in reject.detail


def test_nesting_counts_as_in_json():
    assert decode(many(1, x=deep(bounds.MAX_NESTING)))[1] == []
    too_deep = pa.schema({"x": deep(bounds.MAX_NESTING + 1).type})
    [reject] = decode(too_deep.empty_table())[1]
    assert reject.reason == "over_limit" and "nesting" in reject.detail


@pytest.mark.parametrize("compression", [None, "lz4"])
@pytest.mark.parametrize("text", [pa.string(), pa.string_view(), CODED])
def test_mutated_bytes_give_a_sound_batch_or_rejects(text, compression):
    stream, rng = to_stream(table_of(RECORDS, text), compression=compression), random.Random(7)
    verdicts = set()
    for _ in range(500):
        mutant = bytearray(stream)
        for _ in range(rng.randint(1, 3)):
            mutant[rng.randrange(len(mutant))] = rng.choice([0, 1, 0x7F, 0x80, 0xFF, rng.randrange(256)])
        batch, rejects = decode_arrow(bytes(mutant), 0, STAMP)
        verdicts.add((bool(content(batch)), bool(rejects)))
    assert verdicts >= {(True, False), (True, True), (False, True)}


@seeded
@given(st.binary(max_size=64), st.sampled_from([b"", b"\xff\xff\xff\xff"]))
def test_arbitrary_bytes_are_one_reject(value, prefix):
    batch, rejects = decode_arrow(prefix + value, 0, STAMP)
    assert (batch.size, len(rejects)) == (0, 1)


@seeded
@given(st.lists(st.builds(impression, texts, user=texts, time=times, bids=bids), max_size=6))
def test_an_encoded_batch_decodes_to_itself(records):
    batch, _ = decode_records(*records)
    again, rejects = decode_arrow(encode_arrow(batch), 0, STAMP)
    assert (content(again), rejects) == (content(batch), [])


@pytest.mark.parametrize(("campaigns", "index"), [(128, pa.int8()), (129, pa.int16())])
def test_encoding_takes_the_narrowest_types(campaigns, index):
    batch, _ = decode_records(
        impression(bids=[bid(campaign=f"c{n}", cost_micros=9) for n in range(campaigns)])
    )
    stream = encode_arrow(batch)
    fields = pa.ipc.open_stream(stream).schema.field("bids").type.value_type
    assert [field.type for field in fields] == [pa.dictionary(index, pa.string()), pa.uint16(), pa.uint8()]
    assert content(decode_arrow(stream, 0, STAMP)[0]) == content(batch)


def test_a_cached_dictionary_can_be_encoded_after_ids_are_forgotten(monkeypatch):
    decode(GOOD)
    monkeypatch.setattr(campaign_ids, "_MAX_REMEMBERED", 0)
    decode_records(impression(bids=[bid(campaign="met only here")]))
    batch, _ = decode(GOOD)
    assert content(decode_arrow(encode_arrow(batch), 0, STAMP)[0]) == content(batch)


def test_the_producer_in_the_manual_sends_a_record_that_is_accepted(monkeypatch):
    sent = []

    class Producer:
        def __init__(self, settings):
            pass

        def produce(self, topic, value, headers):
            sent.append((topic, value, headers))

        def flush(self):
            pass

    monkeypatch.setattr("confluent_kafka.Producer", Producer)
    manual = (Path(__file__).parents[3] / "docs" / "records.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(import pyarrow.*?)```", manual, re.DOTALL)[1], {})
    [(topic, value, headers)] = sent
    assert (topic, headers) == ("dualpace.impressions", {"content-type": ARROW_CONTENT_TYPE})
    batch, rejects = decode_arrow(value, 0, STAMP)
    assert (ids(batch), batch.cost.tolist(), rejects) == (["r-1", "r-2"], [1800, 1500, 900], [])
