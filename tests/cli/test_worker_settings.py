import dataclasses

import msgspec
import pytest
import trustme
from click.testing import CliRunner

from pipeline.cli.main import dualpace

# Between them, these move every setting off its default, but for those that exclude a password.
FLAGS = {
    "metrics-port": "0",
    "metrics-host": "127.0.0.2",
    "metrics-campaigns": "7",
    "stall-seconds": "9",
    "rule": "log",
    "gamma": "0.5",
    "kappa": "3",
    "caps": "none",
    "broker": "127.0.0.1:1",
    "prefix": "other",
    "shards": "8",
    "partitions": "2",
    "replication": "1",
    "security-protocol": "SASL_SSL",
    "tls-ca-file": "ca.pem",
    "tls-cert-file": "cert.pem",
    "tls-key-file": "key.pem",
    "tls-key-passphrase-file": "password",
    "sasl-mechanism": "SCRAM-SHA-512",
    "sasl-username": "ann",
    "sasl-password-file": "password",
}


def flattened(settings):
    if isinstance(settings, msgspec.Struct):
        return msgspec.structs.asdict(settings)
    values = {}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        is_nested = dataclasses.is_dataclass(value) or isinstance(value, msgspec.Struct)
        values |= flattened(value) if is_nested else {field.name: value}
    return values


@pytest.fixture
def settings_of(monkeypatch, tmp_path):
    """What `dualpace worker` would start with."""
    monkeypatch.chdir(tmp_path)
    authority = trustme.CA()
    client = authority.issue_cert("ann")
    authority.cert_pem.write_to_path("ca.pem")
    client.cert_chain_pems[0].write_to_path("cert.pem")
    client.private_key_pem.write_to_path("key.pem")
    (tmp_path / "password").write_text("made up")
    found = {}
    monkeypatch.setattr("pipeline.monitor.logs.set_up_logging", lambda on: found.update(verbose=on))
    monkeypatch.setattr(
        "pipeline.streaming.worker.run_worker",
        lambda cluster, settings: found.update(flattened(cluster) | flattened(settings)),
    )

    def invoke(*flags, **variables):
        found.clear()
        result = CliRunner().invoke(dualpace, ["worker", *flags], env=variables, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return dict(found)

    return invoke


@pytest.mark.parametrize(("role", "kept"), [("intake", "admits"), ("allocate", "allocates")])
def test_every_setting_is_a_flag_and_an_environment_variable(settings_of, role, kept):
    flags = FLAGS | {"role": role}
    by_flag = settings_of("--verbose", *(f"--{name}={value}" for name, value in flags.items()))
    variables = {f"DUALPACE_{name.upper().replace('-', '_')}": value for name, value in flags.items()}
    assert settings_of(DUALPACE_VERBOSE="1", **variables) == by_flag
    unmoved = {name for name, default in settings_of().items() if by_flag[name] == default}
    assert unmoved == {kept, "token_source", "oauth_extensions", "registry"}
