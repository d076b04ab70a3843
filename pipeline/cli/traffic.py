"""`dualpace traffic`."""

import math
import signal
from typing import TYPE_CHECKING, Any

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.shape_options import shape_options
from pipeline.cli.tables import moment

if TYPE_CHECKING:
    from pipeline.local.traffic import Round

_DEFAULTS = {"campaigns": 20, "flight_ms": 6 * 3_600_000, "load": 0.3, "daily_swing": 0}


@click.command()
@click.option(
    "--rate", type=click.IntRange(1, 1_000_000), default=500, metavar="N", help="Impressions a second."
)
@click.option("--seconds", type=float, metavar="N", help="Stop after so long. Without it, go on for ever.")
@click.option("--arrow", is_flag=True, help="Send Arrow records, for dense traffic.")
@shape_options
@kafka_options
def traffic(
    *, cluster: Cluster, rate: int, seconds: float | None, arrow: bool, changes: dict[str, Any]
) -> None:
    """Store invented campaigns whose flights start now, and publish live traffic for them.

    By default they are 20, fly for 6h at load 0.3, and make 10 bids an impression. When their flights
    end, new ones follow. A restart with the same options carries on with those in flight. Their ids start
    with gen-, and your own campaigns get no bids and no changes. Campaigns cannot be deleted, so keep
    this off a prefix that serves real traffic.

    \b
    Example:
      dualpace traffic --rate 1000 --seconds 60
    """
    from pipeline.local.traffic import LiveTraffic
    from pipeline.offline.shape import Shape

    if seconds is not None and not 0 < seconds < math.inf:
        raise click.BadParameter(f"{seconds} is not a positive number", param_hint="--seconds")
    fields = _DEFAULTS | changes
    shape = Shape().changed(**fields, impressions=max(1, rate * int(fields["flight_ms"]) // 1000))
    live = LiveTraffic(cluster, shape, arrow)

    def announce(round_: "Round") -> None:
        click.echo(
            f"{'Stored' if round_.is_new else 'Carrying on with'} {shape.campaigns:,} campaigns, "
            f"{round_.label}*, that end at {moment(round_.end_ms)}. Sending {rate:,} impressions a second."
        )

    def warn() -> None:
        click.echo("Fell behind the clock, and skipped ahead. Try a lower --rate, or --arrow.", err=True)

    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    live.run(seconds or math.inf, is_stopped=lambda: bool(signals), on_round=announce, on_behind=warn)
    click.echo(f"Published {live.sent:,} impressions to {live.topics.impressions}.")
