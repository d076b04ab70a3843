import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.engine import bounds
from pipeline.engine.batch import COST_OF_HOLD, NO_USER, OUTCOME
from pipeline.engine.campaign import campaign_key
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.rejects import Reject, RejectReason, encode_reject
from tests.formats.samples import NOW, STAMP, bid, content, decode_records, ids, impression, seeded, to_json

SHOES = campaign_key("shoes")


def nested(levels, opening=b"[", closing=b"]"):
    """An impression whose ignored field takes it to this depth."""
    return b'{"id":"n","bids":[],"x":' + opening * (levels - 1) + b"0" + closing * (levels - 1) + b"}"


def test_a_run_becomes_a_batch_with_positions_and_defaults():
    bare = {"id": "é", "bids": [{"campaign": "hats", "value_micros": 5}, bid(cost_micros=None)], "x": [{}]}
    batch, rejects = decode_records(impression(), bare, impression("c", user="", time=None, bids=[]))
    assert rejects == []
    assert content(batch) == [
        ("r-1", "u-7", NOW, [[SHOES, 2100, 1800]]),
        ("é", "", STAMP, [[campaign_key("hats"), 5, 5], [SHOES, 2100, 2100]]),
        ("c", "", STAMP, []),
    ]
    assert batch.impressions[["offset", "row", "published_ms"]].tolist() == [(j, 0, STAMP) for j in range(3)]
    assert batch.impressions["user_hash"][2] == NO_USER


def test_an_empty_run_is_an_empty_batch():
    batch, rejects = decode_records()
    assert (content(batch), rejects) == ([], [])


@pytest.mark.parametrize(
    "record",
    [
        impression(time="2026-03-02T00:00:00Z"),
        impression(time="2026-03-02 00:00:00.0009"),
        impression(time="2026-03-02T05:30+05:30"),
        impression(time="20260302T000000z"),
        impression(time="2026-03-02"),
        impression(time=NOW + 0.9),
        impression(bids=[bid(value_micros=2100.0)]),
        b"\xef\xbb\xbf" + to_json(impression()),
    ],
)
def test_other_spellings_read_the_same(record):
    assert content(decode_records(record)[0]) == content(decode_records(impression())[0])


def test_a_record_at_each_limit_is_accepted():
    longest = "é" * (bounds.MAX_ID_BYTES // 2)
    records = [
        impression(longest, user=longest, bids=[bid(campaign=longest)]),
        impression(bids=[bid(value_micros=bounds.MAX_AMOUNT_MICROS, cost_micros=0)] * bounds.MAX_BIDS),
        impression(time=bounds.MIN_TIME_MS),
        impression(time=bounds.MAX_TIME_MS),
        impression(note='"' + "[{" * 100),
        to_json(impression()).ljust(bounds.MAX_JSON_BYTES),
        nested(bounds.MAX_NESTING),
    ]
    batch, rejects = decode_records(*records)
    assert (len(content(batch)), rejects) == (len(records), [])


BAD_RECORDS = [
    (None, "malformed", "null"),
    (b"", "malformed", "empty"),
    (b"null", "malformed", "object"),
    (b'{"id":"a","bids":[', "malformed", "not valid JSON"),
    (to_json(impression()) * 2, "malformed", "trailing"),
    (b'{"id":"a","bids":[],"x":"\xff"}', "malformed", "UTF-8"),
    (impression("\ud800"), "malformed", "surrogate"),
    (impression(""), "malformed", "id is null or empty"),
    (impression(True), "malformed", "id must be a string or a whole number"),
    (impression(1.20212e17), "malformed", "may have lost digits"),
    (impression(bids=[{"campaign": "shoes", "costMicros": 5}]), "malformed", "value_micros is missing"),
    ({"id": "a"}, "malformed", "bids"),
    (impression(bids=None), "malformed", "bids"),
    (impression(bids=[bid(campaign="")]), "malformed", "bids[0].campaign"),
    (impression(bids=[bid(), bid(cost_micros=-1)]), "malformed", "bids[1].cost_micros is negative"),
    (impression(bids=[bid(value_micros=True)]), "malformed", "value_micros"),
    (impression(bids=[bid(value_micros="5.5")]), "malformed", "string of digits"),
    (impression(bids=[bid(value_micros=0.5)]), "malformed", "whole number"),
    (impression(bids=[bid(value_micros=float("nan"))]), "malformed", "NaN"),
    (impression(time=float("-inf")), "malformed", "Infinity"),
    (impression(time="2026-02-30T00:00:00Z"), "malformed", "ISO 8601"),
    (impression(time=str(NOW // 1000)), "over_limit", "seems to be in seconds"),
    (impression(time="2026-03-02 00:00:00+01:00 UTC"), "malformed", "not ISO 8601"),
    (impression(time="2026-03-02T00:00[Mars/Base]"), "malformed", "IANA"),
    ({"schema": None, "payload": None}, "malformed", "got `null`"),
    (impression(time=NOW // 1000), "over_limit", "in seconds"),
    (impression(time=NOW * 1000), "over_limit", "in microseconds"),
    (impression(time=10**400), "over_limit", "time is outside"),
    (impression(time="0001-01-01T00:00:00+10:00"), "over_limit", "time is outside"),
    (impression(bids=[bid(value_micros=10**12 + 1)]), "over_limit", str(bounds.MAX_AMOUNT_MICROS)),
    (impression(bids=[bid(cost_micros=10**400)]), "over_limit", "cost_micros"),
    (impression(bids=[bid()] * (bounds.MAX_BIDS + 1)), "over_limit", str(bounds.MAX_BIDS)),
    (impression("x" * 513), "over_limit", "id is longer than the limit of 512"),
    (impression("é" * 257), "over_limit", "id is longer"),
    (impression(user="é" * 257), "over_limit", "user is longer"),
    (impression(bids=[bid(campaign="é" * 257)]), "over_limit", "bids[0].campaign is longer"),
    (to_json(impression()).ljust(bounds.MAX_JSON_BYTES + 1), "over_limit", str(bounds.MAX_JSON_BYTES)),
    (nested(bounds.MAX_NESTING + 1), "over_limit", "nesting"),
    (nested(bounds.MAX_NESTING + 1, b'{"},{":', b"}"), "over_limit", "nesting"),
    (nested(100_000), "over_limit", "nesting"),
]


@pytest.mark.parametrize(("record", "reason", "words"), BAD_RECORDS, ids=[row[2] for row in BAD_RECORDS])
def test_a_bad_record_is_rejected_alone_and_by_name(record, reason, words):
    batch, [reject] = decode_records(impression("before"), record, impression("after"))
    assert ids(batch) == ["before", "after"]
    assert batch.impressions["offset"].tolist() == [0, 2]
    assert (reject.reason, reject.offset) == (reason, 1)
    assert words in reject.detail and len(reject.detail) < 200


def test_two_halves_do_not_join_into_one_record():
    batch, rejects = decode_records(b'{"id":"a","bids":[],"x":"\xc3', b'\xa9"}')
    assert (batch.size, [reject.offset for reject in rejects]) == (0, [0, 1])


def test_a_missing_timestamp_matters_only_with_no_time():
    batch, [reject] = decode_json([to_json(impression("a")), b'{"id":"b","bids":[]}'], [4, 5], [-1, -1])
    assert (ids(batch), reject.id, reject.offset) == (["a"], "b", 5)
    assert "timestamp" in reject.detail


def test_a_reject_record_has_row_and_id_only_where_known():
    reject = Reject(RejectReason.REPEATED_ID, "seen", np.int64(9))
    whole = b'{"reason":"repeated_id","detail":"seen","topic":"t","partition":2,"offset":9}'
    assert encode_reject(reject, "t", 2) == whole
    known = encode_reject(reject._replace(row=np.int32(0), id="r-1"), "t", 2)
    assert json.loads(known) == json.loads(whole) | {"row": 0, "id": "r-1"}


def test_outcomes_carry_the_hashes_of_their_impression():
    [shown] = decode_records(impression("é"))[0].impressions
    outcomes, rejects = decode_records(
        {"id": "é", "user": "u-7", "time": NOW, "won": True, "cost_micros": 1750.0},
        {"id": "é"},
        {"id": "é", "won": 1},
        {"id": "é" * 257, "won": True},
        {"id": "é", "won": False},
        decode=decode_outcomes,
    )
    assert outcomes.dtype == OUTCOME
    assert outcomes.tolist() == [
        (NOW, 0, shown["id_hash"], shown["user_hash"], 1, 1750, "é"),
        (STAMP, 4, shown["id_hash"], NO_USER, 0, COST_OF_HOLD, "é"),
    ]
    assert [(reject.offset, reject.id) for reject in rejects] == [(1, "é"), (2, "é"), (3, None)]
    assert "won" in rejects[0].detail


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=8)
anything = scalars | st.lists(scalars, max_size=2) | st.dictionaries(st.text(max_size=2), scalars, max_size=2)
changed_bids = st.dictionaries(st.sampled_from(list(bid())), anything, max_size=1).map(lambda c: bid(**c))
objects = st.builds(
    lambda bids, changes: impression(bids=bids, won=True) | changes,
    st.lists(changed_bids, max_size=2),
    st.dictionaries(
        st.sampled_from(["id", "user", "time", "bids", "won", "cost_micros"]), anything, max_size=2
    ),
)
whole = to_json(impression(won=True, x={"y": ["z"]}))
spliced = st.builds(
    lambda at, junk: whole[:at] + junk + whole[at + 1 :], st.integers(0, len(whole)), st.binary(max_size=3)
)


@seeded
@given(st.lists(objects | spliced | st.binary(max_size=30) | anything, max_size=6))
def test_any_record_gets_one_verdict_whatever_its_neighbours(records):
    batch, rejects = decode_records(*records)
    alone = [decode_records(record) for record in records]
    assert content(batch) == [found for own, _ in alone for found in content(own)]
    assert rejects == [reject._replace(offset=j) for j, (_, own) in enumerate(alone) for reject in own]
    for accepted, refused in (batch.impressions, rejects), decode_records(*records, decode=decode_outcomes):
        assert sorted([*accepted["offset"], *(reject.offset for reject in refused)]) == list(
            range(len(records))
        )
        assert all(len(encode_reject(reject, "t", 0)) < 400 for reject in refused)
