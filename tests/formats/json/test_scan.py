"""The compiled reader must agree with the JSON library on every record that it takes."""

import json
import random

import numpy as np
import pytest

from pipeline.engine.bounds import MAX_BIDS, MAX_ID_BYTES
from pipeline.formats.fields import NOBODY, camel_case
from pipeline.formats.json.impressions import decode_json, library_decoder
from pipeline.formats.json.runs import Run
from pipeline.formats.json.scan import scan
from tests.scenario import START

PIECES = [bytes([byte]) for byte in b'"\\{}[]:, \n\t\r\0\x0c\x7f\xff09-+.ea'] + [
    *(b"null", b"true", b"false", b'""', b"[]", b"{}", b"0" * 9, b"9" * 19, "é".encode(), b"\\u0041"),
    *(
        b'"id":"x",',
        b'"id":"",',
        b'"user":null,',
        b'"user":"v",',
        b'"bids":[],',
        b'"time":1,',
        b'"time":null,',
    ),
    *(b'"costMicros":"4",', b'"valueMicros":5,', b'"floor_micros":null,', b'"floorMicros":6,'),
    *(b'"exclusionKey":"k",', b'"exclusion_key":7,', b'"reply_partition":0,', b'"answer_by":1,'),
    *(b'"campaign":"z",', b'"value_micros":3,', b'"cost_micros":null,', b"x" * (MAX_ID_BYTES - 2)),
]


def usual(rng):
    def shuffled(required, **optional):
        extra = {"note": rng.choice(["text", 12, None, True, False])}
        fields = [*required.items(), *(field for field in (optional | extra).items() if rng.random() < 0.6)]
        spell = rng.choice([str, str, camel_case])
        return {spell(name): value for name, value in rng.sample(fields, len(fields))}

    def amount():
        return rng.choice([0, 7, 2100, 10**12, "0", "2100"])

    bids = [
        shuffled(
            {"campaign": rng.choice(["a", "ab", "café", "a b", 1, "1", 12]), "value_micros": amount()},
            cost_micros=amount(),
        )
        for _ in range(rng.randrange(4))
    ]
    record = shuffled(
        {"id": rng.choice([f"r{rng.randrange(99)}", 0, 10**30 + 1]), "bids": bids},
        user=rng.choice(["u", "", None, 41, NOBODY]),
        time=rng.choice([START, str(START)]),
        floor_micros=rng.choice([None, amount()]),
        exclusion_key=rng.choice([None, "", "page", 8]),
        answer_by=rng.choice([None, START]),
        reply_partition=rng.choice([None, 0, "3"]),
    )
    layout = rng.choice([{}, {"separators": (",", ":")}, {"indent": "\t"}])
    return json.dumps(record, ensure_ascii=False, **layout).encode()


def assert_agree(values, timestamp=START + 5):
    run = Run(values, range(len(values)), [timestamp] * len(values))
    (ours, our_rejects), (theirs, their_rejects) = decode_json(*run), library_decoder.decode(run)
    assert our_rejects == their_rejects, values
    assert all(np.array_equal(a, b) and a.dtype == b.dtype for a, b in zip(ours, theirs, strict=True)), values


def test_usual_records_are_taken_and_read_as_the_library_reads_them():
    rng = random.Random(0)
    for _ in range(300):
        values = [usual(rng) for _ in range(rng.randint(1, 8))]
        assert scan(values) is not None
        assert_agree(values, rng.choice([START, 5]))


def test_a_damaged_record_is_either_left_alone_or_read_as_the_library_reads_it():
    rng, taken = random.Random(1), 0
    for _ in range(30_000):
        value = usual(rng)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(value) + 1)
            value = value[:at] + rng.choice([b"", *PIECES]) + value[at + rng.choice([0, 0, 1, 3, 999]) :]
        if scan([value]) is not None:
            taken += 1
            assert_agree([value, usual(rng)])
    assert taken > 500


@pytest.mark.parametrize("bids", [MAX_BIDS, MAX_BIDS + 1])
def test_the_shortest_bids_and_the_most_campaigns_fit(bids):
    for name in (lambda number: 1, hex):
        record = {
            "id": "r",
            "bids": [{"campaign": name(number), "valueMicros": 0} for number in range(bids)],
        }
        values = [json.dumps(record, separators=(",", ":")).encode()]
        assert (scan(values) is not None) == (bids == MAX_BIDS)
        assert_agree(values)
