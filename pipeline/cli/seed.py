"""`dualpace seed`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.progress import with_progress
from pipeline.cli.tables import counted, printable

if TYPE_CHECKING:
    from pipeline.engine.batch import Batch


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@kafka_options
def seed(cluster: Cluster, file: str) -> None:
    """Give the planner past impressions from FILE, to learn prices and the shape of traffic from.

    They are not answered and cost nothing. Run it before traffic starts, and a worker within the hour.

    \b
    Example:
      dualpace seed history.jsonl
    """
    from pipeline.formats.files import ImpressionFile
    from pipeline.kafka.publishing import Publisher
    from pipeline.prefix.catalogue import Catalogue
    from pipeline.prefix.topics import ensure_topics
    from pipeline.storage.pieces import cut_up
    from pipeline.storage.reports import encode_report
    from pipeline.traffic.seeding import history_reports

    sizes: list[int] = []

    def batches() -> Iterator["Batch"]:
        for batch, rejects in with_progress(source.batches(), source):
            for reject in rejects:
                click.echo(
                    printable(f"{source.name}:{reject.offset}: {reject.reason}: {reject.detail}"), err=True
                )
            sizes.append(batch.size)
            yield batch

    with ImpressionFile(file) as source:
        topics = ensure_topics(cluster)
        format_version = Catalogue(cluster, topics).refresh().format
        with Publisher(cluster) as publisher:
            for report in history_reports(batches()):
                for record in cut_up(encode_report(report), format_version):
                    publisher.send(topics.reports, record, partition=0)
    click.echo(f"Seeded the planner with {counted(sum(sizes), 'impression')}.")
