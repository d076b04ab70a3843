"""Backlogs on real Kafka, which must be decided as they would have been live."""

import json
import random
import time
from contextlib import contextmanager
from itertools import accumulate, count

import psutil
import pytest

from pipeline.engine.campaign import FrequencyCap
from pipeline.kafka.cluster import Cluster
from tests.live import Deployment, eventually
from tests.scenario import DAY, HOUR, MINUTE, START, Scenario, at, campaign, impression

IN_2099 = at("2099-01-01T00:00Z")
YEAR = "2026-03-02,2027-03-01"
EVEN, ONE_THIN = (1, 1, 1, 1), (33, 33, 33, 1)

_starts = count(START, 8 * HOUR)


@pytest.fixture(scope="module")
def shared(broker, tmp_path_factory):
    """One worker. Each test has campaigns of its own, and the next eight hours of the stream."""
    with Deployment(Cluster(broker.address, "behind"), tmp_path_factory.mktemp("behind")) as deployment:
        deployment.start().ready()
        yield deployment


@contextmanager
def suspended(process):
    process.suspend()
    try:
        yield
    finally:
        process.resume()


@contextmanager
def outage(deployment):
    """What is sent meanwhile is all there when the worker next fetches."""
    with suspended(psutil.Process(deployment.workers[0].process.pid)):
        time.sleep(0.2)  # The broker ends the fetch that is under way, with nothing in it.
        yield
        deployment.send([])


def spread(deployment, records, shares=EVEN, topic=None):
    for record, partition in zip(
        records, random.Random(2).choices(range(4), shares, k=len(records)), strict=True
    ):
        deployment.send([record], topic, flush=False, partition=partition)


def answers_to(deployment, impressions):
    ids = [each["id"].encode() for each in impressions]

    def all_records():
        records = dict(deployment.records(deployment.topics.allocations))
        return records.keys() >= set(ids) and records

    records = eventually(all_records, step=0.3)
    return [json.loads(records[id_]) for id_ in ids]


def value_of(answers):
    return sum(answer["value_micros"] for answer in answers)


def capped_market(deployment):
    """Six hours in which few users keep meeting caps of 3 an hour, and what they earn when taken in order."""
    start, rng = next(_starts), random.Random(1)
    capped, free = f"capped{start}", f"free{start}"
    deployment.apply(
        f"id,budget,start,end,pacing,frequency_cap\n{capped},1000,{YEAR},asap,3/1h\n{free},1000,{YEAR},asap,\n"
    )
    records = [
        impression(start + 3000 * j, f"u{rng.randrange(200)}", **{capped: rng.randint(2000, 4000), free: 100})
        for j in range(7200)
    ]
    in_order = Scenario(
        campaign(capped, pacing="asap", frequency_cap=FrequencyCap(3, HOUR)), campaign(free, pacing="asap")
    )
    return records, value_of(in_order.send(records))


@pytest.mark.parametrize("shares", [EVEN, ONE_THIN])
def test_six_hours_over_four_partitions_earn_as_one_partition_does(shared, shares):
    records, in_order = capped_market(shared)
    with outage(shared):
        spread(shared, records, shares)
    assert value_of(answers_to(shared, records)) == pytest.approx(in_order, rel=0.01)


def test_a_backlog_of_impressions_and_wins_refuses_no_new_user_and_bills_every_win(shared):
    start = next(_starts)
    shared.apply(f"id,budget,start,end,pacing,billing,frequency_cap\nwon,1000,{YEAR},asap,outcome,1/1h\n")
    records = [impression(start + 2000 * j, f"new{j}", won=1000) for j in range(7200)]
    wins = [
        {"id": each["id"], "user": each["user"], "time": each["time"] + MINUTE, "won": True}
        for each in records
    ]
    with outage(shared):
        spread(shared, records, ONE_THIN)
        spread(shared, wins, topic=shared.topics.outcomes)
    assert {answer["campaign"] for answer in answers_to(shared, records)} == {"won"}
    eventually(lambda: shared.status()["won"]["spend_micros"] == 1000 * len(records))


def test_a_hung_solver_does_not_stop_a_backlog_and_what_waits_counts_as_lag(shared):
    start, worker = next(_starts), shared.workers[0]
    shared.apply(f"id,budget,start,end\npaced,1000,{YEAR}\n")
    records = [impression(start + 5000 * j, paced=1000) for j in range(4000)]
    (solver,) = psutil.Process(worker.process.pid).children()
    with suspended(solver):
        with outage(shared):
            shared.send([b"not a note", None], shared.topics.progress)
            spread(shared, records)
        eventually(lambda: worker.metric("dualpace_lag_records", topic="impressions") > len(records) / 2)
        answers_to(shared, records)
        assert worker.metric("dualpace_solve_failures_total") == 0  # It did not take a new solver.
    eventually(lambda: worker.metric("dualpace_lag_records", topic="impressions") == 0)


def test_a_burst_of_wrong_times_does_not_hold_its_partition_back(shared):
    start = next(_starts)
    records = [impression(start + 6000 * j, "one user, and so one shard") for j in range(3600)]
    burst = [impression(IN_2099 + j, "device") for j in range(1000)]
    with outage(shared):
        for j, record in enumerate(records):
            shared.send([record, *burst] if j == 1200 else [record], flush=False, partition=j % 4)
    answers_to(shared, records)
    times = {each["id"].encode(): each["time"] for each in records}
    decided = [times[key] for key, _ in shared.records(shared.topics.allocations) if key in times]
    assert (
        max(latest - each for latest, each in zip(accumulate(decided, max), decided, strict=True))
        <= 2 * MINUTE
    )


def test_a_live_stream_waits_neither_for_idle_partitions_nor_for_a_backlog_and_a_stop_loses_nothing(
    deployment,
):
    """The other worker says that it stays a day behind, so only what never waits can be answered."""
    worker, now = deployment.start().ready(), round(time.time() * 1000)
    note = {"type": "Intake", "partitions": [], "time_ms": now - DAY, "is_waiting": True}
    backlog = [impression(now - HOUR + 1000 * j) for j in range(100)]

    def while_held_back(condition):
        def check():
            deployment.send([{"worker": "other", "body": note}], deployment.topics.progress)
            return condition()

        return eventually(check)

    polls = count()
    while_held_back(lambda: next(polls) == 10)  # The worker has a second in which to hear of the other.
    deployment.send(backlog, partition=0)
    for answered in range(1, 6):
        deployment.send([impression(round(time.time() * 1000))], partition=1)
        while_held_back(lambda n=answered: len(deployment.records(deployment.topics.allocations)) == n)
    while_held_back(lambda: worker.metric("dualpace_lag_records", topic="impressions") == len(backlog))
    assert worker.stop() == 0
    deployment.start()
    deployment.answers(5 + len(backlog))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_day_over_uneven_partitions_earns_98_percent_of_replay(deployment, tmp_path, workers):
    deployment.command("generate", tmp_path, "--no-history")
    campaigns, impressions = tmp_path / "campaigns.csv", tmp_path / "impressions.jsonl"
    replayed = json.loads(deployment.command("replay", campaigns, impressions, "--json").stdout)
    deployment.command("campaigns", "apply", campaigns)
    lines = impressions.read_bytes().splitlines()
    spread(deployment, lines, (60, 25, 14, 1))
    deployment.send([])
    started = [deployment.start() for _ in range(workers)]
    eventually(
        lambda: sum(each.metric("dualpace_impressions_total") for each in started) >= len(lines), 300, 1
    )
    assert all(each.metric("dualpace_impressions_total") for each in started)
    assert value_of(deployment.answers(len(lines)).values()) >= 0.98 * replayed["value_micros"]
    assert deployment.audit()["findings"] == []


@pytest.mark.slow
def test_a_worker_that_joins_and_one_that_is_killed_in_a_backlog_lose_nothing(deployment, tmp_path):
    deployment.command("generate", tmp_path, "--no-history", "--impressions", 60_000)
    deployment.command("campaigns", "apply", tmp_path / "campaigns.csv")
    lines = (tmp_path / "impressions.jsonl").read_bytes().splitlines()
    spread(deployment, lines, (60, 25, 14, 1))
    deployment.send([])
    first = deployment.start()
    eventually(lambda: first.metric("dualpace_impressions_total"))
    second = deployment.start()
    eventually(lambda: second.metric("dualpace_impressions_total"))
    assert first.metric("dualpace_lag_records", topic="impressions")
    first.process.kill()
    deployment.answers(len(lines))
    assert deployment.audit()["findings"] == []
