"""A new user's first mistakes, and what `publish`, `status` and `explain` say of them."""

import json

import pyarrow as pa
import pytest

from pipeline.formats.arrow.records import ARROW_CONTENT_TYPE, encode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.kafka.reading import read_tail, stored_offsets
from pipeline.prefix.mistakes import near_miss
from tests.commands import ROOT
from tests.formats.samples import NOW, to_stream
from tests.live import eventually
from tests.scenario import decoded, impression


def line(id, campaign, field="value_micros"):
    return json.dumps({"id": id, "user": "u-7", "bids": [{"campaign": campaign, field: 2100}]}) + "\n"


def test_mistakes_are_shown_with_examples(deployment):
    def status_once(condition):
        def look():
            found = json.loads(deployment.command("status", "--json").stdout)
            return condition(found) and found

        return eventually(look, step=1)

    deployment.start().ready()
    published = deployment.command("publish", "-", input=line("i-1", "Shoes") + line("i-2", "shoes", "value"))
    assert "At least 1 of them will be rejected. The first is record 2" in published.stderr
    assert "dualpace status" in published.stdout.splitlines()[-1]
    found = status_once(lambda found: found["unknown_bids"] and found["rejects"]["stored"])
    (example,) = found["rejects"]["examples"]
    assert (example["count"], example["latest"]["id"]) == (1, "i-2")
    text = deployment.command("status").stdout
    assert "No campaigns are stored" in text and "value_micros" in text and "'Shoes': 1 bid" in text

    deployment.command("campaigns", "apply", ROOT / "examples" / "campaigns.csv")
    text = deployment.command("status").stdout
    assert "Did you mean 'shoes'?" in text and "a campaign that has won nothing is `waiting`" in text
    text = deployment.command("explain", "hats").stdout
    assert text.startswith("hats has won nothing yet.") and "No answered impression has carried" in text

    rows = [impression(id="first", hats=1), impression(id="second", **{"\x1b[2Jhat": 1})]
    record = encode_arrow(decoded(decode_json, rows))
    deployment.send([record], headers={"content-type": ARROW_CONTENT_TYPE})
    deployment.send([b"not from a worker", None], deployment.topics.rejects)
    examples = json.loads(deployment.command("status", "--json").stdout)["unknown_campaigns"]["examples"]
    assert {(each["campaign"], each["impression"]) for each in examples} == {
        ("Shoes", "i-1"),
        ("\x1b[2Jhat", "second"),
    }
    assert r"'\x1b[2Jhat'" in deployment.command("status").stdout


def test_misnamed_fields_are_counted_by_publish_and_status(deployment):
    lines = "".join(json.dumps({"id": name, "userId": "u", "bids": []}) + "\n" for name in "abc")
    published = deployment.command("publish", "-", input=lines + line("d", "shoes"))
    assert "3 records have the field 'userId', which is ignored. Did you mean 'user'?" in published.stderr
    deployment.send([{"id": "a", "won": True, "price": 40}, b"[", None], deployment.topics.outcomes)
    table = pa.RecordBatch.from_pylist([{"id": name, "timestamp": NOW, "bids": []} for name in "ef"])
    deployment.send([to_stream(table)], headers={"content-type": ARROW_CONTENT_TYPE})
    found = json.loads(deployment.command("status", "--json").stdout)["misnamed_fields"]["examples"]
    assert [(each["field"], each["meant"], each["records"]) for each in found] == [
        ("userId", "user", 3),
        ("timestamp", "time", 2),
        ("price", "cost_micros", 1),
    ]
    assert "outcomes: 1 record has the field 'price'" in deployment.command("status").stdout


def test_a_tail_is_the_newest_records_within_both_bounds(deployment, monkeypatch):
    cluster, topic = deployment.cluster, deployment.topics.rejects
    deployment.send([b"%010d" % number for number in range(1500)], topic)
    stored = stored_offsets(cluster, topic)
    assert [int(each.value()) for each in read_tail(cluster, topic, stored)] == list(range(500, 1500))
    monkeypatch.setattr("pipeline.kafka.reading.TAIL_BYTES", 100)
    assert [int(each.value()) for each in read_tail(cluster, topic, stored)] == list(range(1490, 1500))


@pytest.mark.parametrize(
    ("name", "meant"), [("SHOES", "shoes"), (" hats", "Hats"), ("shoe", "shoes"), ("cars", None)]
)
def test_a_near_miss_is_named(name, meant):
    assert near_miss(name, {"shoes", "Hats"}) == meant
