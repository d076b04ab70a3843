"""No bytes make a decoder raise, and a damaged record costs its neighbours nothing."""

import random

import pyarrow as pa
import pytest

from pipeline.formats.arrow.records import decode_arrow
from pipeline.formats.json import impressions, outcomes
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from tests.formats.samples import NOW, STAMP, bid, content, decode_records, impression, to_json, to_stream

IMPRESSIONS = [
    impression(),
    impression("é😀", time="2026-03-02T01:00:00.5+01:00", bids=[bid(value_micros=2.1e3)], note=[{"a": None}]),
]
OUTCOME = {"id": "é😀", "user": "u-7", "time": NOW, "won": True, "cost_micros": 1750}


def damaged(record, replacements, count):
    """Each byte in turn is dropped, has a bit flipped, and becomes `count` of the replacements."""
    rng = random.Random(7)
    for at, byte in enumerate(record):
        yield record[:at] + record[at + 1 :]
        for new in [byte ^ (1 << rng.randrange(8)), *rng.sample(replacements, count)]:
            yield record[:at] + bytes([new]) + record[at + 1 :]


def listed(accepted, decode):
    if decode is decode_json:
        return dict(zip(accepted.impressions["offset"].tolist(), content(accepted), strict=True))
    return dict(zip(accepted["offset"].tolist(), accepted.tolist(), strict=True))


@pytest.mark.parametrize(
    ("decode", "record"), [*((decode_json, record) for record in IMPRESSIONS), (decode_outcomes, OUTCOME)]
)
def test_damaged_json_is_read_or_rejected_and_its_neighbours_are_read(decode, record, caplog):
    good = to_json(record)
    expected = listed(decode_records(good, good, good, decode=decode)[0], decode)
    verdicts = set()
    for mutant in damaged(good, b'\0\xff\xc3"\\{}[],:-.e09d ', 6):
        accepted, rejects = decode_records(good, mutant, good, decode=decode)
        found = listed(accepted, decode)
        assert (found[0], found[2]) == (expected[0], expected[2])
        assert [reject.offset for reject in rejects] == ([] if 1 in found else [1])
        verdicts.add(1 in found)
    assert verdicts == {True, False}
    assert not caplog.records, "each of these should be caught by a check that names its fault"


def one_row(text):
    bids = pa.list_(pa.struct({"campaign": text, "value_micros": pa.int32()}))
    schema = pa.schema({"id": text, "time": pa.timestamp("ms", "UTC"), "bids": bids})
    return pa.RecordBatch.from_pylist([impression("an id too long to be inline")], schema)


@pytest.mark.parametrize(
    ("text", "compression"),
    [(pa.string(), None), (pa.string_view(), "lz4"), (pa.dictionary(pa.int16(), pa.string()), "zstd")],
    ids=["plain", "view", "dictionary"],
)
def test_damaged_arrow_gives_a_sound_batch_or_rejects(text, compression):
    verdicts = set()
    # Small numbers name types in Arrow's metadata, and large ones make sizes huge or negative.
    for mutant in damaged(to_stream(one_row(text), compression=compression), [*range(27), 127, 128, 255], 3):
        batch, rejects = decode_arrow(mutant, 9, STAMP)
        assert all(reject.offset == 9 for reject in rejects)
        verdicts.add((len(content(batch)), len(rejects)))
    assert verdicts >= {(1, 0), (0, 1)}


def test_bids_of_a_type_that_pyarrow_cannot_wrap_are_a_reject():
    list_code, interval_code = 12, 11
    stream = to_stream(pa.RecordBatch.from_pylist([impression()]))
    places = [at for at, byte in enumerate(stream) if byte == list_code]
    mutants = (stream[:at] + bytes([interval_code]) + stream[at + 1 :] for at in places)
    [mutant] = [mutant for mutant in mutants if "bids: month_interval" in schema_text(mutant)]
    batch, [reject] = decode_arrow(mutant, 9, STAMP)
    assert (batch.size, reject.reason, reject.offset, reject.row) == (0, "malformed", 9, None)


def schema_text(stream):
    try:
        return str(pa.ipc.open_stream(stream).schema)
    except (pa.ArrowException, OSError):
        return ""


@pytest.mark.parametrize("error", [KeyError, RecursionError, MemoryError])
@pytest.mark.parametrize(("module", "decode"), [(impressions, decode_json), (outcomes, decode_outcomes)])
def test_a_failure_that_no_check_foresaw_rejects_its_record_alone(monkeypatch, module, decode, error):
    encode_ids = module.encode_ids

    def fail_on_one_id(texts):
        if "fatál" in texts:
            raise error
        return encode_ids(texts)

    monkeypatch.setattr(module, "encode_ids", fail_on_one_id)
    # The escape that stands for á keeps that record off the fast path, which never calls encode_ids.
    records = [impression(name, won=True) for name in ("a", "fatál", "", "b")]
    accepted, rejects = decode_records(*records, decode=decode)
    assert list(listed(accepted, decode)) == [0, 3]
    assert [(reject.offset, reject.detail) for reject in rejects] == [
        (1, "the record cannot be decoded"),
        (2, "id is null or empty"),
    ]
