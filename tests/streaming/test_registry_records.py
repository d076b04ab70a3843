"""Schema Registry records through real Kafka."""

import json
import random
import time
import uuid

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from pipeline.audit.topics import audit_topics
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from tests.live import Deployment, eventually
from tests.registry import KINDS, SHIPPED, LocalRegistry, framed

WRITERS = ("plain", *KINDS, "mixed")
CAMPAIGNS = "id,budget,start,end,frequency_cap,billing\n" + "".join(
    f"{writer}-{n},100,2025-01-01,2099-01-01,{'2/1h' if n % 2 else ''},{'' if n else 'outcome'}\n"
    for writer in WRITERS
    for n in range(4)
)


class Site:
    """A registry, and a worker that uses it."""

    def __init__(self, deployment, registry):
        self.deployment, self.registry, self.topics = deployment, registry, deployment.topics
        deployment.apply(CAMPAIGNS)
        self.start()

    def start(self):
        flags = (
            "--rule",
            "greedy",
            "--schema-registry",
            self.registry.url,
            "--schema-registry-username",
            "key",
        )
        self.worker = self.deployment.start(*flags, env={"DUALPACE_SCHEMA_REGISTRY_PASSWORD": "hunter2"})

    def writer(self, name, record="impression"):
        if name == "mixed":
            writers, rng = [self.writer(each, record) for each in WRITERS[:-1]], random.Random(2)
            return lambda each: rng.choice(writers)(each)
        return self.registry.serialiser(name, record) if name in KINDS else lambda each: each

    def new_avro_writer(self):
        """For a later version of the schema, which the worker has not seen."""
        schema = json.loads((SHIPPED / "impression.avsc").read_text())
        schema["fields"].insert(0, {"name": f"f{uuid.uuid4().hex}", "type": "int", "default": 3})
        return self.registry.serialiser("avro", schema=json.dumps(schema))

    def find(self, topic, start):
        """The records whose ids start so, each with its partition, by the rest of the id."""
        return {
            message.key().decode().removeprefix(start): json.loads(message.value())
            | {"at": message.partition()}
            for message in read_topic(self.deployment.cluster, topic)
            if message.key().startswith(start.encode())
        }

    def wait_for(self, topic, start, count):
        return eventually(lambda: len(found := self.find(topic, start)) >= count and found)

    def rejects(self):
        return [json.loads(value) for _, value in self.deployment.records(self.topics.rejects)]


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    cluster = Cluster(broker.address, "registry", shards=2)
    with LocalRegistry() as registry, Deployment(cluster, tmp_path_factory.mktemp("registry")) as deployment:
        site = Site(deployment, registry)
        site.worker.ready()
        yield site


def bare(impression_id):
    return {"id": impression_id, "bids": []}


def traffic(writer, now_ms):
    """The same impressions for each writer, under ids, users and campaigns of its own."""
    rng = random.Random(1)
    for j in range(300):
        bids = [
            {"campaign": f"{writer}-{n}", "value_micros": rng.randrange(10**5), "cost_micros": cost}
            for n in rng.sample(range(4), rng.randrange(4))
            for cost in [rng.choice([None, 0, 700])]
        ]
        yield {
            "id": f"{writer}:{j}",
            "user": f"{writer}:u{rng.randrange(20)}",
            "time": now_ms + j,
            "bids": bids,
            "floor_micros": rng.choice([None, 40_000]),
            "exclusion_key": rng.choice([None, "page"]),
            "answer_by": rng.choice([None, None, now_ms - 1000, now_ms + 600_000]),
            "reply_partition": j,
        }


def test_each_format_gets_the_answers_and_settlements_of_plain_json_also_when_mixed(site):
    now_ms, results = time.time_ns() // 10**6, {}
    for name in WRITERS:
        site.deployment.send(map(site.writer(name), traffic(name, now_ms)), partition=0)
        answers = site.wait_for(site.topics.allocations, f"{name}:", 300)
        outcomes = [
            {"id": each["id"], "user": each["user"], "time": now_ms + 1000, "won": int(j) % 3 > 0}
            for j, each in answers.items()
            if each["campaign"] == f"{name}-0"
        ]
        site.deployment.send(map(site.writer(name, "outcome"), outcomes), site.topics.outcomes)
        settlements = site.wait_for(site.topics.settlements, f"{name}:", len(outcomes))
        settled = {j: (each["result"], each["billed_micros"]) for j, each in settlements.items()}
        results[name] = json.loads(json.dumps([answers, settled]).replace(f'"{name}', '"'))
    answers, settled = results["plain"]
    assert {"allocated", "expired", "floor", "exclusion", "no_bids"} <= {
        a["reason"] for a in answers.values()
    }
    assert all(answer["at"] == int(j) % 2 for j, answer in answers.items())
    assert {result for result, _ in settled.values()} == {"settled", "released"}
    assert results == dict.fromkeys(WRITERS, results["plain"])


def test_bad_records_are_rejected_alone_and_an_unknown_id_is_asked_about_seldom(site):
    write, before = site.writer("avro"), len(site.rejects())
    negative = write({"id": "negative", "bids": [{"campaign": "a", "value_micros": -1}]})
    records = [negative, write(bare("cut"))[:-2], framed(2**32 - 1)]
    for j in range(200):
        records += framed(987_654, b"\x02a"), write(bare(f"beside:{j}"))
    for start in range(0, len(records), 10):
        site.deployment.send(records[start : start + 10], partition=1)
    site.wait_for(site.topics.allocations, "beside:", 200)
    rejects = sorted(site.deployment.rejects(before + 203)[before:], key=lambda each: each["offset"])
    assert (rejects[0]["id"], rejects[0]["detail"]) == ("negative", "bids[0].value_micros is negative")
    assert "does not fit the schema" in rejects[1]["detail"] and "too large" in rejects[2]["detail"]
    assert {each["detail"] for each in rejects[3:]} == {
        "the record names the schema id 987654, which is not in the registry"
    }
    asked = [header for path, header in site.registry.requests if "/987654?" in path]
    assert 0 < len(asked) < 10 and all(header.startswith("Basic ") for header in asked)


def stall(site, name):
    """Publish 100 records to partition 0 while the registry is away. The first five need no new schema."""
    known, new = site.writer("avro"), site.new_avro_writer()
    site.deployment.send([known(bare(f"{name}-first"))], partition=0)
    site.wait_for(site.topics.allocations, f"{name}-first", 1)
    records = [(new if j % 10 == 5 else known)(bare(f"{name}:{j}")) for j in range(100)]
    site.registry.answer = 503, b""
    for start in range(0, 100, 10):
        site.deployment.send(records[start : start + 10], partition=0)
    eventually(lambda: "waits for a schema" in site.worker.get("/readyz")[1])
    return known


def test_a_registry_that_is_away_delays_one_partition_and_the_worker_says_why(site):
    worker, rejects = site.worker, site.rejects()
    known = stall(site, "delayed")
    site.deployment.send([known(bare("other:0")), bare("other:1")], partition=1)
    site.wait_for(site.topics.allocations, "other:", 2)
    assert set(site.wait_for(site.topics.allocations, "delayed:", 5)) == set("01234")
    status, why = worker.get("/readyz")
    assert status == 503 and "partition 0 of registry.impressions" in why and "HTTP 503" in why
    assert why.strip() in worker.log and "hunter2" not in worker.log
    assert worker.get("/healthz")[0] == 200 and worker.metric("dualpace_inputs_unreachable") == 1
    eventually(lambda: worker.metric("dualpace_lag_records", topic="impressions") == 95)

    site.registry.answer = None
    assert len(site.wait_for(site.topics.allocations, "delayed:", 100)) == 100
    worker.ready()
    assert site.rejects() == rejects


def test_the_audit_finds_no_fault_and_says_what_it_cannot_check(site):
    write, topics = site.writer("avro"), site.topics
    site.deployment.send([write({"id": "audited", "time": int(time.time() * 1000), "bids": []})])
    site.wait_for(topics.allocations, "audited", 1)
    findings = audit_topics(site.deployment.cluster, topics).findings
    assert findings.kept == []
    assert "does not decode" in findings.notes[0]


@pytest.mark.slow
def test_records_that_wait_for_the_registry_survive_a_kill(site):
    rejects = site.rejects()
    stall(site, "killed")
    time.sleep(2)  # long enough for offsets to be committed
    site.worker.process.kill()
    site.start()
    eventually(lambda: "waits for a schema" in site.worker.get("/readyz")[1])
    site.registry.answer = None
    site.wait_for(site.topics.allocations, "killed:", 100)
    records = set(site.deployment.records(site.topics.allocations))
    assert len(records) == len(dict(records)) and set(map(str, site.rejects())) == set(map(str, rejects))


@pytest.mark.slow
def test_records_that_wait_are_dropped_with_their_topic(deployment):
    with LocalRegistry() as registry:
        site = Site(deployment, registry)
        write, topic = site.new_avro_writer(), site.topics.impressions
        old, new = ([write(bare(f"{name}:{j}")) for j in range(20)] for name in ("old", "new"))
        registry.answer = 503, b""
        deployment.send(old, partition=0)
        eventually(lambda: "waits for a schema" in site.worker.get("/readyz")[1])
        admin = AdminClient(deployment.cluster.librdkafka_settings())
        admin.delete_topics([topic])[topic].result()
        admin.create_topics([NewTopic(topic, site.topics.partitions[topic])])[topic].result()
        eventually(lambda: "waits for a schema" not in site.worker.get("/readyz")[1])
        with Deployment(deployment.cluster, deployment.folder) as fresh:
            fresh.send(new, partition=0)
        registry.answer = None
        assert set(deployment.answers(20)) == {f"new:{j}" for j in range(20)}
