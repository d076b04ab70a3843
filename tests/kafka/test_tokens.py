"""Tokens for OAUTHBEARER, with no Kafka. test_security.py and test_sign_in.py show them to a broker."""

import asyncio
import base64
import json
import os
import time
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest
import trustme

from pipeline.kafka import tokens
from pipeline.kafka.credentials import SignInFailed
from pipeline.kafka.security import Security
from pipeline.kafka.token_sources import AwsSigner, TokenFile
from pipeline.kafka.tokens import RETRY_S, Tokens
from tests.token_service import TokenService


@pytest.fixture
def service():
    with TokenService(lifetime_s=600) as running:
        yield running


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=time.time())
    monkeypatch.setattr(tokens, "time", SimpleNamespace(time=lambda: clock.now))
    return clock


def test_a_token_is_renewed_halfway_and_outlasts_an_outage_of_the_endpoint(service, clock):
    supply = Tokens(service.source())
    first = supply.current()
    clock.now += 299
    assert supply.current() == first
    clock.now += 2
    second = supply.current()
    assert service.issued == [first, second]

    service.answer = 503, {}, ""
    clock.now += 599
    assert [supply.current(), supply.current()] == [second, second]
    assert len(service.forms) == 3
    clock.now += 2
    with pytest.raises(SignInFailed, match="HTTP 503"):
        supply.current()
    service.answer = None
    clock.now += RETRY_S
    assert supply.current() == service.issued[2]


def test_a_refused_token_is_replaced_early_using_the_newest_secret(service, clock, tmp_path):
    (path := tmp_path / "secret").write_text(service.secret)
    supply = Tokens(service.source(client_secret_file=str(path)))
    first = supply.current()
    service.secret = "rotated"
    path.write_text("rotated\n")
    supply.note_refused()
    assert supply.current() == first
    clock.now += RETRY_S
    assert supply.current() == service.issued[1]


def test_a_wrong_secret_is_not_shown_though_the_endpoint_repeats_it(service):
    source = service.source(client_secret="hush")
    with pytest.raises(SignInFailed, match=r"client 'pacer' \(HTTP 401, invalid_client\)") as refused:
        source.fetch()
    assert "hush" not in f"{refused.value} {source} {source!r}"


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        ((200, {}, "<html>hush"), "no usable access_token"),
        ((200, {}, '["hush"]'), "no usable access_token"),
        ((200, {}, '{"access_token": "hush hush"}'), "no usable access_token"),
        ((400, {}, '{"error": "hush"}'), r"\(HTTP 400\)"),
        ((302, {"Location": "/elsewhere"}, ""), r"\(HTTP 302\)"),
    ],
)
def test_an_answer_with_no_token_is_an_error_and_is_not_followed_or_quoted(service, answer, complaint):
    service.answer = answer
    with pytest.raises(SignInFailed, match=complaint) as refused:
        service.source().fetch()
    assert "hush" not in str(refused.value)
    assert len(service.forms) == 1


@pytest.mark.parametrize(("stated", "lifetime_s"), [(3600, 3600), ("3599", 3599), (None, 60), (-1, 60)])
def test_the_lifetime_may_be_a_string_or_missing(service, stated, lifetime_s):
    service.answer = 200, {}, json.dumps({"access_token": "abc", "expires_in": stated})
    assert service.source().fetch().lifetime_s == lifetime_s


def test_an_endpoint_with_an_untrusted_certificate_is_sent_nothing():
    with (
        TokenService(trustme.CA()) as service,
        pytest.raises(SignInFailed, match="certificate verify failed"),
    ):
        service.source().fetch()
    assert service.forms == []


@pytest.mark.parametrize(("text", "complaint"), [("", "is empty"), ('{"token": "hush"}', "one token")])
def test_a_file_that_holds_no_token_is_not_quoted(tmp_path, text, complaint):
    (tmp_path / "token").write_text(text)
    with pytest.raises(SignInFailed, match=complaint) as refused:
        TokenFile(str(tmp_path / "token")).fetch()
    assert "hush" not in str(refused.value)


@pytest.fixture
def no_aws(monkeypatch, tmp_path):
    """AWS's library finds no keys of this machine's, and asks no server for any."""
    pytest.importorskip("aws_msk_iam_sasl_signer", reason='needs the "msk" extra')
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))


def test_both_clients_get_a_request_signed_for_msk(no_aws, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEYID")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")
    security = Security("SASL_SSL", mechanism="AWS_MSK_IAM", token_source=AwsSigner("eu-west-1"))
    librdkafka, aiokafka = security.librdkafka_settings(), security.aiokafka_settings()
    assert librdkafka["sasl.mechanism"] == aiokafka["sasl_mechanism"] == "OAUTHBEARER"
    token, expires_at, *_ = librdkafka["oauth_cb"]("")
    assert asyncio.run(aiokafka["sasl_oauth_token_provider"].token()) == token
    assert expires_at < time.time() + 900  # It is in seconds, though AWS gives milliseconds.
    url = base64.urlsafe_b64decode(token + "==").decode()
    query = dict(parse_qsl(urlsplit(url).query))
    assert query["Action"] == "kafka-cluster:Connect"
    assert query["X-Amz-Credential"].startswith("MADEUPKEYID/")
    assert query["X-Amz-Credential"].endswith("/eu-west-1/kafka-cluster/aws4_request")
    assert "made-up-secret" not in url


def test_missing_aws_keys_are_explained(no_aws):
    with pytest.raises(SignInFailed, match=r"none were found.*AWS_PROFILE"):
        AwsSigner("eu-west-1").fetch()
