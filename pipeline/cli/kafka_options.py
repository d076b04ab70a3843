"""The options of every command that uses Kafka."""

import functools
import os
from collections.abc import Callable
from typing import Any

import click

from pipeline.errors import DualpaceError

PASSWORD_VARIABLE = "DUALPACE_SASL_PASSWORD"

OPTIONS = (
    click.option(
        "--broker",
        default="127.0.0.1:9092",
        metavar="HOST:PORT",
        help="Kafka's address, or several with commas between.",
    ),
    click.option("--prefix", default="dualpace", metavar="NAME", help="What the topics' names start with."),
    click.option(
        "--shards", type=int, metavar="N", help="Shards, fixed when the topics are created: 4 unless given."
    ),
    click.option(
        "--partitions",
        type=int,
        metavar="N",
        help="Partitions of new impressions and outcomes topics: one for each shard unless given.",
    ),
    click.option(
        "--replication",
        type=int,
        metavar="N",
        help="Replicas of new topics: 3 unless given, or as many as there are brokers if fewer.",
    ),
    click.option(
        "--security-protocol",
        default="PLAINTEXT",
        metavar="NAME",
        help="PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL.",
    ),
    click.option("--tls-ca-file", metavar="FILE", help="Authorities to trust instead of the system's (PEM)."),
    click.option("--tls-cert-file", metavar="FILE", help="This client's certificate (PEM)."),
    click.option("--tls-key-file", metavar="FILE", help="Its key, if not in the same file (PEM)."),
    click.option(
        "--sasl-mechanism", default="PLAIN", metavar="NAME", help="PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512."
    ),
    click.option("--sasl-username", metavar="NAME", help="The user to sign in as."),
    click.option(
        "--sasl-password-file",
        metavar="FILE",
        help=f"A file that holds the password. Without one, it is read from {PASSWORD_VARIABLE}.",
    ),
)


def kafka_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and pass the command one `cluster` argument in their place."""

    @functools.wraps(command)
    def with_cluster(*arguments: Any, **options: Any) -> Any:
        from pipeline.streaming.cluster import Cluster
        from pipeline.streaming.security import Security

        security = Security(
            protocol=options.pop("security_protocol").upper(),
            ca_file=options.pop("tls_ca_file"),
            cert_file=options.pop("tls_cert_file"),
            key_file=options.pop("tls_key_file"),
            mechanism=options.pop("sasl_mechanism").upper(),
            username=options.pop("sasl_username"),
            password=_password(options.pop("sasl_password_file")),
        )
        requests = {name: options.pop(name) for name in ("prefix", "shards", "partitions", "replication")}
        cluster = Cluster(options.pop("broker"), security=security, **requests)
        return command(*arguments, cluster=cluster, **options)

    for option in reversed(OPTIONS):
        option(with_cluster)
    return with_cluster


def _password(path: str | None) -> str | None:
    if path is None:
        return os.environ.get(PASSWORD_VARIABLE)
    try:
        with open(path, encoding="utf-8-sig") as file:
            return file.read().rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        # The path is left out, since a slip would put the password itself there.
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise DualpaceError(f"cannot read the file given as --sasl-password-file: {cause}") from None
