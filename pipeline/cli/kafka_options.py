"""The options of every command that uses Kafka."""

import functools
from collections.abc import Callable
from typing import Any

import click

from pipeline.cli.security_options import SECURITY_OPTIONS, take_security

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
    *SECURITY_OPTIONS,
)


def kafka_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and pass the command one `cluster` argument in their place."""

    @functools.wraps(command)
    def with_cluster(*arguments: Any, **options: Any) -> Any:
        from pipeline.kafka.cluster import Cluster

        security = take_security(options)
        requests = {name: options.pop(name) for name in ("prefix", "shards", "partitions", "replication")}
        cluster = Cluster(options.pop("broker"), security=security, **requests)
        return command(*arguments, cluster=cluster, **options)

    for option in reversed(OPTIONS):
        option(with_cluster)
    return with_cluster
