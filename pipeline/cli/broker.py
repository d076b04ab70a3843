"""`dualpace broker`: local Kafka in the foreground."""

import signal
import time
from contextlib import suppress

import click

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=9092,
    metavar="P",
    help="On 127.0.0.1. 0 picks a free one.",
)
@click.option(
    "--data-dir", default="kafka-data", metavar="D", help="The folder for Kafka's data and its log."
)
def broker(port: int, data_dir: str) -> None:
    """Run Apache Kafka on this machine, until Ctrl-C.

    It needs neither Docker nor a system Java, and listens on loopback only. Its data survives a restart.

    \b
    Example:
      dualpace broker --port 9092 --data-dir kafka-data
    """
    from pipeline.local.broker import LocalBroker
    from pipeline.local.java import KAFKA_VERSION, require_local_extra

    require_local_extra()
    with suppress(KeyboardInterrupt):
        for number in STOP_SIGNALS:
            signal.signal(number, _stop)
        # Scripts wait for the word "ready", so this line shows no path, which might contain it.
        click.echo(f"Starting Apache Kafka {KAFKA_VERSION}. The first run on a machine downloads it (45 MB).")
        with LocalBroker(data_dir, port) as kafka:
            click.echo(f"Kafka is ready at {kafka.address}, with its data in {kafka.data_dir}")
            while True:
                time.sleep(0.2)
                kafka.check()


def _stop(*_: object) -> None:
    # Ignore further signals, so that they cannot cut the shutdown short. It has a time limit of its own.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt
