"""`dualpace demo`."""

import signal
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from pipeline.local.demo_score import Score


@click.command()
@click.option(
    "--seconds", type=float, default=40, metavar="N", help="How long the day of traffic takes: 1 to 86400."
)
def demo(seconds: float) -> None:
    """Watch a day of traffic being paced, on real Kafka, in about a minute.

    It starts local Kafka and a worker on free loopback ports, sends invented traffic, and ends with
    revenue against greedy, overspend and latency. Then it stops all that it started.

    \b
    Example:
      dualpace demo --seconds 120
    """
    if not 1 <= seconds <= 86_400:
        raise click.BadParameter(f"{seconds:g} is not from 1 to 86400", param_hint="--seconds")
    signals: list[int] = []

    def interrupt(number: int, _: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)

    from pipeline.cli.demo_screen import Screen
    from pipeline.local.demo import Demo
    from pipeline.local.demo_services import services

    def show(score: "Score") -> None:
        if signals:  # numba swallows an interrupt that comes while it loads a kernel.
            raise KeyboardInterrupt
        screen.show(score)

    with Screen() as screen, services(screen.wait_for) as running:
        day = Demo(running, seconds)
        screen.begin(running.wait_for_worker(), day.shape.impressions, day.shape.campaigns, seconds)
        summary = day.run(show)
        screen.conclude(summary)
    if summary.findings:
        raise SystemExit(1)
