"""The options for TLS and for signing in to Kafka. Secrets are never flags, which other users can see."""

import os
from typing import TYPE_CHECKING, Any

import click

from pipeline.cli.option_groups import option_group
from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline.kafka.token_sources import TokenSource


def _variable(flag: str) -> str:
    """The environment variable to read a secret from if its file is not given: DUALPACE_X for --x-file."""
    return "DUALPACE_" + flag.removeprefix("--").removesuffix("-file").upper().replace("-", "_")


def _secret_option(flag: str, what: str) -> Any:
    text = f"A file that holds {what}. Without one, it is read from {_variable(flag)}."
    return click.option(flag, metavar="FILE", help=text)


@option_group("security")
@click.option(
    "--security-protocol",
    default="PLAINTEXT",
    metavar="NAME",
    help="PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL.",
)
@click.option("--tls-ca-file", metavar="FILE", help="Authorities to trust instead of the system's (PEM).")
@click.option("--tls-cert-file", metavar="FILE", help="This client's certificate (PEM).")
@click.option("--tls-key-file", metavar="FILE", help="Its key, if not in the same file (PEM).")
@_secret_option("--tls-key-passphrase-file", "the key's passphrase")
@click.option(
    "--sasl-mechanism",
    default="PLAIN",
    metavar="NAME",
    help="PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER or AWS_MSK_IAM.",
)
@click.option("--sasl-username", metavar="NAME", help="The user to sign in as.")
@_secret_option("--sasl-password-file", "the password")
@click.option("--oauth-token-file", metavar="FILE", help="A file that holds a token for OAUTHBEARER.")
@click.option("--oauth-token-url", metavar="URL", help="Or an endpoint that gives tokens to a client.")
@click.option("--oauth-client-id", metavar="NAME", help="The client to ask for tokens as.")
@_secret_option("--oauth-client-secret-file", "the client's secret")
@click.option("--oauth-scope", metavar="TEXT", help="The scope to ask for.")
@click.option("--oauth-extensions", metavar="NAME=VALUE,...", help="SASL extensions to send with the token.")
@click.option("--aws-region", metavar="NAME", help="The region, for AWS_MSK_IAM: AWS_REGION unless given.")
def security_options(**options: Any) -> object:
    from pipeline.kafka.security import Security

    mechanism = options["sasl_mechanism"].upper()
    password, password_file = _secret(options, "--sasl-password-file")
    passphrase, passphrase_file = _secret(options, "--tls-key-passphrase-file")
    return Security(
        protocol=options["security_protocol"].upper(),
        ca_file=options["tls_ca_file"],
        cert_file=options["tls_cert_file"],
        key_file=options["tls_key_file"],
        key_passphrase=passphrase,
        key_passphrase_file=passphrase_file,
        mechanism=mechanism,
        username=options["sasl_username"],
        password=password,
        password_file=password_file,
        token_source=_token_source(options, mechanism),
        oauth_extensions=options["oauth_extensions"],
    )


def _secret(options: dict[str, Any], flag: str) -> tuple[str | None, str | None]:
    """Return a secret, and the path to read it from again. The path is None for a variable or a pipe."""
    from pipeline.kafka.credentials import read_secret

    path = options[flag.removeprefix("--").replace("-", "_")]
    if path is None:
        return os.environ.get(_variable(flag)), None
    return read_secret(path, flag=flag), path if os.path.isfile(path) else None


def _token_source(options: dict[str, Any], mechanism: str) -> "TokenSource | None":
    from pipeline.kafka.token_sources import AwsSigner, TokenEndpoint, TokenFile

    token_file, url = options["oauth_token_file"], options["oauth_token_url"]
    client_id, scope = options["oauth_client_id"], options["oauth_scope"]
    secret, secret_file = _secret(options, "--oauth-client-secret-file")
    region = options["aws_region"]
    if region and mechanism != "AWS_MSK_IAM":
        raise DualpaceError("--aws-region needs --sasl-mechanism AWS_MSK_IAM")
    if url and token_file:
        raise DualpaceError("give --oauth-token-url or --oauth-token-file, not both")
    if url:
        if not (client_id and secret):
            raise DualpaceError(
                "--oauth-token-url needs --oauth-client-id and a secret: "
                "set DUALPACE_OAUTH_CLIENT_SECRET or give --oauth-client-secret-file"
            )
        return TokenEndpoint(
            url=url,
            client_id=client_id,
            client_secret=secret,
            client_secret_file=secret_file,
            scope=scope,
            ca_file=options["tls_ca_file"],
        )
    if client_id or secret_file or scope:
        raise DualpaceError("an OAuth client's id, secret and scope need --oauth-token-url")
    if token_file:
        return TokenFile(token_file)
    region = region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    return AwsSigner(region) if region and mechanism == "AWS_MSK_IAM" else None
