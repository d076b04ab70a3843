"""The examples as users run them, and the schemas against real records. One worker serves them all."""

import json
import re
import shutil
import subprocess
import sys

import pytest
from jsonschema import Draft202012Validator

from pipeline.formats.json.writing import encode_json
from pipeline.formats.schemas import schemas
from pipeline.kafka.cluster import Cluster
from pipeline.offline.generator import Generator, Shape
from tests.commands import ROOT, environment
from tests.live import Deployment, eventually

SCHEMAS = {path.stem: json.loads(path.read_text()) for path in (ROOT / "docs/schemas").glob("*.json")}


def validate(name, record):
    Draft202012Validator(SCHEMAS[name]).validate(record)


@pytest.fixture(scope="module")
def serving(broker, tmp_path_factory):
    with Deployment(Cluster(broker.address, "examples"), tmp_path_factory.mktemp("examples")) as deployment:
        deployment.command("campaigns", "apply", ROOT / "examples/campaigns.csv")
        deployment.start().ready()
        yield deployment


def answers_of(serving, program, example):
    command = [program, ROOT / "examples" / example]
    result = subprocess.run(
        command, env=environment(serving.cluster), capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 0, result.stderr
    return {
        each["user"]: (each["campaign"], each["cost_micros"])
        for each in map(json.loads, result.stdout.splitlines())
    }


@pytest.mark.parametrize("example", ["with_aiokafka.py", "with_confluent_kafka.py"])
def test_python_example_prints_its_own_answers(serving, example):
    assert answers_of(serving, sys.executable, example) == {"u-7": ("shoes", 2100), "u-8": ("hats", 900)}


@pytest.mark.skipif(not shutil.which("kcat"), reason="kcat is not installed: apt-get install kcat")
def test_kcat_example_prints_its_own_answer(serving):
    assert answers_of(serving, "sh", "with_kcat.sh") == {"u-7": ("shoes", 1800)}


def test_what_a_worker_reads_and_writes_fits_the_schemas(serving):
    topics = serving.topics
    serving.send(
        [b"not JSON", {"id": "bad", "bids": 3}, {"id": "twice", "bids": []}, {"id": "twice", "bids": []}]
    )
    serving.command("traffic", "--rate", 1000, "--seconds", 1, "--flight", "1m")
    rejects = serving.rejects(3)
    assert {reject["reason"] for reject in rejects} == {"malformed", "repeated_id"}
    for reject in rejects:
        validate("reject", reject)
    for _, value in eventually(lambda: serving.records(topics.prices)):
        validate("price", json.loads(value))
    allocations = [json.loads(value) for _, value in serving.records(topics.allocations)]
    assert {"allocated", "no_bids"} <= {allocation["reason"] for allocation in allocations}
    for allocation in allocations:
        validate("allocation", allocation)


def test_stored_schemas_are_current():
    assert schemas() == SCHEMAS, "run: python -m pipeline.formats.schemas docs/schemas"
    for schema in SCHEMAS.values():
        Draft202012Validator.check_schema(schema)


def test_the_manuals_records_and_generated_impressions_fit_the_schemas():
    page = (ROOT / "docs/records.md").read_text()
    shown = dict(re.findall(r"^## (\w+)s\n\n```json\n(.*?)```", page, re.MULTILINE | re.DOTALL))
    assert set(map(str.lower, shown)) == set(SCHEMAS)
    for name, text in shown.items():
        validate(name.lower(), json.loads(text))
    for record in encode_json(next(Generator(Shape(impressions=20)).batches())):
        validate("impression", json.loads(record))


@pytest.mark.parametrize(
    "record",
    [
        {"bids": []},
        {"id": "", "bids": []},
        {"id": "a", "bids": [], "time": 1772409600},
        {"id": "a", "bids": [{"campaign": "shoes", "value_micros": -1}]},
        {"id": "a", "bids": [{"campaign": "shoes", "value_micros": 1.5}]},
    ],
)
def test_the_schema_refuses_a_bad_impression(record):
    assert not Draft202012Validator(SCHEMAS["impression"]).is_valid(record)
