"""The options of every command that uses Kafka."""

from typing import TYPE_CHECKING, Any, TypeAlias

import click

from pipeline.cli.option_groups import option_group
from pipeline.cli.security_options import security_options

if TYPE_CHECKING:
    import pipeline.kafka.cluster

# The type of the commands' `cluster` argument. Importing the class itself would slow --help.
Cluster: TypeAlias = "pipeline.kafka.cluster.Cluster"


@option_group("cluster")
@click.option(
    "--broker",
    default="127.0.0.1:9092",
    metavar="HOST:PORT",
    help="Kafka's address, or several with commas between.",
)
@click.option("--prefix", default="dualpace", metavar="NAME", help="What the topics' names start with.")
@click.option(
    "--shards",
    type=int,
    metavar="N",
    help="Shards of a new prefix: 4 unless given. Only `reshard` changes the number.",
)
@click.option(
    "--partitions",
    type=int,
    metavar="N",
    help="Partitions of new impressions and outcomes topics: one for each shard unless given.",
)
@click.option(
    "--replication",
    type=int,
    metavar="N",
    help="Replicas of new topics: 3 unless given, or as many as there are brokers if fewer.",
)
@security_options
def kafka_options(broker: str, **options: Any) -> Cluster:
    from pipeline.kafka import cluster

    return cluster.Cluster(servers=broker, **options)
