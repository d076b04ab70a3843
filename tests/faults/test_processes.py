"""Faults in real processes on real Kafka, under load. `under_load` judges each from the topics alone."""

import signal
import subprocess
import time
from contextlib import contextmanager
from dataclasses import replace

import psutil
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from pipeline.kafka.cluster import Cluster
from pipeline.local.broker import LocalBroker
from pipeline.local.java import java_command
from pipeline.streaming.faust_internals.member import CLIENT_ID
from tests.live import FLIGHT, Deployment, eventually, under_load
from tests.scenario import impression


def shares_shards(*workers):
    owned = [worker.metric("dualpace_shard_owned") for worker in workers]
    return all(owned) and sum(owned) == 4


def test_a_worker_joins_and_another_is_killed(deployment):
    first = deployment.start().ready()
    with under_load(deployment) as load:
        second = deployment.start().ready()
        eventually(lambda: shares_shards(first, second))
        load.caught_up()
        first.process.kill()
        load.caught_up()
        assert second.metric("dualpace_shard_owned") == 4


@pytest.mark.slow
def test_a_shard_that_stays_serves_through_a_rebalance(deployment):
    staying, frozen, leaving = workers = [deployment.start() for _ in range(3)]
    eventually(lambda: shares_shards(*workers) and all(each.ready() for each in workers))
    # The rebalance that one worker sets off must wait until the other's session has timed out.
    frozen.process.send_signal(signal.SIGSTOP)
    leaving.process.terminate()
    eventually(lambda: staying.get("/readyz")[0] != 200)
    rebalances, now = staying.metric("dualpace_rebalances_total"), round(time.time() * 1000)
    for partition in range(4):
        deployment.send((impression(now, f"u{n}") for n in range(50)), partition=partition)
    eventually(lambda: staying.metric("dualpace_impressions_total"))
    assert staying.metric("dualpace_rebalances_total") == rebalances
    frozen.process.kill()
    deployment.answers(200)


def test_a_spare_worker_is_ready_and_takes_over(cluster, tmp_path):
    with Deployment(replace(cluster, shards=1, partitions=1), tmp_path) as deployment:
        workers = [deployment.start("--rule", "greedy") for _ in range(2)]
        deployment.apply(f"id,budget,start,end\na,1,{FLIGHT}\n")
        eventually(lambda: sorted(each.ready().metric("dualpace_shard_owned") for each in workers) == [0, 1])
        spare, owner = sorted(workers, key=lambda each: each.ready().metric("dualpace_shard_owned"))
        deployment.send([impression(id="first", a=600_000)])
        deployment.answers(1)
        assert owner.stop() == 0
        deployment.send([impression(id="second", a=600_000)])
        assert deployment.answers(2)["second"]["reason"] == "budget"
        assert spare.metric("dualpace_impressions_total") == 1


@pytest.mark.slow
def test_a_worker_is_stopped_past_its_session_and_then_continued(deployment):
    first, second = deployment.start(), deployment.start()
    with under_load(deployment) as load:
        eventually(lambda: shares_shards(first, second))
        load.caught_up()
        first.process.send_signal(signal.SIGSTOP)
        eventually(lambda: second.metric("dualpace_shard_owned") == 4)
        load.caught_up()
        rebalances = second.metric("dualpace_rebalances_total")
        first.process.send_signal(signal.SIGCONT)
        eventually(lambda: second.metric("dualpace_rebalances_total") > rebalances)
        load.caught_up()
        eventually(lambda: shares_shards(first, second))


@pytest.mark.slow
def test_all_workers_are_killed_and_there_are_no_local_files_to_lose(deployment):
    workers = [deployment.start(), deployment.start()]
    with under_load(deployment) as load:
        eventually(lambda: shares_shards(*workers))
        load.caught_up()
        for worker in workers:
            worker.process.kill()
        assert {path.suffix for path in deployment.folder.iterdir()} == {".log"}
        deployment.start()
        load.caught_up()


@pytest.mark.slow
def test_a_killed_solver_shows_in_a_metric_and_is_started_again(deployment):
    worker = deployment.start().ready()
    with under_load(deployment) as load:
        eventually(lambda: worker.metric("dualpace_solve_seconds_count"))
        (solver,) = psutil.Process(worker.process.pid).children()
        solver.suspend()
        load.caught_up()  # a hung solver holds up no answer
        solver.kill()
        eventually(lambda: worker.metric("dualpace_solve_failures_total") == 1)
        solves = worker.metric("dualpace_solve_seconds_count")
        eventually(lambda: worker.metric("dualpace_solve_seconds_count") > solves)


@pytest.mark.slow
def test_the_broker_is_killed_and_the_worker_rides_it_out_quietly(tmp_path):
    with (
        LocalBroker(tmp_path / "kafka") as broker,
        Deployment(Cluster(broker.address), tmp_path) as deployment,
    ):
        worker = deployment.start().ready()
        with under_load(deployment) as load:
            load.caught_up()
            lines = worker.log.count("\n")
            broker.kill()
            time.sleep(3)
            assert worker.get("/healthz")[0] == 200
            broker.start()
            load.caught_up()
        assert worker.process.poll() is None
        assert worker.log.count("\n") - lines < 10


@contextmanager
def throttled(cluster):
    """Kafka's own quota, on the connections by which workers append and answer."""
    command = [*java_command(), "kafka.admin.ConfigCommand", "--bootstrap-server", cluster.servers, "--alter"]
    command += ["--entity-type", "clients", "--entity-name", CLIENT_ID]
    subprocess.run([*command, "--add-config", "producer_byte_rate=500000"], check=True, capture_output=True)
    try:
        yield
    finally:
        subprocess.run([*command, "--delete-config", "producer_byte_rate"], check=True, capture_output=True)


@pytest.mark.slow
def test_a_slow_broker_pushes_back_on_intake(deployment):
    count = 60_000  # 65 MB of log, and more of answers
    deployment.send(impression(user=f"{n:0500}", id=f"{n:0500}") for n in range(count))
    with throttled(deployment.cluster):
        worker = deployment.start().ready()
        eventually(lambda: worker.metric("dualpace_unacknowledged_bytes") > 20e6)
        time.sleep(2)
        assert worker.metric("dualpace_unacknowledged_bytes") < 45e6
        assert worker.metric("dualpace_lag_records", topic="impressions") > count / 4
    eventually(lambda: worker.metric("dualpace_impressions_total") == count)
    assert worker.stop() == 0


@pytest.mark.slow
def test_three_brokers_lose_the_leader(tmp_path):
    with (
        LocalBroker(tmp_path / "kafka", nodes=3) as broker,
        Deployment(Cluster(broker.address), tmp_path) as deployment,
    ):
        workers = [deployment.start(), deployment.start()]
        admin = AdminClient(deployment.cluster.librdkafka_settings())
        log = admin.list_topics(deployment.topics.log, 30).topics[deployment.topics.log].partitions[0]
        assert len(log.replicas) == 3
        with under_load(deployment) as load:
            eventually(lambda: shares_shards(*workers))
            load.caught_up()
            broker.kill(log.leader)
            time.sleep(15)  # until the controller has fenced it; readers would only time out
            load.caught_up()
        assert [worker.process.poll() for worker in workers] == [None, None]


def test_a_worker_stops_rather_than_start_from_a_full_budget_when_log_is_gone(deployment):
    deployment.apply(f"id,budget,start,end\na,1,{FLIGHT}\n")
    admin = AdminClient(deployment.cluster.librdkafka_settings())
    for deleted in admin.delete_records([TopicPartition(deployment.topics.log, 2, 1)]).values():
        deleted.result()
    deployment.send([impression(a=5)])
    worker = deployment.start()
    assert worker.process.wait(300) == 1
    assert f"Shard 2 needs {deployment.topics.log} from offset 0" in worker.log
    assert "Traceback" not in worker.log
    assert deployment.records(deployment.topics.allocations) == []


@pytest.mark.slow
def test_a_refused_answer_stops_the_worker_and_comes_after_a_restart(deployment):
    admin = AdminClient(deployment.cluster.librdkafka_settings())

    def limit_answers_to(size):
        entry = ConfigEntry("max.message.bytes", str(size), incremental_operation=AlterConfigOpType.SET)
        topic = ConfigResource("topic", deployment.topics.allocations, incremental_configs=[entry])
        admin.incremental_alter_configs([topic])[topic].result()

    deployment.apply(f"id,budget,start,end\na,1,{FLIGHT}\n")
    worker = deployment.start("--rule", "greedy").ready()
    limit_answers_to(600)
    time.sleep(0.5)
    # One answer that is too large, among small ones that Kafka would take.
    deployment.send(impression(user="u", id=id_, a=5) for id_ in ("before", "\x01" * 400, "after"))
    assert worker.process.wait(60) == 1
    assert "Kafka refused a record" in worker.log
    limit_answers_to(1 << 20)
    deployment.start("--rule", "greedy")
    assert len(deployment.answers(3)) == 3
    assert deployment.audit()["findings"] == []
