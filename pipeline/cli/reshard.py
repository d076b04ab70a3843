"""`dualpace reshard`."""

from functools import partial

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.tables import counted


@click.command()
@kafka_options
def reshard(cluster: Cluster) -> None:
    """Change the number of shards to --shards, keeping spend, caps and holds.

    Stop all workers first, and start them afterwards. Producers can go on. If it is interrupted, run it
    again, with the same number or another: nothing is lost, but no worker serves until it has finished.

    \b
    Example:
      dualpace reshard --shards 8
    """
    if cluster.shards is None:
        raise click.UsageError("Give the new number of shards, such as --shards 8.")
    from pipeline.streaming.reshard import reshard_prefix

    before = reshard_prefix(cluster, cluster.shards, partial(click.echo, err=True))
    shards = counted(cluster.shards, "shard")
    if before is None:
        click.echo(f"{cluster.prefix} has {shards} already.")
    else:
        click.echo(f"Resharded {cluster.prefix} from {before} to {shards}. Start the workers.")
