import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.commands import run
from tests.offline.streams import (
    BUDGETS,
    as_json,
    hour_of_traffic,
    instance,
    invoke,
    write_files,
    write_lines,
)
from tests.scenario import HOUR, START, impression


@pytest.fixture
def files(tmp_path):
    return write_files(tmp_path)


@pytest.mark.parametrize("shards", [1, 4])
def test_the_allocations_add_up_to_the_totals(files, tmp_path, shards):
    totals = as_json("replay", *files, "--shards", shards, "--out", tmp_path / "out.jsonl")
    answers = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert (totals["impressions"], totals["rejected"], totals["shards"]) == (1500, 0, shards)
    assert sorted(answer["id"] for answer in answers) == sorted(each["id"] for each in hour_of_traffic())
    assert set(answers[0]) == {"id", "user", "time", "campaign", "value_micros", "cost_micros", "reason"}
    assert totals["value_micros"] == sum(answer["value_micros"] for answer in answers)
    assert totals["spend_micros"] == sum(answer["cost_micros"] for answer in answers)
    for each in totals["campaigns"]:
        spent = sum(answer["cost_micros"] for answer in answers if answer["campaign"] == each["id"])
        assert 0 < each["spend_micros"] == spent <= BUDGETS[each["id"]]


def test_another_process_reading_standard_input_gives_the_same_bytes(files):
    here = invoke("replay", *files, "--shards", 2, "--out", "-")
    there = run("replay", files[0], "-", "--shards", 2, "--out", "-", input=files[1].read_text())
    assert (there.returncode, there.stdout, there.stderr) == (0, here.stdout, here.stderr)
    assert len(there.stdout.splitlines()) == 1500


@pytest.mark.parametrize("command", [("replay", "--out", "-"), ("prices",)], ids=lambda words: words[0])
def test_parquet_and_gzip_give_what_json_does(files, tmp_path, command):
    parquet, packed = tmp_path / "impressions.parquet", tmp_path / "impressions.jsonl.gz"
    pq.write_table(pa.Table.from_pylist(hour_of_traffic()), parquet, row_group_size=400)
    packed.write_bytes(gzip.compress(files[1].read_bytes()))
    outputs = [invoke(*command, files[0], path).stdout for path in (files[1], parquet, packed)]
    assert len({output.partition(" a gap of")[0] for output in outputs}) == 1


def test_history_prices_the_first_impressions(files, tmp_path):
    history = write_lines(tmp_path / "history.jsonl", hour_of_traffic(start=START - HOUR, seed=2))
    cold = as_json("replay", *files, "--rule", "fixed")
    warm = as_json("replay", *files, "--rule", "fixed", "--history", history)
    assert warm["impressions"] == 1500
    assert warm["value_micros"] > cold["value_micros"]


def test_outcomes_settle_holds(tmp_path):
    records = [impression(START + j, id=f"r{j}", a=100) for j in range(3)]
    outcomes = [
        {"id": "r0", "time": START + 10, "won": True, "cost_micros": 70},
        {"id": "r1", "time": START + 11, "won": False},
    ]
    files = write_files(tmp_path, records, billing="outcome")
    totals = as_json(
        "replay", *files, "--rule", "greedy", "--outcomes", write_lines(tmp_path / "o", outcomes)
    )
    assert (totals["spend_micros"], totals["held_micros"], totals["value_micros"]) == (70, 100, 100)


@pytest.mark.parametrize("command", ["replay", "prices", "compare"])
def test_rejects_go_to_standard_error_and_the_rest_is_used(tmp_path, command):
    good = impression(id="r", a=100)
    campaigns, stream = write_files(tmp_path, [good, {"id": "x", "bids": 5}, good, impression(a=100)])
    with stream.open("a") as file:
        file.write('{"id": "cut')
    result = invoke(command, campaigns, stream, "--json")
    totals = json.loads(result.stdout)
    assert (totals["impressions"], totals["rejected"]) == (2, 3)
    for place in ("line 2: malformed", "line 3: repeated_id", "line 5: malformed"):
        assert f"{stream} {place}" in result.stderr


def test_the_summary_has_a_row_for_each_campaign(tmp_path):
    files = write_files(tmp_path, [impression(a=1_500_000, stranger=5)], {"a": 2 * 10**6})
    shown = invoke("replay", *files, "--rule", "greedy").stdout
    assert shown.splitlines()[-1].split() == ["a", "2.00", "1.50", "75.0%", "1.50", "1"]
    assert "1 bids for unknown campaigns" in shown


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["replay", "campaigns.csv", "absent"], 1, "Cannot read absent: No such file"),
        (["replay", "-", "-"], 2, "Only one file can come from standard input"),
        (["replay", "campaigns.csv", "impressions.jsonl", "--out", "impressions.jsonl"], 2, "overwrite"),
        (["replay", "campaigns.csv", "impressions.jsonl", "--out", "no/out"], 1, "Cannot write no/out"),
        (["compare", "campaigns.csv", "impressions.jsonl", "--report", "campaigns.csv"], 2, "overwrite"),
        (["compare", "campaigns.csv", "impressions.jsonl", "--report", "no/r"], 1, "Cannot write no/r"),
        (["compare", "campaigns.csv", "impressions.jsonl", "--spend-delay", "nan"], 2, "--spend-delay"),
        (["prices", "campaigns.csv", "impressions.jsonl", "--gap", "nan"], 2, "--gap"),
        (["prices", "campaigns.csv", "campaigns.csv"], 1, "Cannot read campaigns.csv"),
    ],
)
def test_a_mistake_is_named_and_no_input_is_harmed(files, tmp_path, monkeypatch, arguments, status, message):
    monkeypatch.chdir(tmp_path)
    before = [path.read_bytes() for path in files]
    assert message in invoke(*arguments, status=status).stderr
    assert [path.read_bytes() for path in files] == before


def test_greedy_on_adwords_earns_the_known_sum():
    assert as_json("replay", *instance("adwords"), "--rule", "greedy")["value_micros"] == 16_734_600_000
