"""What a worker asks of its registry, and what it makes of each answer."""

import asyncio
import base64

import pytest
import trustme

from pipeline.errors import DualpaceError
from pipeline.formats.rejects import Fault
from pipeline.kafka.registry import RegistrySettings
from pipeline.streaming.intake import schema_cache
from tests.commands import run
from tests.registry import LocalRegistry

JSON_SCHEMA = 200, {"schemaType": "JSON", "schema": "{}"}
NOT_FOUND = 404, {"error_code": 40403, "message": "Schema not found"}


@pytest.fixture
def registry():
    with LocalRegistry() as running:
        yield running


def cache_of(registry, **settings):
    return schema_cache.SchemaCache(RegistrySettings(url=registry.url, **settings))


def fetch(cache, schema_id=7):
    return asyncio.run(cache.fetch([schema_id]))[schema_id]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((503, b""), "is failing"),
        ((429, b""), "is failing"),
        ((401, {"error_code": 40101}), "refuses this worker"),
        ((403, b""), "refuses this worker"),
        ((404, b"<html>Not found</html>"), "check --schema-registry"),
        ((404, {"error_code": 404}), "check --schema-registry"),
        ((200, b"<html>Sign in</html>"), "check --schema-registry"),
        ((302, b""), "HTTP 302"),
    ],
)
def test_any_answer_but_the_registrys_own_no_is_a_delay(registry, answer, cause):
    registry.answer, cache = answer, cache_of(registry)
    with pytest.raises(DualpaceError, match=cause):
        fetch(cache)
    assert cache.get(7) is None
    registry.answer = JSON_SCHEMA
    assert fetch(cache)(b"{}") == cache.get(7)(b"{}") == b"{}"


def test_a_registry_that_has_stopped_is_a_delay():
    with LocalRegistry() as registry:
        cache = cache_of(registry)
    with pytest.raises(DualpaceError, match=f"cannot reach the schema registry at {registry.url}"):
        fetch(cache)


def test_an_unknown_id_is_remembered_for_a_while_and_then_asked_about_again(registry, monkeypatch):
    registry.answer, cache = NOT_FOUND, cache_of(registry)
    fetch(cache)
    with pytest.raises(Fault, match="schema id 7, which is not in the registry"):
        cache.get(7)(b"{}")
    assert len(registry.requests) == 2

    monkeypatch.setattr(schema_cache, "_UNKNOWN_S", 0)
    fetch(cache, 8)
    assert cache.get(8) is None
    registry.answer = JSON_SCHEMA
    assert fetch(cache, 8)(b"{}") == b"{}"


def test_a_schema_that_reaches_the_registrys_server_a_moment_late_is_found(registry):
    async def scenario():
        fetching = asyncio.create_task(cache_of(registry).fetch([7]))
        while not registry.requests:
            await asyncio.sleep(0.001)
        await asyncio.sleep(0.02)
        registry.answer = JSON_SCHEMA
        return (await fetching)[7]

    registry.answer = NOT_FOUND
    assert asyncio.run(scenario())(b"{}") == b"{}"


def test_credentials_are_sent_and_their_files_are_read_again(registry, tmp_path):
    registry.answer, secret = JSON_SCHEMA, tmp_path / "secret"
    secret.write_text("first\n")
    by_password = cache_of(registry, username="key", password_file=str(secret))
    by_token = cache_of(registry, token_file=str(secret))
    fetch(by_password)
    secret.write_text("second\n")
    fetch(by_password, 8)
    fetch(by_token)
    basic = [f"Basic {base64.b64encode(pair).decode()}" for pair in (b"key:first", b"key:second")]
    assert [header for _, header in registry.requests] == [*basic, "Bearer second"]


def test_tls_is_verified_and_takes_a_client_certificate(tmp_path):
    authority, ca_file, cert_file = trustme.CA(), str(tmp_path / "ca.pem"), str(tmp_path / "client.pem")
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("worker").private_key_and_cert_chain_pem.write_to_path(cert_file)
    with LocalRegistry(authority) as registry:
        registry.answer = JSON_SCHEMA
        with pytest.raises(DualpaceError, match="certificate is not trusted"):
            fetch(cache_of(registry, cert_file=cert_file))
        with pytest.raises(DualpaceError, match="cannot reach"):
            fetch(cache_of(registry, ca_file=ca_file))
        assert fetch(cache_of(registry, ca_file=ca_file, cert_file=cert_file))(b"{}") == b"{}"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"url": "registry:8081"}, "must be one URL"),
        ({"url": "https://key:hunter2@registry.invalid"}, "no user name or password"),
        ({"url": "http://registry.invalid", "username": "key", "password": "hunter2"}, "needs an https URL"),
        ({"url": "https://registry.invalid", "username": "key"}, "DUALPACE_SCHEMA_REGISTRY_PASSWORD"),
        ({"url": "http://registry.invalid", "ca_file": "ca.pem"}, "need an https URL"),
        ({"url": "https://registry.invalid", "token_file": "absent"}, "--schema-registry-token-file"),
    ],
)
def test_bad_settings_are_refused_before_any_request(settings, message):
    with pytest.raises(DualpaceError, match=message) as caught:
        RegistrySettings(**settings)
    assert "hunter2" not in str(caught.value)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("pipeline.kafka.registry.find_spec", lambda name: None)
    with pytest.raises(DualpaceError, match=r"dualpace\[registry\]"):
        RegistrySettings(url="http://127.0.0.1:1")


def test_a_registry_option_needs_the_registry():
    result = run("worker", "--schema-registry-username", "key")
    assert result.returncode == 1 and "--schema-registry-username needs --schema-registry" in result.stderr
