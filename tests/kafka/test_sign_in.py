"""A running worker whose credentials are rotated, or whose connections go silent."""

import socket
import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import pytest
import trustme
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, ResourceType

from pipeline.kafka.reading import read_topic
from tests.live import Deployment, eventually, under_load
from tests.secured import encrypted_key
from tests.token_service import CLIENT_ID, TokenService, jwt

NO_PASSWORD = {"DUALPACE_SASL_USERNAME": "", "DUALPACE_SASL_PASSWORD": ""}


@contextmanager
def deployed(secured, folder):
    """The test's own clients are `admin`, whatever becomes of the worker's credentials."""
    with Deployment(replace(secured.cluster(), shards=2), folder) as deployment:
        yield deployment


def stamp_when_stored(cluster, topic):
    entry = ConfigEntry(
        "message.timestamp.type", "LogAppendTime", incremental_operation=AlterConfigOpType.SET
    )
    resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=[entry])
    admin = AdminClient(cluster.librdkafka_settings())
    admin.incremental_alter_configs([resource])[resource].result()


def answered(worker):
    return worker.metric("dualpace_impressions_total")


def answers_flow(worker, load):
    """Wait until the worker has answered as many as have been sent so far, and more."""
    wanted = load.sent + 20
    eventually(lambda: worker.process.poll() is not None or answered(worker) >= wanted, step=0.25)
    assert worker.process.poll() is None


def await_refusal(worker, reason):
    eventually(lambda: worker.metric("dualpace_sign_in_refused") == 1, step=0.25)
    status, text = worker.get("/readyz")
    assert status == 503
    assert reason in text


def await_acceptance(worker):
    worker.ready()
    eventually(lambda: worker.metric("dualpace_sign_in_refused") == 0)


@pytest.mark.slow
def test_a_rotated_password_is_reported_while_refused_and_then_picked_up(secured, tmp_path):
    secured.set_scram_password("rotating", "first-secret")
    (path := tmp_path / "password").write_text("first-secret\n")
    flags = "--sasl-mechanism", "SCRAM-SHA-256", "--sasl-username", "rotating", "--sasl-password-file", path
    with deployed(secured, tmp_path) as deployment:
        worker = deployment.start(*flags).ready()
        with under_load(deployment) as load:
            answers_flow(worker, load)
            secured.set_scram_password("rotating", "second-secret")
            secured.relay.cut()
            await_refusal(worker, "refused the user name or password of 'rotating'")
            time.sleep(5)  # It is refused twice more, and says nothing more.
            assert worker.get("/healthz")[0] == 200

            path.write_text("second-secret\n")
            await_acceptance(worker)
            answers_flow(worker, load)
        assert worker.log.count("Cannot sign in") == 1
        assert worker.log.count("Live page at") == 1  # It did not restart.
        assert "-secret" not in worker.log


@pytest.mark.slow
def test_new_tls_files_are_taken_up_once_kafka_accepts_them(secured, tmp_path):
    old_authority, new_authority = trustme.CA(), trustme.CA()
    cert, key, passphrase, ca = (tmp_path / name for name in ("cert", "key", "passphrase", "ca"))

    def install(identity, phrase):
        identity.cert_chain_pems[0].write_to_path(cert)
        key.write_bytes(encrypted_key(identity, phrase))
        passphrase.write_text(phrase)

    secured.trust_clients_of(old_authority)
    install(old_authority.issue_cert("worker.example"), "first-secret")
    secured.authority.cert_pem.write_to_path(ca)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = ["--tls-cert-file", cert, "--tls-key-file", key, "--tls-key-passphrase-file", passphrase]
    with deployed(secured, tmp_path) as deployment:
        worker = deployment.start(*flags, "--tls-ca-file", ca, "--metrics-port", port).ready()
        with under_load(deployment) as load:
            # Half a rotation is reported, and the worker carries on with the files that it has loaded.
            renewed = new_authority.issue_cert("worker.example")
            renewed.cert_chain_pems[0].write_to_path(cert)
            await_refusal(worker, "The key must match the certificate")
            secured.relay.cut()
            answers_flow(worker, load)

            # Kafka now refuses both certificates, so unconfirmed records pile up in the worker.
            secured.trust_clients_of()
            install(renewed, "second-secret")
            secured.relay.cut()
            eventually(lambda: "wants a client certificate" in worker.get("/readyz")[1])
            assert "Restarting" not in worker.log

            secured.trust_clients_of(new_authority)
            eventually(lambda: worker.log.count("Live page at") == 2)
            await_acceptance(worker)
            load.caught_up()

            # A new CA file, with nothing refused, is a clean stop and start.
            new_authority.cert_pem.write_to_path(ca, append=True)
            eventually(lambda: worker.log.count("Live page at") == 3)
            await_acceptance(worker)
        assert "Checkpointed and stopped" in worker.log
        assert "-secret" not in worker.log
        assert worker.stop() == 0


@pytest.mark.slow
def test_a_worker_renews_its_tokens_and_outlasts_an_outage_of_the_endpoint(secured, tmp_path):
    with TokenService(lifetime_s=12) as service, deployed(secured, tmp_path) as deployment:
        flags = "--sasl-mechanism", "OAUTHBEARER", "--oauth-token-url", service.url
        env = NO_PASSWORD | {"DUALPACE_OAUTH_CLIENT_SECRET": service.secret}
        worker = deployment.start(*flags, "--oauth-client-id", CLIENT_ID, "--verbose", env=env).ready()
        with under_load(deployment) as load:
            wanted = len(service.issued) + 3  # By then the tokens that it signed in with have expired.
            eventually(lambda: len(service.issued) >= wanted)
            answers_flow(worker, load)

            service.answer = 503, {}, ""
            await_refusal(worker, "HTTP 503")
            service.answer = None
            await_acceptance(worker)
        assert not any(secret in worker.log for secret in (service.secret, *service.issued))


@pytest.mark.slow
def test_a_worker_reads_its_token_file_again_after_kafka_refuses_the_token(secured, tmp_path):
    (path := tmp_path / "token").write_text(jwt())
    with deployed(secured, tmp_path) as deployment:
        flags = "--sasl-mechanism", "OAUTHBEARER", "--oauth-token-file", path
        worker = deployment.start(*flags, env=NO_PASSWORD).ready()
        with under_load(deployment):
            path.write_text(jwt(lifetime_s=-100))
            time.sleep(6)  # Every client takes up the expired token.
            secured.relay.cut()
            await_refusal(worker, "refused the token from --oauth-token-file")
            path.write_text(jwt())
            await_acceptance(worker)
        assert worker.log.count("Cannot sign in") == 1


@pytest.mark.slow
def test_silent_connections_are_replaced_and_no_answer_is_lost(secured, tmp_path):
    with deployed(secured, tmp_path) as deployment:
        stamp_when_stored(deployment.cluster, allocations := deployment.topics.allocations)
        # The test's own producer must get over the silence too, and sooner than the worker.
        settings = {"enable.idempotence": True, "socket.timeout.ms": 1000}
        deployment._producer = Producer(deployment.cluster.librdkafka_settings() | settings)
        # A worker that waited for the libraries' own timeouts would be ended by its watchdog.
        worker = deployment.start("--stall-seconds", 30).ready()
        with under_load(deployment) as load:
            answers_flow(worker, load)
            secured.relay.silence()
            time.sleep(0.5)  # Answers that were already under way must not pass for a recovery.
            answers_flow(worker, load)
        assert "has gone silent" in worker.log
        assert worker.process.poll() is None
        stored_ms = sorted(each.timestamp()[1] for each in read_topic(deployment.cluster, allocations))
        print(f"No answers for {max(later - earlier for earlier, later in pairwise(stored_ms)) / 1000:.1f} s")
