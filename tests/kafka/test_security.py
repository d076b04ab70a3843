import asyncio
import pickle
import socket
import ssl
from dataclasses import replace

import pytest
import trustme
from aiokafka import AIOKafkaConsumer, TopicPartition
from confluent_kafka import Producer

from pipeline.errors import DualpaceError
from pipeline.kafka.reading import read_topic
from pipeline.kafka.security import PASSWORD_MECHANISMS, Security
from pipeline.kafka.token_sources import TokenFile
from pipeline.prefix.topics import ensure_topics
from tests.commands import run
from tests.secured import encrypted_key
from tests.token_service import CLIENT_ID, TokenService, jwt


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


@pytest.mark.parametrize("mechanism", PASSWORD_MECHANISMS)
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


@pytest.mark.parametrize("mechanism", PASSWORD_MECHANISMS)
def test_wrong_password_is_named_but_not_shown(secured, mechanism, capfd):
    with pytest.raises(DualpaceError, match="refused the user name or password of 'admin'") as refused:
        ensure_topics(secured.cluster(mechanism=mechanism, password="not-this-one"))
    assert "not-this-one" not in str(refused.value)
    assert capfd.readouterr().err == ""


def test_both_clients_use_a_key_with_a_passphrase(secured, prefix, tmp_path):
    identity, path = secured.authority.issue_cert("client.example"), tmp_path / "client.pem"
    path.write_bytes(encrypted_key(identity, "open sesame") + identity.cert_chain_pems[0].bytes())
    cluster = secured.cluster(prefix, cert_file=str(path), key_passphrase="open sesame")
    send(cluster, f"{prefix}.outcomes", b"unlocked")
    assert asyncio.run(last_value_by_aiokafka(cluster, f"{prefix}.outcomes")) == b"unlocked"
    assert "sesame" not in repr(cluster)
    for wrong in (None, "open barley"):
        with pytest.raises(DualpaceError, match="DUALPACE_TLS_KEY_PASSPHRASE") as refused:
            secured.cluster(cert_file=str(path), key_passphrase=wrong)
        assert "barley" not in str(refused.value)


def test_both_clients_accept_an_authority_that_strict_verification_refuses(secured, prefix, monkeypatch):
    """Python's default context is strict from 3.13 on. Here it is made so on every version."""
    lenient = ssl.create_default_context

    def strict(*arguments, **options):
        context = lenient(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    with (
        socket.create_connection(("127.0.0.1", secured.broker.port)) as connection,
        pytest.raises(ssl.SSLCertVerificationError, match="key usage"),
    ):
        strict(cafile=secured.ca_file).wrap_socket(connection, server_hostname="127.0.0.1")
    cluster = secured.cluster(prefix)
    send(cluster, f"{prefix}.outcomes", b"lenient")
    assert asyncio.run(last_value_by_aiokafka(cluster, f"{prefix}.outcomes")) == b"lenient"


def test_aiokafka_still_checks_the_authority_and_the_host_name(secured, prefix, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    for ca_file, host in ((str(tmp_path / "other.pem"), "127.0.0.1"), (secured.ca_file, "localhost")):
        context = secured.cluster(ca_file=ca_file).aiokafka_settings()["ssl_context"]
        with (
            socket.create_connection(("127.0.0.1", secured.broker.port)) as connection,
            pytest.raises(ssl.SSLCertVerificationError),
        ):
            context.wrap_socket(connection, server_hostname=host)


def test_both_clients_share_one_token_from_an_endpoint(secured, prefix):
    with TokenService(secured.authority) as service:
        source = service.source(ca_file=secured.ca_file, scope="kafka")
        cluster = secured.token_cluster(source, prefix, oauth_extensions="logicalCluster=a-1, pool=b")
        topic = ensure_topics(pickle.loads(pickle.dumps(cluster))).outcomes
        send(cluster, topic, b"bearer")
        assert list(read_topic(cluster, topic))[-1].value() == b"bearer"
        assert asyncio.run(last_value_by_aiokafka(cluster, topic)) == b"bearer"
    assert service.forms == [{"grant_type": "client_credentials", "scope": "kafka"}]


def test_an_expired_token_is_named_but_not_shown_and_its_file_is_read_again(secured, prefix, tmp_path, capfd):
    path = tmp_path / "token"
    path.write_text(expired := jwt(lifetime_s=-100))
    cluster = secured.token_cluster(TokenFile(str(path)), prefix)
    with pytest.raises(DualpaceError, match="refused the token from --oauth-token-file") as refused:
        ensure_topics(cluster)
    assert expired not in str(refused.value)
    assert capfd.readouterr().err == ""
    path.write_text(jwt() + "\n")
    send(cluster, f"{prefix}.outcomes", b"renewed")
    assert asyncio.run(last_value_by_aiokafka(cluster, f"{prefix}.outcomes")) == b"renewed"


def test_a_command_signs_in_with_client_credentials(secured, prefix):
    with TokenService() as service:
        result = run(
            *("campaigns", "list", "--oauth-token-url", service.url, "--oauth-client-id", CLIENT_ID),
            cluster=secured.token_cluster(service.source(), prefix),
            env={"DUALPACE_OAUTH_CLIENT_SECRET": service.secret},
        )
    assert result.returncode == 0, result.stderr
    assert len(service.issued) == 1


def test_certificate_from_another_authority_is_not_trusted(secured, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    with pytest.raises(DualpaceError, match=r"certificate .* is not trusted"):
        ensure_topics(secured.cluster(ca_file=str(tmp_path / "other.pem")))


def test_certificate_for_another_host_name_is_not_trusted(secured):
    with pytest.raises(DualpaceError, match="host name that the certificate lists"):
        ensure_topics(replace(secured.cluster(), servers=f"localhost:{secured.broker.port}"))


def test_plain_text_to_a_tls_listener_points_at_the_protocol(secured, monkeypatch):
    monkeypatch.setattr("pipeline.kafka.admin.CONNECT_SECONDS", 1)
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
        ({"protocol": "SSL", "key_passphrase_file": "phrase"}, "needs --tls-cert-file"),
        ({"protocol": "SSL", "key_file": "key.pem"}, "needs --tls-cert-file"),
        ({"protocol": "SSL", "ca_file": "missing.pem"}, "missing.pem: No such file"),
        ({"protocol": "SSL", "cert_file": __file__}, "not the PEM content"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, complaint):
    with pytest.raises(DualpaceError, match=complaint):
        Security(**settings)
