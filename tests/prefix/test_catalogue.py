"""The stored campaigns on real Kafka: their snapshot, their limit, and the search for edits in the logs."""

import pytest
from confluent_kafka import TopicPartition
from msgspec.structs import replace

from pipeline.engine.entries import FORMAT_VERSION, Change
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.prefix import catalogue as catalogue_module
from pipeline.prefix.campaign_table import PAGE_CAMPAIGNS
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.logged_edits import lacking_edits
from pipeline.prefix.snapshot import SnapshotWriter, read_snapshot
from pipeline.storage.envelope import Kind, seal
from tests.engine.test_years import tuned
from tests.prefix.test_delivery import store
from tests.scenario import DAY, START, campaign, traffic


def catalogue_of(deployment):
    return Catalogue(deployment.cluster, deployment.topics)


def apply(deployment, *campaigns):
    (catalogue := catalogue_of(deployment)).apply(lambda _: list(campaigns))
    return catalogue


def everything(catalogue):
    return catalogue.version, catalogue.format, catalogue.edits(), list(catalogue.table)


@pytest.fixture
def writer(deployment):
    """It has written a snapshot of three pages."""
    catalogue = apply(deployment, *(campaign(f"c{n}") for n in range(3 * PAGE_CAMPAIGNS)))
    writer = SnapshotWriter(deployment.cluster, deployment.topics)
    assert writer.is_due(catalogue.contents)
    writer.write(catalogue.contents, START)
    assert not writer.is_due(catalogue.contents)
    return writer


def test_a_reader_starts_from_the_snapshot_which_costs_what_changed(deployment, writer):
    topics, before = deployment.topics, len(deployment.records(deployment.topics.snapshot))
    catalogue = apply(deployment, campaign("c300", 5))
    writer.write(catalogue.contents, START)
    written = [(key[:6], value is not None) for key, value in deployment.records(topics.snapshot)[before:]]
    assert written[:2] == [(b"page/1", True), (b"root/%d" % catalogue.version, True)]
    assert [is_kept for _, is_kept in written[2:]] == [False, False]

    apply(deployment, campaign("c1", 7), campaign("new"))
    expected = everything(catalogue_of(deployment).refresh(lambda edit: None))
    # With the old records gone, only the snapshot can supply them.
    admin, old = Admin(deployment.cluster), [TopicPartition(topics.campaigns, 0, catalogue.version - 1)]
    (deleted,) = admin.client.delete_records(old).values()
    deleted.result(20)
    assert everything(catalogue_of(deployment).refresh()) == expected


@pytest.mark.parametrize("value", [None, b"damaged"], ids=["missing", "damaged"])
def test_a_snapshot_with_a_bad_page_is_ignored_until_the_next_planner_mends_it(deployment, writer, value):
    cluster, topics = deployment.cluster, deployment.topics
    expected = everything(catalogue := catalogue_of(deployment).refresh())
    deployment.send([value], topics.snapshot, key=deployment.records(topics.snapshot)[1][0])
    deployment.send([b"not ours"], topics.snapshot)
    assert read_snapshot(cluster, topics) is None
    assert everything(catalogue_of(deployment).refresh()) == expected
    SnapshotWriter(cluster, topics).write(catalogue.contents, START)
    assert list(read_snapshot(cluster, topics).table) == expected[-1]


def test_a_snapshot_of_another_campaigns_topic_is_ignored(deployment, writer):
    catalogue = catalogue_of(deployment).refresh()
    other = catalogue.contents._replace(coverage=catalogue.contents.coverage._replace(fingerprint="other"))
    writer.write(other, START)
    assert read_snapshot(deployment.cluster, deployment.topics) is None


def test_the_limit_counts_campaigns_that_have_not_ended_by_the_shards_clock(deployment, monkeypatch):
    monkeypatch.setattr(catalogue_module, "MAX_CAMPAIGNS", 2)
    old = campaign("old", end=START + DAY), campaign("child", end=None, parent="old")
    apply(deployment, *old)
    with pytest.raises(DualpaceError, match="3 live campaigns, which passes the limit of 2"):
        apply(deployment, campaign("a"))
    scenario = tuned(*old, shards=deployment.topics.shards)
    scenario.send(traffic(START + DAY, 200))
    store(deployment, scenario)
    apply(deployment, campaign("a"), campaign("b"))
    with pytest.raises(DualpaceError, match="4 live campaigns"):
        apply(deployment, replace(old[0], end_ms=None))
    assert apply(deployment, campaign("a", 5)).campaigns()["old"] == old[0]


def test_only_edits_that_a_log_lacks_are_relayed(deployment):
    cluster, topics = deployment.cluster, deployment.topics
    apply(deployment, *(campaign(f"c{n}") for n in range(1200)))
    undelivered = seal(Kind.EDIT, [Change(campaign("lost"), 0)], FORMAT_VERSION)
    deployment.send([undelivered], topics.campaigns)
    delivered, lost = catalogue_of(deployment).refresh().edits()
    assert lacking_edits(cluster, topics, [delivered, lost], backlog=2) == [[lost]] * topics.shards
    larger = replace(delivered, changes=delivered.changes + lost.changes)  # as if its last part were missing
    assert lacking_edits(cluster, topics, [larger], backlog=2) == [[larger]] * topics.shards
