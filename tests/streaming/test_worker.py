import gzip
import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import ResourceType

from pipeline.engine.entries import Change
from pipeline.kafka.cluster import Cluster
from pipeline.storage.envelope import Kind, seal
from tests.commands import ROOT
from tests.live import FLIGHT, Deployment, eventually, under_load
from tests.scenario import DAY, HOUR, MINUTE, START, campaign, impression


@pytest.fixture(scope="module")
def shared(broker, tmp_path_factory):
    """One worker for the tests that can share it. Each has campaigns and a prefix of ids of its own."""
    with Deployment(Cluster(broker.address, "shared"), tmp_path_factory.mktemp("shared")) as deployment:
        deployment.start().ready()
        yield deployment


def answers_to(deployment, impressions):
    ids = [each["id"].encode() for each in impressions]
    eventually(lambda: set(ids) <= dict(deployment.records(deployment.topics.allocations)).keys())
    records = dict(deployment.records(deployment.topics.allocations))
    return [json.loads(records[id_]) for id_ in ids]


def ask(deployment, impressions, **options):
    deployment.send(impressions := list(impressions), **options)
    return answers_to(deployment, impressions)


def wins(answers):
    return sum(answer["campaign"] is not None for answer in answers)


def test_a_burst_buys_exactly_what_a_small_budget_affords_and_the_metrics_show_it(shared):
    name = '<script>"a\\b"'
    shared.apply(
        json.dumps(
            [{"id": name, "budget": 0.02, "start": "2026-03-02", "end": "2026-03-02", "pacing": "asap"}]
        )
    )
    assert wins(ask(shared, (impression(**{name: 2000}) for _ in range(1000)))) == 10
    worker = shared.workers[0]
    eventually(lambda: worker.metric("dualpace_campaign_spend_micros", campaign=name) == 20_000)
    assert worker.metric("dualpace_campaign_wins_total", campaign=name) == 10
    assert worker.metric("dualpace_answer_latency_seconds_count") == worker.metric(
        "dualpace_impressions_total"
    )
    assert all(sample.name.startswith("dualpace_") for sample in worker.samples())
    assert "has spent its budget" in shared.command("explain", name).stdout


def test_bad_records_are_rejected_with_their_position_and_the_stream_goes_on(shared):
    good = impression(user="repeater")
    bad = [b"{broken", None, b"null", impression(a=-1), impression(time=START // 1000), good]
    shared.send([good, *bad, last := impression()], partition=1)
    answers_to(shared, [good, last])
    rejects = sorted(shared.rejects(6), key=lambda reject: reject["offset"])
    assert [reject["reason"] for reject in rejects] == ["malformed"] * 4 + ["over_limit", "repeated_id"]
    assert {(reject["topic"], reject["partition"]) for reject in rejects} == {(shared.topics.impressions, 1)}
    assert [reject["offset"] - rejects[0]["offset"] for reject in rejects] == [0, 1, 2, 3, 4, 5]


def test_edits_hold_for_every_impression_published_after_apply_returns(shared):
    shared.apply(f"id,budget,start,end,pacing\nedited,100,{FLIGHT},asap\n")
    assert wins(ask(shared, (impression(edited=10**6) for _ in range(40)))) == 40
    assert "budget: 100.00 -> 150.00" in shared.apply("id,budget\nedited,150\n")
    shared.apply("id,budget\nedited,45\n")
    assert wins(ask(shared, (impression(edited=10**6) for _ in range(40)))) == 5
    shared.apply("id,budget\nedited,30\n")
    assert wins(ask(shared, (impression(edited=1) for _ in range(40)))) == 0
    assert shared.status()["edited"]["spend_micros"] == 45 * 10**6


def test_outcomes_settle_holds(shared):
    shared.apply(f"id,budget,start,end,pacing,billing\nheld,1,{FLIGHT},asap,outcome\n")
    first, second, _ = ask(shared, (impression(user=f"u{n}", held=2000) for n in range(3)))
    won, lost = {**first, "won": True, "cost_micros": 1750}, {**second, "won": False}
    lines = "\n".join(map(json.dumps, [won, won, lost]))
    assert "Published 3 outcomes" in shared.command("publish", "-", "--as-outcomes", input=lines).stdout
    eventually(
        lambda: [shared.status()["held"][key] for key in ("spend_micros", "held_micros")] == [1750, 2000]
    )
    eventually(lambda: shared.workers[0].metric("dualpace_outcomes_total", result="repeated") == 1)


@pytest.mark.parametrize("flags", [("--speed", 600), ("--arrow",)])
def test_publish_sends_a_file_as_json_or_arrow_to_the_same_answers(shared, tmp_path, flags):
    shared.apply(f"id,budget,start,end,pacing\nfiled,1000,{FLIGHT},asap\n")
    impressions = [impression(START + 1000 * n, f"é{n}", filed=(n + 1, 3)) for n in range(300)]
    impressions[100]["time"] += 30 * DAY  # which must not hold up the file for an hour
    (tmp_path / "file").write_bytes(gzip.compress("\n".join(map(json.dumps, impressions)).encode()))
    assert "Published 300 impressions" in shared.command("publish", tmp_path / "file", *flags).stdout
    assert [(answer["user"], answer["value_micros"]) for answer in answers_to(shared, impressions)] == [
        (f"é{n}", 0 if n == 100 else n + 1) for n in range(300)
    ]


@pytest.mark.parametrize("compression", ["gzip", "snappy", "lz4", "zstd"])
def test_any_compression_will_do_and_an_aborted_transaction_is_not_answered(shared, compression):
    settings = {"compression.type": compression, "transactional.id": compression}
    producer = Producer({**shared.cluster.librdkafka_settings(), **settings})
    producer.init_transactions(60)
    aborted, committed = impression(user="x" * 400), impression(user="x" * 400)
    for record, end in ((aborted, producer.abort_transaction), (committed, producer.commit_transaction)):
        producer.begin_transaction()
        producer.produce(shared.topics.impressions, json.dumps(record), partition=0)
        producer.flush()
        end(60)
    answers_to(shared, [committed])
    assert aborted["id"].encode() not in dict(shared.records(shared.topics.allocations))


def test_campaigns_that_an_apply_stored_and_never_delivered_are_relayed(shared):
    shared.send([seal(Kind.EDIT, [Change(campaign("orphan", pacing="asap"))], 2)], shared.topics.campaigns)
    eventually(lambda: wins(ask(shared, [impression(orphan=1)])))


def test_applies_at_once_lose_no_campaign_and_no_column(shared):
    shared.apply(f"id,budget,start,end\nraced,1,{FLIGHT}\n")
    files = ["id,budget\nraced,7\n", "id,daily_cap\nraced,3\n", f"id,budget,start,end\nbeside,2,{FLIGHT}\n"]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(shared.apply, files))
    stored = {row["id"]: row for row in json.loads(shared.command("campaigns", "list", "--json").stdout)}
    assert (stored["raced"]["budget"], stored["raced"]["daily_cap"], stored["beside"]["budget"]) == (
        "7.00",
        "3.00",
        "2.00",
    )


def test_pause_resume_dry_run_and_export(shared):
    shared.apply(f"id,budget,start,end,pacing\n=1+1,1,{FLIGHT},asap\n")
    shared.command("campaigns", "pause", "=1+1")
    assert "status: paused -> active" in shared.apply("id,status\n=1+1,active\n", "--dry-run")
    assert ask(shared, [impression(**{"=1+1": 1})])[0]["reason"] == "paused"
    export = shared.command("campaigns", "export").stdout
    assert "\n=1+1" not in export
    assert "0 created, 0 changed" in shared.apply(export)
    shared.command("campaigns", "resume", "=1+1")
    assert wins(ask(shared, [impression(**{"=1+1": 1})])) == 1
    assert "did you mean '=1+1'" in shared.command("campaigns", "pause", "=1+2", status=1).stderr


def test_a_bad_file_applies_nothing(shared):
    text = f"id,budget,start,end\nsound,1,{FLIGHT}\nunsound,NaN,{FLIGHT}\n"
    assert "budget" in shared.command("campaigns", "apply", "-", input=text, status=1).stderr
    assert "sound" not in shared.status()


def test_a_cap_holds_across_keys_midnight_and_a_clean_restart(deployment):
    deployment.apply("id,budget,start,end,frequency_cap,pacing\na,100,2026-03-02,2026-03-09,2/24h,asap\n")
    times = [START + DAY - 5 * MINUTE + n * MINUTE for n in range(10)]
    for half in (times[:1], times[1:]):
        worker = deployment.start()
        for time in half:
            ask(deployment, [impression(time, "u", a=5)], key=str(time))
        assert worker.stop() == 0
    assert wins(deployment.answers(10).values()) == 2
    assert len(deployment.records(deployment.topics.allocations)) == 10  # a clean stop repeats nothing
    assert deployment.status()["a"]["spend_micros"] == 10

    forged = {"id": "forged", "user": "u", "time": START + DAY + HOUR, "campaign": "a", "cost_micros": 10**8}
    deployment.send([forged, {**forged, "campaign": None}], deployment.topics.allocations, key="forged")
    findings = json.loads(deployment.command("audit", "--json", status=1).stdout)["findings"]
    assert {finding["kind"] for finding in findings} == {
        "contradiction",
        "overspend",
        "frequency_cap",
        "ledger",
    }


def test_intake_and_allocation_run_apart_and_prices_are_published(deployment):
    intake, allocator = deployment.start("--role", "intake"), deployment.start("--role", "allocate")
    with under_load(deployment) as load:
        load.caught_up()
        eventually(
            lambda: any(
                json.loads(value)["price"] > 0 for _, value in deployment.records(deployment.topics.prices)
            )
        )
    assert {key for key, _ in deployment.records(deployment.topics.prices)} == {b"c%d" % n for n in range(12)}
    assert (intake.metric("dualpace_shard_owned"), allocator.metric("dualpace_shard_owned")) == (0, 4)


def test_a_worker_with_only_its_documented_rights_runs_over_sasl_ssl_and_logs_no_password(secured, tmp_path):
    cluster = replace(secured.cluster(mechanism="SCRAM-SHA-512"), shards=2)
    secured.grant_guest(f"{cluster.prefix}.workers", "READ", resource=ResourceType.GROUP)
    secured.grant_guest(f"{cluster.prefix}.", "DESCRIBE", "DESCRIBE_CONFIGS")
    row = next(
        line for line in (ROOT / "docs/security.md").read_text().splitlines() if "| `worker` |" in line
    )
    for cell, operation in zip(row.split("|")[2:4], ("READ", "WRITE"), strict=True):
        for name in re.findall(r"`([a-z]+)`", cell):
            secured.grant_guest(f"{cluster.prefix}.{name}", operation)
    with Deployment(cluster, tmp_path) as deployment:
        worker = deployment.start("--verbose", "--sasl-username", "guest", "--sasl-mechanism", "PLAIN")
        with under_load(deployment) as load:
            load.caught_up()
        assert worker.stop() == 0
        assert cluster.security.password not in worker.log


@pytest.mark.slow
def test_seeded_history_is_kept_in_the_windowed_table_and_prices_the_first_impressions(deployment):
    deployment.apply(f"id,budget,start,end\na,0.1,{FLIGHT}\n")
    history = [impression(START - HOUR + n * 1800, a=(1000 + n % 1000, 1000)) for n in range(2000)]
    assert "2,000" in deployment.command("seed", "-", input="\n".join(map(json.dumps, history))).stdout
    worker = deployment.start().ready()
    eventually(lambda: deployment.records(deployment.topics.sample))
    assert worker.stop() == 0
    deployment.start().ready()
    ask(deployment, [impression(START + n * 1800, a=(1, 1000)) for n in range(60)])
    # It can afford one impression in twenty, and only the history has any worth 1.95 times their cost.
    eventually(
        lambda: any(
            json.loads(value)["price"] > 1.5 for _, value in deployment.records(deployment.topics.prices)
        )
    )


def test_a_misnamed_field_is_counted_and_warned_of_once(deployment):
    worker = deployment.start("--rule", "greedy").ready()
    for n in range(2):
        deployment.send([{"id": f"r{n}", "user_id": "u", "bids": []}])
        eventually(lambda n=n: worker.metric("dualpace_near_misses_total", meant="user") == n + 1)
    assert worker.log.count("Did you mean 'user'?") == 1
