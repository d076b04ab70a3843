import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from confluent_kafka.admin import NewTopic

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.local.broker import LocalBroker
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.topic_plan import plan_topics
from pipeline.prefix.topics import NAMES, Topics, ensure_topics


def create_by_hand(cluster, name, partitions, settings):
    topic = f"{cluster.prefix}.{name}"
    admin = Admin(cluster)
    admin.create([NewTopic(topic, partitions, config=settings)])
    admin.settings([topic])  # Returns once the broker knows the topic.


def test_first_command_creates_the_topics_and_later_ones_find_the_same(cluster):
    topics = ensure_topics(cluster)

    assert (topics.shards, topics.group) == (4, f"{cluster.prefix}.workers")
    sharded = {"impressions", "outcomes", "allocations", "settlements", "log", "ledger", "journal"}
    assert topics.partitions == {f"{cluster.prefix}.{name}": 4 if name in sharded else 1 for name in NAMES}
    assert len(set(topics.ids.values())) == len(NAMES)
    settings = Admin(cluster).settings(topics.partitions)
    compacted = {topic for topic, values in settings.items() if values["cleanup.policy"] == "compact"}
    assert compacted == {topics.ledger, topics.journal, topics.sample, topics.prices, topics.snapshot}
    assert settings[topics.campaigns]["retention.ms"] == "-1"
    assert settings[topics.ledger]["segment.ms"] == "30000"

    assert ensure_topics(replace(cluster, shards=4)) == pickle.loads(pickle.dumps(topics))
    with pytest.raises(DualpaceError, match=r"--shards 2 does not match the 4 shard"):
        ensure_topics(replace(cluster, shards=2))


def test_commands_that_race_with_different_shards_agree_on_one(cluster):
    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(ensure_topics, replace(cluster, shards=shards)) for shards in (1, 2, 3, None)]
    results = [run.exception() or run.result() for run in runs]

    settled = results[-1]
    assert isinstance(settled, Topics)
    assert settled.partitions[settled.ledger] == settled.partitions[settled.journal] == settled.shards
    for shards, result in zip((1, 2, 3), results, strict=False):
        assert result == settled if shards == settled.shards else "does not match" in str(result)


def test_users_own_public_topic_is_kept_as_it_is(cluster):
    create_by_hand(cluster, "impressions", 3, {"retention.ms": "60000"})
    topics = ensure_topics(replace(cluster, shards=1, partitions=2))
    assert [topics.partitions[name] for name in (topics.impressions, topics.outcomes, topics.log)] == [
        3,
        2,
        1,
    ]


@pytest.mark.parametrize(
    ("name", "partitions", "change", "complaint"),
    [
        ("impressions", 1, {"cleanup.policy": "compact,delete"}, "Set cleanup.policy=delete"),
        ("log", 1, {"cleanup.policy": "compact"}, "Set cleanup.policy=delete"),
        ("log", 1, {"max.message.bytes": "900000"}, "Set max.message.bytes="),
        ("campaigns", 1, {"retention.ms": "1000000"}, "Set retention.ms=-1"),
        ("campaigns", 1, {"retention.bytes": "1000000"}, "Set retention.bytes=-1"),
        ("campaigns", 2, {}, "has 2 partition.* must have 1"),
        ("ledger", 1, {"cleanup.policy": "compact,delete"}, "Set cleanup.policy=compact"),
    ],
)
def test_topic_that_would_lose_data_is_refused_before_any_is_created(
    cluster, name, partitions, change, complaint
):
    create_by_hand(cluster, name, partitions, plan_topics(1, 1)[name].settings(1) | change)
    with pytest.raises(DualpaceError, match=f"{cluster.prefix}.{name} .*{complaint}"):
        ensure_topics(cluster)
    assert len(Admin(cluster).describe(f"{cluster.prefix}.{other}" for other in NAMES)) == 1


def test_more_replicas_than_brokers_are_refused(cluster):
    with pytest.raises(DualpaceError, match="--replication 3 needs as many brokers"):
        ensure_topics(replace(cluster, replication=3))


def test_topics_that_are_all_made_by_hand_start_in_the_newest_format_and_a_risky_one_draws_a_warning(cluster):
    for name, plan in plan_topics(1, 1).items():
        risky = {"unclean.leader.election.enable": "true"} if name == "impressions" else {}
        create_by_hand(cluster, name, 1, plan.essential_settings() | risky)
    topics = ensure_topics(cluster)
    assert Catalogue(cluster, topics).refresh().format == FORMAT_VERSION
    (warning,) = topics.warnings
    assert f"{topics.impressions} allows unclean leader elections" in warning


def test_a_tuning_setting_that_the_cluster_refuses_is_left_out(tmp_path):
    # This broker refuses our min.compaction.lag.ms, which is above its own maximum.
    with LocalBroker(tmp_path, properties={"log.cleaner.max.compaction.lag.ms": 5000}) as broker:
        cluster = Cluster(broker.address)
        ledger = ensure_topics(cluster).ledger
        settings = Admin(cluster).settings([ledger])[ledger]
    names = "cleanup.policy", "segment.ms", "min.compaction.lag.ms"
    assert [settings[name] for name in names] == ["compact", "30000", "0"]
