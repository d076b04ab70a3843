"""`dualpace publish`."""

import math
from typing import TYPE_CHECKING

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.progress import with_progress
from pipeline.cli.tables import counted, printable

if TYPE_CHECKING:
    from pipeline.formats.rejects import Reject


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@click.option(
    "--speed", type=float, metavar="X", help="X times the file's own pace. Without it, as fast as possible."
)
@click.option(
    "--arrow", is_flag=True, help="Send Arrow records, for dense traffic. A Parquet file always goes so."
)
@click.option("--as-outcomes", is_flag=True, help="FILE holds outcomes, not impressions.")
@kafka_options
def publish(*, cluster: Cluster, file: str, speed: float | None, arrow: bool, as_outcomes: bool) -> None:
    """Publish the impressions in FILE: JSON lines, gzipped or not, or Parquet. `-` is standard input.

    \b
    Example:
      dualpace publish impressions.jsonl --speed 100
    """
    from pipeline.formats.files import ImpressionFile, OutcomeFile
    from pipeline.offline.disorder import Disorder
    from pipeline.prefix.feeding import Feed, Schedule
    from pipeline.prefix.previewing import PreviewingPublisher
    from pipeline.prefix.topics import ensure_topics

    if speed is not None and not 0 < speed < math.inf:
        raise click.BadParameter(f"{speed} is not a positive number", param_hint="--speed")
    if arrow and as_outcomes:
        raise click.UsageError("outcomes are sent as JSON only, so --arrow does not go with --as-outcomes")

    def report(reject: "Reject") -> None:
        click.echo(
            printable(f"{source.name}:{reject.offset}: not sent, {reject.reason}: {reject.detail}"), err=True
        )

    with OutcomeFile(file) if as_outcomes else ImpressionFile(file) as source:
        topics = ensure_topics(cluster)
        topic = topics.outcomes if as_outcomes else topics.impressions
        with PreviewingPublisher(cluster, are_outcomes=as_outcomes) as publisher:
            schedule, disorder = Schedule(speed, publisher.poll), Disorder()
            feed = Feed(topic=topic, publisher=publisher, schedule=schedule, disorder=disorder)
            if isinstance(source, ImpressionFile) and (arrow or source.is_parquet):
                counts = feed.as_arrow(source, on_reject=report)
            else:
                counts = feed.as_lines(source)
            count = sum(with_progress(counts, source))
    if warning := disorder.warning(source.name):
        click.echo(printable(warning), err=True)
    click.echo(f"Published {counted(count, 'outcome' if as_outcomes else 'impression')} to {topic}.")
    if first := publisher.first_reject:
        click.echo(
            f"At least {publisher.rejects:,} of them will be rejected. "
            + printable(f"The first is record {first.offset:,}, {first.reason}: {first.detail}"),
            err=True,
        )
    click.echo(f"Any rejects go to {topics.rejects}, and show in `dualpace status`.")
