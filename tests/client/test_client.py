"""The client against real Kafka and real workers."""

import asyncio
import json
import subprocess
import sys
import time
from contextlib import AsyncExitStack
from datetime import date
from decimal import Decimal

import pytest
import trustme
from confluent_kafka.admin import AdminClient, NewPartitions

from pipeline import DualpaceError
from pipeline.client import Answer, Bid, Client
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.local.broker import LocalBroker
from tests.commands import environment
from tests.live import Deployment, eventually

CAMPAIGNS = "id,budget,start,end,billing\n" + "".join(
    f"{name},1000,2025-01-01,2099-01-01,{billing}\n"
    for name, billing in {"shoes": "allocation", "hats": "outcome", "socks": "click"}.items()
)
SHOES = [Bid("shoes", 2100, 1800)]
PATIENT = {"timeout_s": 60, "fallback": "house"}


def client_of(cluster, **options):
    return Client(broker=cluster.servers, prefix=cluster.prefix, **options)


def serve(deployment):
    deployment.apply(CAMPAIGNS)
    return deployment.start("--rule", "greedy").ready()


async def until(condition):
    return await asyncio.to_thread(eventually, condition)


async def until_answered(client):
    async with asyncio.timeout(90):
        while (await client.decide(SHOES, timeout_s=2)).is_fallback:
            await asyncio.sleep(0.1)


@pytest.fixture(scope="module")
def serving(broker, tmp_path_factory):
    with Deployment(Cluster(broker.address, "client"), tmp_path_factory.mktemp("client")) as deployment:
        serve(deployment)
        yield deployment


@pytest.fixture(scope="module")
def idle(broker, tmp_path_factory):
    """Topics with no worker. Some tests write the answers themselves, to choose when they come."""
    with Deployment(Cluster(broker.address, "client-idle"), tmp_path_factory.mktemp("idle")) as deployment:
        yield deployment


def answer_to(deployment, impression_id, partition=0, copies=1):
    record = {"id": impression_id, "campaign": "shoes", "cost_micros": 1800, "reason": "allocated"}
    deployment.send([record] * copies, deployment.topics.allocations, key=impression_id, partition=partition)


def test_a_decision_comes_on_the_clients_own_partition(serving):
    async def scenario():
        async with client_of(serving.cluster, reply_partition=6) as client:
            first = await client.decide(SHOES, user="u", id="first", exclusion_key="page", **PATIENT)
            rival = await client.decide(SHOES, user="u", exclusion_key="page", **PATIENT)
            cheap = await client.decide([{"campaign": "shoes", "value_micros": 5}], floor_micros=9, **PATIENT)
            return first, rival, cheap, client.counts

    first, rival, cheap, counts = asyncio.run(scenario())
    assert first == Answer(
        id="first", user="u", campaign="shoes", value_micros=2100, cost_micros=1800, reason="allocated"
    )
    assert (rival.campaign, rival.is_fallback, cheap.campaign) == (None, False, None)
    assert counts == {"allocated": 1, "exclusion": 1, "floor": 1}
    stored = {
        m.key().decode(): m.partition() for m in read_topic(serving.cluster, serving.topics.allocations)
    }
    assert {stored[each.id] for each in (first, rival, cheap)} == {2}


def test_outcomes_and_clicks_are_settled(serving):
    async def scenario():
        async with client_of(serving.cluster) as client:
            for impression_id, campaign in {"won": "hats", "lost": "hats", "clicked": "socks"}.items():
                await client.decide([Bid(campaign, 900)], id=impression_id, user="ü", **PATIENT)
            await client.report_outcome("won", user="ü", won=True, cost_micros=850)
            await client.report_outcome("lost", user="ü", won=False)
            await client.report_click("clicked", user="ü", cost_micros=300_000)

    asyncio.run(scenario())
    records = eventually(lambda: len(found := serving.records(serving.topics.settlements)) == 3 and found)
    billed = {key: json.loads(value)["billed_micros"] for key, value in records}
    assert billed == {b"won": 850, b"lost": 0, b"clicked": 300_000}


def test_a_worker_whose_clock_is_ahead_expires_the_impression_and_the_client_says_so(
    serving, monkeypatch, caplog
):
    async def scenario():
        async with client_of(serving.cluster) as client:
            monkeypatch.setattr("pipeline.client._client.time", Behind)
            return await client.decide(SHOES, **PATIENT)

    class Behind:
        monotonic = time.monotonic
        time = staticmethod(lambda: time.time() - 100)

    answer = asyncio.run(scenario())
    assert (answer.reason, answer.campaign, answer.cost_micros, answer.is_fallback) == (
        "expired",
        "house",
        0,
        True,
    )
    assert "clock is ahead" in caplog.text


def test_campaigns_are_applied_and_read_with_no_file(serving):
    row = {"id": "café", "budget": Decimal("33.30"), "start": date(2025, 1, 1), "end": "2099-01-01"}

    async def scenario():
        async with client_of(serving.cluster) as client:
            with pytest.raises(DualpaceError, match="budget"):
                await client.apply_campaigns([row, row | {"id": "bad", "budget": "much"}])
            assert "1 created" in await client.apply_campaigns([row], dry_run=True)
            assert "1 created" in await client.apply_campaigns([row])
            assert (await client.decide([Bid("café", 5)], **PATIENT)).campaign == "café"
            return {each["id"]: each for each in await client.campaigns()}

    stored = asyncio.run(scenario())
    assert Decimal(stored["café"]["budget"]) == Decimal("33.30") and "bad" not in stored


def test_using_it_loads_neither_numba_nor_faust(serving):
    program = """
import asyncio, sys
from pipeline.client import Bid, Client

async def main():
    async with Client() as client:
        await client.apply_campaigns(await client.campaigns())
        answer = await client.decide([Bid("shoes", 5)], timeout_s=60)
        await client.report_outcome(answer.id, user=None, won=False)
    print(answer.reason, *{name.partition(".")[0] for name in sys.modules})

asyncio.run(main())
"""
    result = subprocess.run(
        [sys.executable, "-c", program], env=environment(serving.cluster), capture_output=True, text=True
    )
    reason, *modules = result.stdout.split() or [result.stderr]
    assert reason == "allocated" and "confluent_kafka" in modules
    assert not {"numba", "llvmlite", "numpy", "faust", "mode", "aiokafka", "pyarrow"} & set(modules)


def test_with_no_answer_it_falls_back_and_a_late_one_is_reported_once(idle):
    late = []

    async def scenario():
        async with client_of(idle.cluster, reply_partition=0, on_late=late.append) as client:
            sent_ms = time.time() * 1000
            answer = await client.decide(SHOES, id="slow", timeout_s=0.2, fallback="house")
            assert answer == Answer(id="slow", campaign="house", reason="no_answer", is_fallback=True)
            records = await until(
                lambda: [v for _, v in idle.records(idle.topics.impressions) if b"slow" in v]
            )
            assert sent_ms + 100 <= json.loads(records[0])["answer_by"] <= time.time() * 1000 - 99

            waiting = asyncio.create_task(client.decide(SHOES, id="next", **PATIENT))
            await asyncio.sleep(0)
            with pytest.raises(DualpaceError, match="waiting for its answer already"):
                await client.decide(SHOES, id="next", **PATIENT)
            idle.send([b"junk", None], idle.topics.allocations, key="next", partition=0)
            for impression_id in ("slow", "another client's", "next"):
                answer_to(idle, impression_id, copies=3)
            assert (await waiting).campaign == "shoes"

            answer_to(idle, "elsewhere", partition=1)
            assert (await client.decide(SHOES, id="elsewhere", timeout_s=0.2)).reason == "no_answer"

    asyncio.run(scenario())
    assert [(each.id, each.cost_micros) for each in late] == [("slow", 1800)]


def test_its_memory_is_bounded_and_closing_ends_every_wait(idle):
    async def scenario():
        async with client_of(idle.cluster, max_waiting=10, on_late=print) as client:
            for _ in range(3):
                await asyncio.gather(*(client.decide(SHOES, timeout_s=0.05) for _ in range(25)))
            assert client.counts == {"no_answer": 30, "overloaded": 45}
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.decide(SHOES, **PATIENT), 0.01)
            assert (len(client._waiting), len(client._given_up)) == (0, 10)
            waiting = asyncio.create_task(client.decide(SHOES, timeout_s=600))
            await asyncio.sleep(0)
        assert waiting.result().is_fallback
        with pytest.raises(DualpaceError, match="not open"):
            await client.decide(SHOES, **PATIENT)

    asyncio.run(scenario())


def test_bad_arguments_raise_and_name_the_field(idle):
    cases = [
        ({"bids": [Bid("shoes", -1)]}, r"bids\[0\].value_micros"),
        ({"bids": [{"campaign": "shoes"}]}, "value_micros"),
        ({"bids": [Bid("é" * 300, 1)]}, "campaign is longer"),
        ({"user": "é" * 300}, "user is longer"),
        ({"user": "\ud800"}, "not valid"),
        ({"id": ""}, "id"),
        ({"timeout_s": float("nan")}, "timeout_s"),
    ]

    async def scenario():
        async with client_of(idle.cluster) as client:
            for arguments, message in cases:
                with pytest.raises(DualpaceError, match=message):
                    await client.decide(**{"bids": SHOES, "timeout_s": 1} | arguments)
            with pytest.raises(DualpaceError, match="won"):
                await client.report_outcome("a", user=None, won="yes")

    asyncio.run(scenario())
    for options, message in ({"brokers": "a:1"}, "no option 'brokers'"), ({"tls_ca_file": "a"}, "SSL"):
        with pytest.raises(DualpaceError, match=message):
            Client(**options)


def test_it_can_start_before_its_topics_exist(cluster, tmp_path):
    async def scenario():
        with pytest.raises(DualpaceError, match="has no topic"):
            await client_of(cluster).__aenter__()
        async with client_of(cluster, must_connect=False) as client:
            assert (await client.decide(SHOES, **PATIENT)).reason == "not_connected"
            await asyncio.to_thread(Deployment, cluster, tmp_path)
            async with asyncio.timeout(60):
                while (await client.decide(SHOES, timeout_s=0.01)).reason == "not_connected":
                    await asyncio.sleep(0.05)

    asyncio.run(scenario())


def test_it_signs_in_as_the_commands_do_with_few_rights_and_takes_up_new_tls_files(secured, tmp_path):
    cluster, ca_file, password_file = secured.cluster(), tmp_path / "ca.pem", tmp_path / "password"
    secured.authority.cert_pem.write_to_path(ca_file)
    options = {
        "security_protocol": "SASL_SSL",
        "tls_ca_file": ca_file,
        "sasl_username": "guest",
        "sasl_password_file": password_file,
    }

    async def ask(client, deployment, impression_id):
        waiting = asyncio.create_task(client.decide(SHOES, id=impression_id, **PATIENT))
        topic = deployment.topics.impressions
        await until(lambda: any(impression_id.encode() in value for _, value in deployment.records(topic)))
        answer_to(deployment, impression_id)
        assert (await waiting).campaign == "shoes"

    async def scenario(deployment):
        password_file.write_text("wrong")
        with pytest.raises(DualpaceError, match="refused the user name or password"):
            await client_of(cluster, **options).__aenter__()
        password_file.write_text(secured.password)
        async with client_of(cluster, reply_partition=0, **options) as client:
            await ask(client, deployment, "before")
            with pytest.raises(DualpaceError, match="not authorized"):
                await client.report_outcome("before", user=None, won=True)
            old = client._link
            trustme.CA().cert_pem.write_to_path(ca_file, append=True)
            await until(lambda: client._link is not old)
            await ask(client, deployment, "after")

    with Deployment(cluster, tmp_path) as deployment:
        secured.grant_guest(deployment.topics.impressions, "WRITE")
        secured.grant_guest(deployment.topics.allocations, "READ")
        asyncio.run(scenario(deployment))


@pytest.mark.slow
def test_four_clients_get_exactly_their_own_answers_through_a_workers_kill(deployment):
    got = [{} for _ in range(4)]

    async def ask(client, number, j):
        answer = await client.decide([Bid("shoes", 1 + 4 * j + number)], user=f"u{j}", timeout_s=240)
        assert (answer.reason, answer.cost_micros) == ("allocated", 1 + 4 * j + number)
        got[number][answer.id] = answer.cost_micros

    async def scenario(worker):
        async with AsyncExitStack() as stack:
            clients = [
                await stack.enter_async_context(client_of(deployment.cluster, reply_partition=n))
                for n in range(4)
            ]
            async with asyncio.TaskGroup() as asking:
                for j in range(500):
                    for number, client in enumerate(clients):
                        asking.create_task(ask(client, number, j))
                    await asyncio.sleep(0.01)
                    if j == 250:
                        assert all(got)
                        worker.process.kill()
                        deployment.start("--rule", "greedy")

    asyncio.run(scenario(serve(deployment)))
    deployment.answers(2000)
    for number in range(4):
        messages = read_topic(deployment.cluster, deployment.topics.allocations, [number])
        assert {m.key().decode(): json.loads(m.value())["cost_micros"] for m in messages} == got[number]
    eventually(lambda: deployment.status()["shoes"]["spend_micros"] == sum(range(2001)))


@pytest.mark.slow
def test_it_rides_out_a_broker_outage_and_nothing_that_it_gave_up_on_is_charged(tmp_path):
    async def scenario(broker, deployment):
        async with client_of(deployment.cluster) as client:
            held = await client.decide([Bid("hats", 900)], user="u", **PATIENT)
            broker.kill()
            report = asyncio.create_task(client.report_outcome(held.id, user="u", won=True))
            restart, missed = None, []
            while not (restart and restart.done()):
                missed.append(await client.decide([Bid("shoes", 7)], timeout_s=0.1, fallback="house"))
                if len(missed) == 20:
                    assert not report.done()
                    restart = asyncio.create_task(asyncio.to_thread(broker.start))
            await until_answered(client)
            await report
            return {each.id for each in missed[:20] if each.campaign == "house"}

    with (
        LocalBroker(tmp_path / "kafka") as broker,
        Deployment(Cluster(broker.address), tmp_path) as deployment,
    ):
        serve(deployment)
        missed = asyncio.run(scenario(broker, deployment))
        assert len(missed) == 20
        eventually(lambda: deployment.status()["hats"]["spend_micros"] == 900)
        answers = [json.loads(value) for _, value in deployment.records(deployment.topics.allocations)]
        assert {each["reason"] for each in answers if each["id"] in missed} <= {"expired"}


@pytest.mark.slow
def test_a_partition_that_is_added_while_the_worker_runs_serves_a_new_client(deployment):
    async def scenario():
        async with client_of(deployment.cluster, reply_partition=49) as client:
            await until_answered(client)

    serve(deployment)
    admin, topic = AdminClient(deployment.cluster.librdkafka_settings()), deployment.topics.allocations
    admin.create_partitions([NewPartitions(topic, 50)])[topic].result()
    eventually(lambda: len(admin.list_topics(topic).topics[topic].partitions) == 50)
    asyncio.run(scenario())
    assert list(read_topic(deployment.cluster, topic, [49]))


@pytest.mark.slow
def test_what_was_asked_while_no_worker_ran_expires_and_costs_nothing(deployment):
    async def scenario():
        async with client_of(deployment.cluster) as client:
            await asyncio.gather(*(client.decide(SHOES, timeout_s=0.5) for _ in range(50)))

    asyncio.run(scenario())
    serve(deployment)
    assert {(each["reason"], each["cost_micros"]) for each in deployment.answers(50).values()} == {
        ("expired", 0)
    }
