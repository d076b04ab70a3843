import pickle

import pytest

from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.security import Security


def test_several_servers_reach_both_clients():
    cluster = Cluster("127.0.0.1:1, [::1]:2")
    assert cluster.librdkafka_settings()["bootstrap.servers"] == "127.0.0.1:1,[::1]:2"
    assert cluster.aiokafka_settings()["bootstrap_servers"] == ["127.0.0.1:1", "[::1]:2"]


@pytest.mark.parametrize(("servers", "family"), [("localhost:1", "v4"), ("localhost:1,[::1]:2", "any")])
def test_localhost_alone_skips_ipv6(servers, family):
    assert Cluster(servers).librdkafka_settings()["broker.address.family"] == family


def test_password_survives_pickling_and_stays_out_of_the_repr():
    cluster = Cluster(security=Security("SASL_PLAINTEXT", username="ann", password="hush"))
    assert pickle.loads(pickle.dumps(cluster)).security.password == "hush"
    assert "hush" not in repr(cluster)


@pytest.mark.parametrize("servers", ["", "kafka", "kafka:0", "kafka:70000", "a:1,", "ann:hush@kafka:9092"])
def test_malformed_address_is_refused(servers):
    with pytest.raises(DualpaceError, match="HOST:PORT") as refused:
        Cluster(servers)
    assert "hush" not in str(refused.value)


@pytest.mark.parametrize("prefix", ["", "two words", "a/b", "__internal", "é", "a\n", "a" * 201])
def test_prefix_that_kafka_would_refuse_is_refused(prefix):
    with pytest.raises(DualpaceError, match="prefix"):
        Cluster(prefix=prefix)


@pytest.mark.parametrize(
    ("name", "count"), [("shards", 0), ("shards", 65), ("partitions", 0), ("replication", -1)]
)
def test_count_out_of_range_is_refused(name, count):
    with pytest.raises(DualpaceError, match=f"--{name} must be"):
        Cluster(**{name: count})
