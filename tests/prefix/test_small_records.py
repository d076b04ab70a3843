"""The largest things that dualpace stores, through topics that take only Kafka's default of 1 MiB."""

import json
import random

import pytest

from pipeline.kafka.admin import Admin
from tests.live import FLIGHT, eventually
from tests.scenario import START, impression

pytestmark = pytest.mark.slow


def assert_limited_to_1_mib(deployment):
    topics = deployment.topics
    settings = Admin(deployment.cluster).settings(
        [topics.campaigns, topics.log, topics.ledger, topics.reports]
    )
    assert {each["max.message.bytes"] for each in settings.values()} == {"1048588"}


def test_an_edit_of_100_000_campaigns_is_stored_delivered_reported_and_planned(deployment):
    assert_limited_to_1_mib(deployment)
    rng = random.Random(1)
    names = [rng.randbytes(16).hex() for _ in range(100_000)]
    deployment.apply(
        "id,budget,start,end\n" + "".join(f"{n},{rng.randrange(9, 9999)},{FLIGHT}\n" for n in names)
    )
    assert len(deployment.records(deployment.topics.campaigns)) > 2
    worker = deployment.start()
    deployment.send(impression(START + j, **{names[-1 - 500 * j]: 5}) for j in range(200))
    assert all(answer["campaign"] for answer in deployment.answers(200).values())
    eventually(lambda: worker.metric("dualpace_ledger_spend_micros") == 1000, seconds=300, step=3)
    eventually(lambda: worker.metric("dualpace_solve_seconds_count"), seconds=300, step=3)
    assert worker.stop() == 0


def test_traffic_of_700_campaigns_and_200_bids_passes_as_arrow(deployment, tmp_path):
    assert_limited_to_1_mib(deployment)
    market = tmp_path / "market"
    deployment.command("generate", market, "--campaigns", 700, "--bids", 200, "--impressions", 10_000)
    deployment.command("campaigns", "apply", market / "campaigns.csv")
    impressions = next(market.glob("impressions.*"))
    for command in (["seed"], ["publish", "--arrow"]):
        deployment.command(*command, impressions)
    assert max(len(value) for _, value in deployment.records(deployment.topics.impressions)) < 1 << 20
    worker = deployment.start()
    answers = deployment.answers(10_000)
    eventually(lambda: worker.metric("dualpace_solve_seconds_count"))
    assert worker.stop() == 0
    status = json.loads(deployment.command("status", "--json").stdout)
    spend = sum(campaign["spend_micros"] for campaign in status["campaigns"])
    assert spend == sum(answer["cost_micros"] for answer in answers.values()) > 0
