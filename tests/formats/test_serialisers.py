"""Records as common serialisers write them, and near misses of their fields."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.formats.arrow.records import decode_arrow
from pipeline.formats.fields import NOBODY
from pipeline.formats.files import ImpressionFile
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.near_misses import NearMisses
from tests.commands import run
from tests.formats.samples import NOW, STAMP, bid, content, decode_records, impression, to_json, to_stream

LONG = 2**64 + 3
PLAIN = impression(str(LONG), user="-41", bids=[bid(campaign="77")])
NESTED = {"site": {"tags": []}}  # The scanner leaves a record with this to the library.


@pytest.mark.parametrize("extra", [{}, NESTED])
@pytest.mark.parametrize(
    "changes",
    [
        {"id": LONG},
        {"user": -41, "bids": [bid(campaign=77.0)]},
        {"time": str(NOW), "bids": [{"campaign": 77, "valueMicros": "2100", "costMicros": "1800"}]},
        {"bids": [{"campaign": "77", "value_micros": 2100, "costMicros": 1800}]},
        {"bids": [{"costMicros": 5} | bid(campaign="77", valueMicros="junk")]},
        {"time": "2026-03-02 00:00:00.000 UTC"},
        {"time": "2026-03-02 00:00:00 +0000 UTC"},
        {"time": "2026-03-02T00:00Z[UTC]"},
        {"time": "2026-03-01T21:00:00.000000000-03:00[America/Argentina/Buenos_Aires]"},
        {"time": "2026-03-02T09:00[Asia/Tokyo]"},
        {"schema": "ours", "payload": "ours too"},
    ],
)
def test_a_habit_reads_as_the_plain_record_in_an_envelope_or_not(changes, extra):
    record = PLAIN | changes | extra
    for written in (record, {"schema": {"type": "struct"}, "payload": record}):
        assert content(decode_records(written)[0]) == content(decode_records(PLAIN)[0])


def test_a_reject_in_an_envelope_keeps_its_id():
    _, [reject] = decode_records({"schema": None, "payload": impression(31, bids=[{"campaign": "a"}])})
    assert (reject.id, reject.detail) == ("31", "bids[0].value_micros is missing or null")


def test_outcomes_have_the_same_habits():
    plain = {"id": "31", "time": NOW, "won": True, "cost_micros": 640}
    theirs = {"id": 31, "user": NOBODY, "time": str(NOW), "won": True, "costMicros": "640"}
    right = decode_records(plain, decode=decode_outcomes)[0].tolist()
    camel = {"id": "31", "user": NOBODY, "time": NOW, "won": True, "costMicros": 640}
    for written in (theirs, camel, plain | {"user": NOBODY}, {"schema": {}, "payload": theirs}):
        assert decode_records(written, decode=decode_outcomes)[0].tolist() == right


def test_arrow_and_parquet_take_integer_ids_camel_case_and_nobody(tmp_path):
    bids = [{"campaign": 77, "valueMicros": 2100, "costMicros": 1800}]
    records = [
        impression(2**62 + n, user=user, bids=bids, floorMicros=9) for n, user in enumerate([NOBODY, "u"])
    ]
    table = pa.Table.from_pylist(records)
    pq.write_table(table, tmp_path / "file")
    with ImpressionFile(tmp_path / "file") as file:
        [(from_parquet, _)] = file.batches()
    from_json = [decode_records(*(record | extra for record in records))[0] for extra in ({}, NESTED)]
    for batch in (from_parquet, decode_arrow(to_stream(table), 0, STAMP)[0], *from_json):
        assert [(id, user, bids[0][1:]) for id, user, _, bids in content(batch)] == [
            (str(2**62), "", [2100, 1800]),
            (str(2**62 + 1), "u", [2100, 1800]),
        ]
        assert batch.impressions["floor_micros"].tolist() == [9, 9]


@pytest.mark.parametrize("extra", [{}, NESTED])
def test_near_misses_are_counted_by_record(extra):
    misnamed = {"campaign": "a", "value_micros": 5, "cost": 1}
    records = [
        *({"id": f"a{n}", "user_id": f"u:{n}}}", "bids": [bid()] * n} for n in range(4)),
        {"id": "b", "timestamp": NOW, "item": 1, "users_seen": 2, "bids": [bid(), misnamed, misnamed]},
        {"id": "c", "Time": NOW, "bids": [bid(), bid(), bid()], "bidfloor": 3},
        impression("has both", user_id="x", timestamp=1, bids=[bid(cost=1)]),
        impression("plain"),
    ]
    values, counts = [to_json(record | extra) for record in records], NearMisses()
    if extra:
        values += [to_json({"schema": {}, "payload": records[0]}), b'{"user_id":"rejected"}', None]
    decode_json(values, range(len(values)), [STAMP] * len(values), near_misses=counts)
    assert counts == {
        ("user_id", "user"): 5 if extra else 4,
        ("timestamp", "time"): 1,
        ("Time", "time"): 1,
        ("bidfloor", "floor_micros"): 1,
        ("bids[].cost", "bids[].cost_micros"): 1,
    }


def test_a_parquet_file_warns_of_a_misnamed_column(tmp_path, caplog):
    pq.write_table(
        pa.Table.from_pylist([{"id": name, "uid": "u", "bids": []} for name in "ab"]), tmp_path / "f"
    )
    with ImpressionFile(tmp_path / "f") as file:
        list(file.batches())
    assert "2 records have the field 'uid', which is ignored. Did you mean 'user'?" in caplog.text


def test_a_replay_of_data_as_people_have_it(tmp_path):
    (tmp_path / "plan.csv").write_text(
        "Line Item ID,Net,Daily Budget,Start Date,End Date,Status,Pacing,Freq Cap,Owner\n"
        "77,50,0.0054,20260302,20260331,Enabled,Accelerated,,x\n"
        "88,50,,20260302,20260331,Live,ASAP,5/24h,x\n"
    )
    theirs = [{"campaign": 77, "valueMicros": "2100", "costMicros": "1800"}]
    records = [
        *({"id": n, "user_id": "u", "time": str(NOW), "bids": theirs} for n in range(5)),
        *(impression(f"n{n}", user=NOBODY, bids=[bid(campaign="88")]) for n in range(4)),
    ]
    (tmp_path / "log").write_bytes(b"\n".join(map(to_json, records)))
    result = run("replay", "plan.csv", "log", "--column", "Net=budget", "--json", cwd=tmp_path)
    totals = json.loads(result.stdout)
    assert [(each["wins"], each["spend_micros"]) for each in totals["campaigns"]] == [(3, 5400), (0, 0)]
    assert "plan.csv: ignored the column 'Owner'." in result.stderr
    assert "log: 5 records have the field 'user_id'" in result.stderr
