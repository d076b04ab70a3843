"""`dualpace status`."""

import json
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

from pipeline.cli.kafka_options import kafka_options
from pipeline.cli.tables import counted, duration, moment, money, table

if TYPE_CHECKING:
    from pipeline.planning.standings import Standing
    from pipeline.streaming.cluster import Cluster
    from pipeline.streaming.overview import Overview


@click.command()
@click.option("--json", "as_json", is_flag=True, help="One JSON object, with money in micros.")
@kafka_options
def status(cluster: "Cluster", as_json: bool) -> None:
    """Show each campaign's budget, spend and pacing.

    It reads the last checkpoints from Kafka, under a second behind the answers, and needs no worker.

    \b
    Example:
      dualpace status --json
    """
    from pipeline.streaming.overview import read_overview
    from pipeline.streaming.topics import ensure_topics

    overview = read_overview(cluster, ensure_topics(cluster))
    click.echo(json.dumps(overview.as_json()) if as_json else _as_text(overview))


def pacing_table(standings: Iterable["Standing"]) -> str:
    def row(standing: "Standing") -> list[Any]:
        ratio = standing.pacing_ratio
        amounts = (standing.campaign.budget_micros, standing.spend_micros, standing.planned_micros)
        return [
            *(standing.campaign.id, standing.state.replace("_", " "), *map(money, amounts)),
            *("-" if ratio is None else f"{ratio:.0%}", f"{standing.price:.3f}", f"{standing.wins:,}"),
        ]

    header = ["campaign", "state", "budget", "spend", "planned", "pace", "price", "wins"]
    return table(header, map(row, standings), text_columns=2)


def _as_text(overview: "Overview") -> str:
    standings = overview.standings()
    if not standings:
        return "No campaigns are stored. Add some with: dualpace campaigns apply FILE"
    answered = sum(overview.impressions.values())
    summary = f"{counted(answered, 'impression')} answered"
    if overview.clock_ms:
        summary += f", up to {moment(overview.clock_ms)}"
    lines = [pacing_table(standings), "", f"{summary}."]
    for label, micros in (
        ("Held for outcomes", sum(standing.held_micros for standing in standings)),
        ("Late and not billed", sum(standing.late_micros for standing in standings)),
        ("In outcomes that matched no hold", overview.unmatched_micros),
    ):
        lines += [f"{label}: {money(micros)}."] if micros else []
    return "\n".join([*lines, *_warnings(overview)])


def _warnings(overview: "Overview") -> Iterator[str]:
    from pipeline.engine.clock import LATE_MS
    from pipeline.engine.entries import FORMAT_VERSION

    if abs(skew_ms := overview.skew_ms or 0) > LATE_MS:
        side = "ahead of" if skew_ms > 0 else "behind"
        yield f"The stream's time is {duration(abs(skew_ms))} {side} the wall clock."
    if any((off_time := overview.off_time).values()):
        yield (
            f"Times far from the stream's: {off_time['ahead']:,} ahead and {off_time['behind']:,} behind. "
            "If these grow, check the producers' clocks."
        )
    if too_late := overview.impressions["too_late"]:
        yield f"Too late to win a campaign: {counted(too_late, 'impression')}."
    if overview.format < FORMAT_VERSION:
        yield f"This prefix is in format {overview.format}. Once all workers are new, run: dualpace upgrade"
