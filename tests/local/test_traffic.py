import json

from pipeline.engine.campaign import Campaign
from pipeline.local.traffic import round_at
from pipeline.offline.generator import Generator, Shape
from pipeline.prefix.catalogue import Catalogue
from tests.commands import running
from tests.live import eventually


def stored(deployment):
    return Catalogue(deployment.cluster, deployment.topics).refresh().campaigns()


def impressions(deployment):
    return [json.loads(value) for _, value in deployment.records(deployment.topics.impressions)]


def test_a_round_is_carried_on_only_in_its_flight_and_with_its_shape():
    shape, now_ms = Shape(campaigns=2, bids=1, flight_ms=60_000), 1_800_000_000_500
    first = round_at(
        now_ms, shape, {"shoes": Campaign(id="shoes", budget_micros=1, start_ms=now_ms, end_ms=2 * now_ms)}
    )
    assert (first.is_new, first.shape.start_ms) == (True, now_ms - 500)
    campaigns = {each.id: each for each in Generator(first.shape, first.label).campaigns()}
    assert round_at(first.end_ms - 1, shape, campaigns) == first._replace(is_new=False)
    for other in round_at(first.end_ms, shape, campaigns), round_at(now_ms, shape.changed(seed=2), campaigns):
        assert other.is_new
        assert other.label != first.label


def test_a_restart_changes_no_campaign_and_repeats_no_id(deployment):
    deployment.apply("id,budget,start,end\nshoes,5,2026-01-01,2099-01-01\n")
    flags = "traffic", "--rate", 200, "--campaigns", 3, "--seconds", 0.3
    first = deployment.command(*flags).stdout
    deployment.command("campaigns", "pause", min(stored(deployment)))
    before = stored(deployment)
    second = deployment.command(*flags).stdout
    assert (first.split()[0], second.split()[0]) == ("Stored", "Carrying")
    assert stored(deployment) == before
    assert len(before) == 4

    sent = impressions(deployment)
    assert len({each["id"] for each in sent}) == sum(int(text.split()[-4]) for text in (first, second))
    assert {bid["campaign"] for each in sent for bid in each["bids"]} == before.keys() - {"shoes"}


def test_new_flights_follow_the_old_until_sigterm(deployment):
    flags = "--rate", 100, "--campaigns", 1, "--flight", "1s"
    with running("traffic", *flags, cluster=deployment.cluster) as process:
        eventually(lambda: len({each["bids"][0]["campaign"] for each in impressions(deployment)}) > 1)
        process.terminate()
        assert process.wait(60) == 0
        sent, campaigns = impressions(deployment), stored(deployment)
        assert f"Published {len({each['id'] for each in sent}):,} impressions" in process.stdout.read()
    for each in sent:
        campaign = campaigns[each["bids"][0]["campaign"]]
        assert campaign.start_ms <= each["time"] < campaign.end_ms
