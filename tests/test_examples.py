"""The examples as users run them, and the schemas against real records. One worker serves them all."""

import json
import re
import shutil
import socket
import subprocess
import sys
from contextlib import closing, suppress
from http.client import HTTPConnection

import pytest
from jsonschema import Draft202012Validator

from pipeline.formats.json.writing import encode_json
from pipeline.formats.schemas import schemas
from pipeline.kafka.cluster import Cluster
from pipeline.local.java import java_command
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


def answers_of(serving, program, example, *flags):
    command = [program, *flags, ROOT / "examples" / example]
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


def has_jdk_17():
    if not (shutil.which("java") and shutil.which("javac")):
        return False
    version = re.search(
        r"javac (\d+)", subprocess.run(["javac", "-version"], capture_output=True, text=True).stdout
    )
    return bool(version) and int(version[1]) >= 17


def test_java_example_prints_its_own_answers(serving):
    if not has_jdk_17():
        pytest.skip("needs a JDK of version 17 or later: apt-get install default-jdk-headless")
    jars = java_command()[-1]
    answers = answers_of(serving, "java", "WithJavaClient.java", "-XX:TieredStopAtLevel=1", "-cp", jars)
    assert answers == {"u-7": ("shoes", 2100), "u-8": ("hats", 900)}


def test_the_web_service_serves_ads_and_bills_views_and_clicks(serving):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def call(method, path):
        with closing(HTTPConnection("127.0.0.1", port, timeout=90)) as connection:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null")

    def is_up():
        assert server.poll() is None
        with suppress(ConnectionError):
            return call("POST", "/report")[0] == 403

    def spend():
        status = serving.status()
        return status["bikes"]["spend_micros"], status["books"]["spend_micros"]

    command = [sys.executable, ROOT / "examples/ad_server.py", f"--port={port}", "--timeout=60"]
    with subprocess.Popen(command, env=environment(serving.cluster)) as server:
        try:
            eventually(is_up)
            (_, sport), (_, other) = call("GET", "/ad?user=u%267&section=sport"), call("GET", "/ad")
            assert (sport["campaign"], other["campaign"]) == ("bikes", "books")
            assert call("POST", sport["on_view"])[0] == call("POST", other["on_click"])[0] == 204
            assert call("GET", f"/ad?user={'u' * 600}")[0] == 400
            eventually(lambda: spend() == (2500, 400_000))
            server.terminate()
            assert server.wait(30) == 0
        finally:
            server.kill()


def test_the_clients_page_runs_as_written(serving):
    program = re.search(r"```python\n(.*?)```", (ROOT / "docs/client.md").read_text(), re.DOTALL)[1]
    patient = program.replace("timeout_s=0.25", "timeout_s=60")  # The machine may be busy.
    result = subprocess.run(
        [sys.executable, "-c", patient], env=environment(serving.cluster), capture_output=True, text=True
    )
    assert result.stdout == "boots 1800 allocated\n", result.stderr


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


def test_with_no_registry_a_framed_record_is_told_which_option_to_give(serving):
    serving.send([b"\0\0\0\0\x2a\x02a"], serving.topics.outcomes, partition=0)
    serving.send([b"\x02a"], serving.topics.outcomes, partition=0, headers={"__value_schema_id": b"\1"})

    def details():
        rejects = [json.loads(value) for _, value in serving.records(serving.topics.rejects)]
        return [each["detail"] for each in rejects if each["topic"] == serving.topics.outcomes]

    in_value, in_header = eventually(lambda: len(found := details()) == 2 and found)
    assert "schema id 42" in in_value and "--schema-registry URL" in in_value
    assert "__value_schema_id" in in_header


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
