"""`dualpace upgrade`."""

import click

from pipeline.cli.kafka_options import Cluster, kafka_options


@click.command()
@kafka_options
def upgrade(cluster: Cluster) -> None:
    """Move a prefix to the newest format, while traffic flows.

    Replace every worker with this release first: until then it refuses. Afterwards older releases
    cannot use the prefix. It is safe to run again.

    \b
    Example:
      dualpace upgrade
    """
    from pipeline.engine.entries import FORMAT_VERSION
    from pipeline.prefix.upgrade import upgrade_prefix

    before = upgrade_prefix(cluster)
    if before == FORMAT_VERSION:
        click.echo(f"{cluster.prefix} is in format {FORMAT_VERSION} already.")
    else:
        click.echo(f"Upgraded {cluster.prefix} from format {before} to format {FORMAT_VERSION}.")
