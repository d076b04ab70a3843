import asyncio
import pickle
from dataclasses import replace

import pytest
import trustme
from aiokafka import AIOKafkaConsumer, TopicPartition
from confluent_kafka import Producer

from pipeline.errors import DualpaceError
from pipeline.streaming.reading import read_topic
from pipeline.streaming.security import MECHANISMS, Security
from pipeline.streaming.topics import ensure_topics


def send(cluster, topic, value):
    producer = Producer(cluster.librdkafka_settings())
    producer.produce(topic, value, partition=0)
    assert producer.flush(30) == 0


async def last_value_by_aiokafka(cluster, topic):
    async with AIOKafkaConsumer(**cluster.aiokafka_settings(), fetch_max_wait_ms=10) as consumer:
        place = TopicPartition(topic, 0)
        consumer.assign([place])
        consumer.seek(place, (await consumer.end_offsets([place]))[place] - 1)
        return (await asyncio.wait_for(consumer.getone(), 30)).value


@pytest.fixture(scope="module")
def prefix(secured):
    cluster = replace(secured.cluster(), shards=1)
    ensure_topics(cluster)
    return cluster.prefix


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_both_clients_sign_in_over_tls(secured, prefix, mechanism):
    cluster = pickle.loads(pickle.dumps(secured.cluster(prefix, mechanism=mechanism)))
    topic = ensure_topics(cluster).impressions
    send(cluster, topic, mechanism.encode())
    assert list(read_topic(cluster, topic))[-1].value() == mechanism.encode()
    assert asyncio.run(last_value_by_aiokafka(cluster, topic)) == mechanism.encode()


def test_both_clients_present_a_certificate(secured, prefix, tmp_path):
    identity = secured.authority.issue_cert("client.example")
    identity.private_key_and_cert_chain_pem.write_to_path(tmp_path / "client.pem")
    cluster = secured.cluster(prefix, cert_file=str(tmp_path / "client.pem"))
    send(cluster, f"{prefix}.outcomes", b"mutual")
    assert asyncio.run(last_value_by_aiokafka(cluster, f"{prefix}.outcomes")) == b"mutual"


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_wrong_password_is_named_but_not_shown(secured, mechanism, capfd):
    with pytest.raises(DualpaceError, match="refused the user name or password of 'admin'") as refused:
        ensure_topics(secured.cluster(mechanism=mechanism, password="not-this-one"))
    assert "not-this-one" not in str(refused.value)
    assert capfd.readouterr().err == ""


def test_certificate_from_another_authority_is_not_trusted(secured, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    with pytest.raises(DualpaceError, match=r"certificate .* is not trusted"):
        ensure_topics(secured.cluster(ca_file=str(tmp_path / "other.pem")))


def test_certificate_for_another_host_name_is_not_trusted(secured):
    with pytest.raises(DualpaceError, match="host name that the certificate lists"):
        ensure_topics(replace(secured.cluster(), servers=f"localhost:{secured.broker.port}"))


def test_plain_text_to_a_tls_listener_points_at_the_protocol(secured, monkeypatch):
    monkeypatch.setattr("pipeline.streaming.admin.CONNECT_SECONDS", 1)
    with pytest.raises(DualpaceError, match="is PLAINTEXT the right --security-protocol"):
        ensure_topics(replace(secured.cluster(), security=Security()))


def test_checking_topics_needs_only_describe_rights_and_reading_needs_no_group(secured, prefix):
    guest = secured.cluster(prefix, username="guest")
    with pytest.raises(DualpaceError, match="not authorized to describe"):
        ensure_topics(guest)

    secured.grant_guest(prefix, "DESCRIBE", "DESCRIBE_CONFIGS")
    topics = ensure_topics(guest)
    send(secured.cluster(), topics.campaigns, b"stored")
    with pytest.raises(DualpaceError, match=f"not authorized to read the topic {topics.campaigns}"):
        list(read_topic(guest, topics.campaigns))
    with pytest.raises(DualpaceError, match="not authorized to create"):
        ensure_topics(replace(guest, prefix=f"{prefix}-new"))

    secured.grant_guest(topics.campaigns, "READ")
    assert [message.value() for message in read_topic(guest, topics.campaigns)][-1] == b"stored"


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"protocol": "TLS"}, "must be one of PLAINTEXT"),
        ({"mechanism": "GSSAPI"}, "must be one of PLAIN"),
        ({"ca_file": "ca.pem"}, "TLS files need"),
        ({"username": "ann", "password": "secret"}, "--sasl-username needs"),
        ({"protocol": "SASL_PLAINTEXT", "password": "secret"}, "needs --sasl-username"),
        ({"protocol": "SASL_PLAINTEXT", "username": "ann"}, "DUALPACE_SASL_PASSWORD"),
        ({"protocol": "SSL", "key_file": "key.pem"}, "needs --tls-cert-file"),
        ({"protocol": "SSL", "ca_file": "missing.pem"}, "missing.pem: No such file"),
        ({"protocol": "SSL", "cert_file": __file__}, "not the PEM content"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, complaint):
    with pytest.raises(DualpaceError, match=complaint):
        Security(**settings)
