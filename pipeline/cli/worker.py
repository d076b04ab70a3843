"""`dualpace worker`."""

from typing import TYPE_CHECKING, Any

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.registry_options import registry_options
from pipeline.cli.rule_options import rule_options

if TYPE_CHECKING:
    from pipeline.planning.planner import PlannerSettings


@click.command()
@click.option(
    "--role",
    type=click.Choice(["all", "intake", "allocate"]),
    default="all",
    help="intake only checks and routes inputs; allocate only decides and plans.",
)
@click.option(
    "--metrics-port",
    type=click.IntRange(0, 65535),
    metavar="N",
    help="For /metrics, /healthz and /readyz: 9464 unless given, or a free port if that one is taken.",
)
@click.option("--metrics-host", default="127.0.0.1", metavar="HOST", help="The address to serve them on.")
@click.option(
    "--metrics-campaigns",
    type=click.IntRange(0),
    default=2000,
    metavar="N",
    help="The most campaigns with series of their own: live ones first, by budget.",
)
@click.option(
    "--stall-seconds",
    "stall_s",
    type=click.FloatRange(2),
    default=60,
    metavar="S",
    help="Exit after so long without progress while Kafka answers. /healthz fails at half of it.",
)
@click.option("--verbose", is_flag=True, help="Log all that Faust and the Kafka clients say.")
@rule_options
@registry_options
@kafka_options
def worker(
    *, cluster: Cluster, settings: "PlannerSettings", role: str, verbose: bool, **options: Any
) -> None:
    """Answer impressions, until SIGTERM or Ctrl-C. Start more workers to scale out.

    Give every worker under one prefix the same --rule.

    \b
    Example:
      dualpace worker --broker 127.0.0.1:9092 --metrics-port 9464
    """
    from pipeline.monitor.logs import set_up_logging
    from pipeline.streaming.worker import WorkerSettings, run_worker

    set_up_logging(verbose)
    admits, allocates = role != "allocate", role != "intake"
    run_worker(cluster, WorkerSettings(planner=settings, admits=admits, allocates=allocates, **options))
