"""`dualpace status`."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.tables import counted, duration, moment, money, percent, table

if TYPE_CHECKING:
    from pipeline.planning.status import CampaignStatus
    from pipeline.prefix.overview import Overview


@click.command()
@click.option("--json", "as_json", is_flag=True, help="One JSON object, with money in micros.")
@kafka_options
def status(cluster: Cluster, as_json: bool) -> None:
    """Show each campaign's budget, spend and pacing.

    It reads the last checkpoints from Kafka, under a second behind the answers, and needs no worker.
    Recent rejects and bids for unknown campaigns follow, if there are any.

    \b
    Example:
      dualpace status --json
    """
    from msgspec import to_builtins

    from pipeline.cli.mistakes_text import reject_lines, unknown_campaign_lines
    from pipeline.prefix.mistakes import recent_rejects, recent_unknown_campaigns
    from pipeline.prefix.overview import read_overview
    from pipeline.prefix.topics import ensure_topics

    topics = ensure_topics(cluster)
    overview = read_overview(cluster, topics)
    rejects, unknown = recent_rejects(cluster, topics), recent_unknown_campaigns(cluster, topics, overview)
    if as_json:
        mistakes = {"rejects": to_builtins(rejects), "unknown_campaigns": to_builtins(unknown)}
        click.echo(json.dumps(overview.as_json() | mistakes))
    else:
        parts = [_as_text(overview)], reject_lines(rejects), unknown_campaign_lines(unknown)
        click.echo("\n\n".join("\n".join(lines) for lines in parts if lines))


def _pacing_row(each: "CampaignStatus") -> list[str]:
    amounts = map(money, (each.campaign.budget_micros, each.spend_micros, each.planned_micros))
    state, pace = each.state.replace("_", " "), percent(each.pacing_ratio, ".0%")
    return [each.campaign.id, state, *amounts, pace, f"{each.price:.3f}", f"{each.wins:,}"]


def _as_text(overview: "Overview") -> str:
    statuses = overview.statuses()
    if not statuses:
        return "No campaigns are stored. Add some with: dualpace campaigns apply FILE"
    summary = f"{counted(overview.answered, 'impression')} answered"
    if overview.clock_ms:
        summary += f", up to {moment(overview.clock_ms)}"
    header = ["campaign", "state", "budget", "spend", "planned", "pace", "price", "wins"]
    lines = [table(header, map(_pacing_row, statuses), text_columns=2), "", f"{summary}."]
    for label, micros in (
        ("Held for outcomes", sum(each.held_micros for each in statuses)),
        ("Late and not billed", sum(each.late_micros for each in statuses)),
        ("In outcomes that matched no hold", overview.unmatched_micros),
    ):
        lines += [f"{label}: {money(micros)}."] if micros else []
    return "\n".join([*lines, *_warnings(overview)])


def _warnings(overview: "Overview") -> Iterator[str]:
    from pipeline.cli.explanation import NO_CLOCK_YET
    from pipeline.engine.clock import LATE_MS
    from pipeline.engine.entries import FORMAT_VERSION

    if overview.answered and not overview.clock_ms:
        yield f"{NO_CLOCK_YET} Until then, a campaign that has won nothing is `waiting`."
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
