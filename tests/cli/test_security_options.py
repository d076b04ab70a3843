import os

import click
import pytest
from click.testing import CliRunner

from pipeline.cli.kafka_options import kafka_options
from pipeline.errors import DualpaceError
from pipeline.kafka.token_sources import AwsSigner, TokenEndpoint

OAUTH = "--security-protocol SASL_SSL --sasl-mechanism oauthbearer"
CLIENT = f"{OAUTH} --oauth-client-id ann --oauth-token-url"
MSK = "--security-protocol SASL_SSL --sasl-mechanism AWS_MSK_IAM"


def security_of(flags, **variables):
    """What a command would connect with. Nothing is connected to."""
    found = []
    command = click.command()(kafka_options(lambda cluster: found.append(cluster.security)))
    defaults = {"AWS_REGION": None, "AWS_DEFAULT_REGION": None, "DUALPACE_OAUTH_CLIENT_SECRET": "hush"}
    result = CliRunner().invoke(command, flags, env=defaults | variables, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return found[0]


def test_a_password_is_read_again_from_a_file_but_only_once_from_a_pipe(tmp_path):
    flags = "--security-protocol SASL_SSL --sasl-username ann --sasl-password-file"
    (path := tmp_path / "password").write_text("first\n")
    from_file = security_of(f"{flags} {path}")
    path.write_text("second\n")
    assert from_file.librdkafka_settings()["sasl.password"] == "second"

    reading, writing = os.pipe()
    os.write(writing, b"piped\n")
    os.close(writing)
    from_pipe = security_of(f"{flags} /dev/fd/{reading}")
    os.close(reading)
    assert from_pipe.librdkafka_settings()["sasl.password"] == "piped"


def test_the_oauth_options_describe_the_endpoint():
    security = security_of(f"{CLIENT} https://127.0.0.1/token --oauth-scope kafka --oauth-extensions a=b")
    expected = TokenEndpoint(
        url="https://127.0.0.1/token", client_id="ann", client_secret="hush", scope="kafka"
    )
    assert (security.token_source, security.oauth_extensions) == (expected, "a=b")
    assert "hush" not in repr(security)


def test_the_aws_region_comes_from_the_flag_and_then_from_the_variable():
    pytest.importorskip("aws_msk_iam_sasl_signer", reason='needs the "msk" extra')
    assert security_of(MSK, AWS_REGION="us-east-1").token_source == AwsSigner("us-east-1")
    flagged = security_of(f"{MSK} --aws-region eu-west-1", AWS_REGION="us-east-1")
    assert flagged.token_source == AwsSigner("eu-west-1")


def test_msk_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr("pipeline.kafka.token_sources.find_spec", lambda name: None)
    with pytest.raises(DualpaceError, match=r"dualpace\[msk\]"):
        security_of(f"{MSK} --aws-region eu-west-1")


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (OAUTH, "needs --oauth-token-url or --oauth-token-file"),
        ("--oauth-token-file token", "need --sasl-mechanism OAUTHBEARER"),
        ("--sasl-mechanism OAUTHBEARER --oauth-token-file token", "needs --security-protocol"),
        (f"{OAUTH} --oauth-token-file token --sasl-username ann", "takes no --sasl-username"),
        (f"{OAUTH} --oauth-token-file token --oauth-scope kafka", "need --oauth-token-url"),
        (f"{OAUTH} --oauth-token-file token --oauth-extensions pool", "NAME=VALUE"),
        (f"{OAUTH} --oauth-token-url https://127.0.0.1/", "needs --oauth-client-id"),
        (f"{CLIENT} https://127.0.0.1/ --oauth-token-file token", "not both"),
        (f"{CLIENT} http://login.invalid/", "only on loopback"),
        (f"{CLIENT} https://ann:hush@127.0.0.1/", "no user name or password"),
        (f"{CLIENT} https://127.0.0.1:hush/", "must be https"),
        (f"{CLIENT} https://127.0.0.1/ --oauth-client-secret-file hush", "cannot read the file"),
        ("--tls-key-passphrase-file hush", "cannot read the file"),
        (MSK, "needs --aws-region"),
        (f"{MSK} --aws-region Ireland", "such as eu-west-1"),
        ("--aws-region eu-west-1", "needs --sasl-mechanism AWS_MSK_IAM"),
    ],
)
def test_options_that_cannot_work_are_refused_and_show_no_secret(flags, complaint):
    with pytest.raises(DualpaceError, match=complaint) as refused:
        security_of(flags)
    assert "hush" not in str(refused.value)
