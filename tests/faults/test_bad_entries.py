"""What a real worker does about wrong times, and about entries that it cannot apply."""

import json

import pytest

from pipeline.storage.envelope import Kind, seal
from tests.live import FLIGHT, eventually
from tests.scenario import DAY, MINUTE, START, traffic


@pytest.mark.slow
def test_a_burst_from_2099_costs_only_itself_also_after_a_restart(deployment):
    deployment.apply(f"id,budget,start,end,pacing,frequency_cap\na,1,{FLIGHT},asap,1/1h\n")
    worker = deployment.start().ready()
    deployment.send(traffic(START, 300, a=1) + traffic(START + 73 * 365 * DAY, 120, a=1), partition=0)
    deployment.send(traffic(START + 5 * MINUTE, 300, a=1), partition=0)
    deployment.answers(600)
    worker.process.kill()
    worker = deployment.start()
    deployment.send(traffic(START + 10 * MINUTE, 300, a=1))
    assert {answer["reason"] for answer in deployment.answers(900).values()} == {"allocated"}
    assert {reject["reason"] for reject in deployment.rejects(120)} == {"over_limit"}

    eventually(lambda: worker.metric("dualpace_off_time_impressions_total", side="ahead") == 120)
    assert worker.metric("dualpace_stream_time_skew_seconds") < -600
    assert json.loads(deployment.command("status", "--json").stdout)["off_time"] == {
        "ahead": 120,
        "behind": 0,
    }
    text = deployment.command("status").stdout
    assert "behind the wall clock" in text and "120 ahead" in text


def test_one_shard_that_fails_is_named_while_the_others_serve_and_a_foreign_record_is_skipped(deployment):
    deployment.apply(f"id,budget,start,end,pacing\na,1,{FLIGHT},asap\n")
    topics, worker = deployment.topics, deployment.start().ready()
    deployment.send(traffic(START, 200, a=1))
    deployment.answers(200)
    for topic in (topics.log, topics.reports, topics.campaigns):
        deployment.send([b'{"id": "meant for another topic"}', None], topic, partition=0)
    deployment.send(traffic(START, 200, a=1))
    deployment.answers(400)
    eventually(lambda: worker.metric("dualpace_foreign_records_total") == 4)

    broken = seal(Kind.IMPRESSIONS, "not a batch", 2)
    deployment.send([broken], topics.log, partition=2)
    offset = eventually(lambda: worker.metric("dualpace_shard_failed_offset", shard="2"))
    message = f"Shard 2 failed at offset {offset:.0f} of {topics.log}"
    status, problem = worker.get("/readyz")
    assert status == 503 and message in problem and message in worker.log
    assert [worker.get("/healthz")[0], worker.metric("dualpace_shard_owned")] == [200, 3]

    deployment.send(traffic(START, 400, a=1))
    eventually(lambda: len(set(deployment.records(topics.allocations))) > 650)
    assert worker.log.count(message) == 1
    assert worker.stop() == 0
    assert deployment.status()["a"]["wins"] == len(set(deployment.records(topics.allocations))) < 800
