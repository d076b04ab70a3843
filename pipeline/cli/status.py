"""`dualpace status`."""

import json
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import partial
from typing import TYPE_CHECKING

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.tables import Cell, Money, counted, duration, moment, money, percent, table

if TYPE_CHECKING:
    import numpy as np

    from pipeline.planning.status import CampaignStatus
    from pipeline.prefix.campaign_table import CampaignTable
    from pipeline.prefix.overview import Overview


@click.command()
@click.argument("patterns", nargs=-1, metavar="[PATTERN]...")
@click.option("--all", "with_old", is_flag=True, help="Also the campaigns that ended over a day ago.")
@click.option(
    "--json", "as_json", is_flag=True, help="One JSON object, with money in micros. It implies --all."
)
@kafka_options
def status(*, cluster: Cluster, patterns: tuple[str, ...], with_old: bool, as_json: bool) -> None:
    """Show each campaign's budget, spend and pacing.

    A campaign is left out once it has been over for a day of the stream's time, unless its very id is given.
    A PATTERN is an id, or has * ? and [] as in a shell. Those that match are shown with their families.

    Children are listed under their parent, whose figures include theirs.
    It reads the last checkpoints from Kafka, under a second behind the answers, and needs no worker.
    Recent rejects, bids for unknown campaigns and misnamed fields follow, if there are any.

    \b
    Example:
      dualpace status 'acme-*' --all
    """
    from msgspec import to_builtins

    from pipeline.cli.mistakes_text import misnamed_field_lines, reject_lines, unknown_campaign_lines
    from pipeline.prefix.mistakes import recent_misnamed_fields, recent_rejects, recent_unknown_campaigns
    from pipeline.prefix.overview import read_overview
    from pipeline.prefix.topics import ensure_topics

    topics = ensure_topics(cluster)
    with_old |= as_json
    choose = None if with_old and not patterns else partial(_choose, patterns, with_old)
    overview = read_overview(cluster, topics, choose)
    rejects, unknown = recent_rejects(cluster, topics), recent_unknown_campaigns(cluster, topics, overview)
    misnamed = recent_misnamed_fields(cluster, topics)
    if as_json:
        mistakes = to_builtins(
            {"rejects": rejects, "unknown_campaigns": unknown, "misnamed_fields": misnamed}
        )
        click.echo(json.dumps(overview.as_json() | mistakes))
    else:
        parts = reject_lines(rejects), unknown_campaign_lines(unknown), misnamed_field_lines(misnamed)
        click.echo("\n\n".join("\n".join(lines) for lines in ([_as_text(overview)], *parts) if lines))


def _choose(patterns: tuple[str, ...], with_old: bool, table: "CampaignTable", clock_ms: int) -> "np.ndarray":
    import numpy as np

    from pipeline.engine.bounds import DAY_MS

    rows = np.flatnonzero(with_old | (table.until_ms > clock_ms - DAY_MS))
    if not patterns:
        return rows
    is_matched = [any(fnmatchcase(each.id, pattern) for pattern in patterns) for each in table.at(rows)]
    families = np.intersect1d(table.with_children(rows[np.array(is_matched, bool)]), rows)
    return np.union1d(families, table.with_children(table.rows_of(patterns)))


def _pacing_row(each: "CampaignStatus", depth: int) -> list[Cell]:
    amounts = map(Money, (each.campaign.budget_micros, each.spend_micros, each.planned_micros))
    state, pace = each.state.replace("_", " "), percent(each.pacing_ratio, ".0%")
    return ["  " * depth + each.campaign.id, state, *amounts, pace, f"{each.price:.3f}", f"{each.wins:,}"]


def _cap_row(each: "CampaignStatus") -> list[Cell]:
    today = each.campaign.daily_cap_micros, each.today_micros
    return [each.campaign.id, *map(Money, (*today, each.campaign.monthly_cap_micros, each.month_micros))]


def _ahead_row(each: "CampaignStatus") -> list[Cell]:
    return [
        each.campaign.id,
        *map(Money, (each.next_day_micros, each.forecast_micros, each.shortfall_micros)),
    ]


def _goal_row(each: "CampaignStatus") -> list[Cell]:
    counts = each.campaign.goal, each.delivered, each.planned_impressions, each.forecast_impressions
    return [each.campaign.id, str(each.campaign.priority), *("-" if n is None else f"{n:,}" for n in counts)]


def _tables(statuses: "list[CampaignStatus]") -> Iterator[str]:
    from pipeline.planning.families import nested

    in_order = nested(statuses)
    header = ["campaign", "state", "budget", "spend", "planned", "pace", "price", "wins"]
    yield table(header, (_pacing_row(*each) for each in in_order), text_columns=2)
    if caps := [
        _cap_row(each)
        for each, _ in in_order
        if (each.campaign.daily_cap_micros, each.campaign.monthly_cap_micros) != (None, None)
    ]:
        yield table(["campaign", "daily cap", "today", "monthly cap", "this month"], caps)
    if ahead := [_ahead_row(each) for each, _ in in_order if each.plan_ahead]:
        yield table(["campaign", "next 24 hours", "forecast", "shortfall"], ahead)
    if goals := [_goal_row(each) for each, _ in in_order if each.campaign.goal is not None]:
        yield table(["campaign", "priority", "goal", "delivered", "planned", "forecast"], goals)


def _as_text(overview: "Overview") -> str:
    from pipeline.cli.explanation import goal_warning

    statuses = overview.statuses()
    if not overview.campaigns:
        return "No campaigns are stored. Add some with: dualpace campaigns apply FILE"
    summary = f"{counted(overview.answered, 'impression')} answered"
    if overview.clock_ms:
        summary += f", up to {moment(overview.clock_ms)}"
    lines = ["\n\n".join([*(_tables(statuses) if statuses else ()), f"{summary}."])]
    if hidden := len(overview.campaigns) - len(statuses):
        lines.append(f"Not shown: {counted(hidden, 'campaign')}. To see every one: dualpace status --all")
    for label, micros in (
        ("Spent in all", overview.total_micros("spend")),
        ("Held for outcomes", overview.total_micros("held")),
        ("Late and not billed", overview.total_micros("late")),
        ("In outcomes that matched no hold", overview.unmatched_micros),
    ):
        lines += [f"{label}: {money(micros)}."] if micros else []
    lines += [goal_warning(each) for each in statuses if each.is_goal_at_risk]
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
    if refused := overview.impressions["cap_memory"]:
        yield f"Refused by a shard at its limit on capped wins: {counted(refused, 'impression')}."
    if expired := overview.impressions["expired"]:
        yield f"Not admitted before their answer_by, and so not charged: {counted(expired, 'impression')}."
    if overview.format < FORMAT_VERSION:
        yield f"This prefix is in format {overview.format}. Once all workers are new, run: dualpace upgrade"
