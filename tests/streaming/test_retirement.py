"""A campaign's whole life beside many others, with a real worker."""

import json
import re

import pytest

from pipeline.engine.entries import Upgrade
from pipeline.prefix.snapshot import read_snapshot
from pipeline.storage.log import encode_entry
from pipeline.traffic.patches import LEAST_LINES
from tests.engine.test_years import HASTY
from tests.live import eventually
from tests.scenario import DAY, MINUTE, START, traffic

OF_OLD, OF_ALL = 'campaign_spend_micros{campaign="old"', "ledger_spend_micros"
OLD = "old,0.0001,2026-03-02T00:00Z,2026-03-03T00:00Z,asap\n"
MANY = "".join(f"live-{n},1,2026-03-02T00:00Z,2026-04-02T00:00Z,even\n" for n in range(3 * LEAST_LINES))


@pytest.mark.slow
def test_a_campaign_retires_stays_readable_and_comes_back_with_its_spend(deployment):
    def spend(series):
        """None if there is no such series. To parse them all would take seconds."""
        found = re.search(f"^dualpace_{series}\\S* (.*)", worker.get("/metrics")[1], re.M)
        return found and float(found[1])

    def prices():
        return deployment.records(deployment.topics.prices)

    def shown(*arguments):
        return {
            line.split()[0] for line in deployment.command("status", *arguments).stdout.splitlines() if line
        }

    deployment.apply(f"id,budget,start,end,pacing\n{OLD}{MANY}")
    deployment.send([encode_entry(Upgrade(HASTY))], deployment.topics.campaigns)
    worker = deployment.start("--rule", "greedy").ready()
    deployment.send([*traffic(START, 7, old=10), *traffic(START + MINUTE, 200, **{"live-1": 1})])
    eventually(lambda: spend(OF_OLD) == 70, step=0.5)
    eventually(lambda: b"old" in dict(prices()))

    deployment.send(traffic(START + 10 * MINUTE, 1152, 5 * MINUTE, **{"live-2": 1}), partition=0)
    spent = sum(answer["cost_micros"] for answer in deployment.answers(1359).values())
    deployment.send(traffic(START + 4 * DAY + 10 * MINUTE, 100))  # A shard retires them at its next entry.
    eventually(lambda: spend(OF_OLD) is None and spend(OF_ALL) == spent, step=0.5)
    eventually(lambda: json.loads(dict(prices())[b"old"])["time"] >= START + DAY)
    assert all(value for _, value in prices())

    eventually(lambda: deployment.status()["old"]["state"] == "ended")
    assert "old" not in (usual := shown()) and {"live-7", "Not"} <= usual
    assert "old" in shown("--all")
    assert {"old", "live-7", "live-77"} & shown("old", "live-?") == {"old", "live-7"}
    assert json.loads(deployment.command("explain", "old", "--json").stdout)["spend_micros"] == 70
    assert "1 unchanged" in deployment.apply(f"id,budget,start,end,pacing\n{OLD}")

    eventually(lambda: read_snapshot(deployment.cluster, deployment.topics))
    assert worker.stop() == 0
    deployment.apply("id,end\nold,2026-03-09T00:00Z\n")
    worker = deployment.start("--rule", "greedy").ready()
    deployment.send(traffic(START + 4 * DAY + 20 * MINUTE, 9, old=10))
    assert [answer["campaign"] for answer in deployment.answers(1468).values()].count("old") == 10
    eventually(lambda: spend(OF_OLD) == 100, step=0.5)
    assert spend(OF_ALL) == spent + 30
    assert deployment.audit()["findings"] == []
