"""`dualpace replay`."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from pipeline.cli.campaign_options import campaign_file_options
from pipeline.cli.input_files import FILE, STANDARD_STREAM, Rejects, check_paths, writing_to
from pipeline.cli.progress import with_progress
from pipeline.cli.rule_options import rule_options
from pipeline.cli.tables import Cell, Money, money, percent, printable, table
from pipeline.engine.bounds import MAX_SHARDS

if TYPE_CHECKING:
    from pipeline.engine.settling import Settled
    from pipeline.engine.shard import Decided, Shard
    from pipeline.formats.campaigns import ReadOptions
    from pipeline.offline.replay import CampaignTotals, Totals
    from pipeline.planning.planner import PlannerSettings

_LISTED_CAMPAIGNS = 20


@click.command()
@click.argument("campaigns", type=FILE)
@click.argument("impressions", type=FILE)
@click.option("--history", type=FILE, help="Impressions of the period before, to learn from.")
@click.option("--outcomes", type=FILE, help="Outcomes, merged with the impressions by time.")
@rule_options
@click.option("--shards", type=click.IntRange(1, MAX_SHARDS), default=1, help="How many shards to run.")
@click.option("--out", type=FILE, help="Write the allocations here, one a line.")
@click.option("--settlements", type=FILE, help="Write what became of each outcome and hold here, one a line.")
@click.option("--json", "as_json", is_flag=True, help="Print the totals as JSON.")
@campaign_file_options
def replay(
    *,
    campaigns: Path,
    impressions: Path,
    history: Path | None,
    outcomes: Path | None,
    settings: "PlannerSettings",
    shards: int,
    out: Path | None,
    settlements: Path | None,
    as_json: bool,
    read_options: "ReadOptions",
) -> None:
    """Run the engine over files, with no broker and no look ahead.

    Rejected lines are reported on standard error. A file named - is standard input, or for --out
    and --settlements, standard output.

    \b
    Example:
      dualpace replay campaigns.csv today.jsonl --history yesterday.jsonl --out allocations.jsonl
    """
    from pipeline.formats.campaigns import read_campaigns
    from pipeline.formats.files import ImpressionFile, OutcomeFile
    from pipeline.offline.disorder import Disorder
    from pipeline.offline.replay import Replay

    for output in (out, settlements):
        check_paths(campaigns, impressions, history, outcomes, out=output)
    if out and settlements and out.resolve() == settlements.resolve():
        raise click.UsageError("--out and --settlements must be different files.")
    listed = read_campaigns(campaigns, read_options)
    disorder = Disorder()
    with ExitStack() as stack:
        stream = stack.enter_context(ImpressionFile(impressions))
        past = stack.enter_context(ImpressionFile(history)) if history else None
        settled = stack.enter_context(OutcomeFile(outcomes)) if outcomes else None
        rejects, history_rejects, outcome_rejects = Rejects(stream), Rejects(past), Rejects(settled)
        with writing_to(out):
            allocations = stack.enter_context(click.open_file(out, "wb")) if out else None
            on_decided = _answer_to(allocations, rejects)  # type: ignore[arg-type]
            on_settled = stack.enter_context(_settling_to(settlements)) if settlements else None
            run = Replay(listed, settings, shards, on_decided=on_decided, on_settled=on_settled)
            if past:
                with closing(with_progress(past.batches(), past)) as batches:
                    run.seed(history_rejects.sift(batches))
            with closing(with_progress(stream.batches(), stream)) as batches:
                totals = run.run(
                    disorder.watch(rejects.sift(batches)),
                    outcome_rejects.sift(settled.batches() if settled else ()),
                )
            stack.close()  # The last write may fail only now.

    if warning := disorder.warning(stream.name):
        click.echo(printable(warning), err=True)
    totals = totals._replace(rejected=rejects.count + outcome_rejects.count)
    rule = settings.rule.name.lower()
    text = _as_json(totals, rule, shards) if as_json else _summary(totals, rule)
    click.echo(text, err=STANDARD_STREAM in (out, settlements))


def _answer_to(out: BinaryIO | None, rejects: Rejects) -> "Callable[[Shard, Decided], None]":
    from pipeline.formats.answers import AnswerWriter, rejects_of

    writers: dict[int, AnswerWriter] = {}

    def answer(shard: "Shard", decided: "Decided") -> None:
        rejects.report(rejects_of(decided))
        if out is not None:
            if shard.number not in writers:
                writers[shard.number] = AnswerWriter(shard.roster)
            out.write(b"\n".join([*writers[shard.number].write(decided).values, b""]))

    return answer


@contextmanager
def _settling_to(path: Path) -> "Iterator[Callable[[Shard, Settled], None]]":
    from pipeline.formats.settlements import write_settlements

    def settle(shard: "Shard", settled: "Settled") -> None:
        _, values = write_settlements(shard, settled)
        with writing_to(path):
            file.write(b"\n".join([*values, b""]))

    # Only this file's own calls are inside `writing_to`, so that a failure names the right output.
    with writing_to(path):
        file = click.open_file(path, "wb")
    try:
        yield settle
    finally:
        with writing_to(path), file:
            file.flush()


def _as_json(totals: "Totals", rule: str, shards: int) -> str:
    campaigns = [campaign._asdict() for campaign in totals.campaigns]
    return json.dumps({"rule": rule, "shards": shards, **totals._asdict(), "campaigns": campaigns})


def _summary(totals: "Totals", rule: str) -> str:
    def counts(named: dict[str, int]) -> str:
        return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in named.items() if count)

    spend = money(totals.spend_micros)
    if any(campaign.budget_micros is not None for campaign in totals.campaigns):
        spend = f"{money(totals.spend_micros - totals.unbudgeted_micros)} of {money(totals.budget_micros)}"
        spend += (
            f", and {money(totals.unbudgeted_micros)} under no budget" if totals.unbudgeted_micros else ""
        )
    facts = {
        "Rule": rule,
        "Impressions": f"{totals.impressions:,}"
        + (f" ({counts(totals.reasons)})" * bool(totals.impressions)),
        "Rejected": f"{totals.rejected:,}",
        "Value": money(totals.value_micros),
        "Spend": spend,
        "Held": totals.held_micros and money(totals.held_micros),
        "Late": totals.late_micros and money(totals.late_micros),
        "Outcomes": counts(totals.outcomes),
        "Skipped": totals.unknown_bids and f"{totals.unknown_bids:,} bids for unknown campaigns",
    }
    lines = [f"{name:<12} {fact}" for name, fact in facts.items() if fact]
    return "\n".join([*lines, "", *_campaign_lines(totals.campaigns)])


def _campaign_lines(campaigns: "list[CampaignTotals]") -> list[str]:
    from pipeline.planning.families import levels

    def size(campaign: "CampaignTotals") -> tuple[bool, int]:
        budget_micros = campaign.budget_micros
        return campaign.goal is not None, campaign.spend_micros if budget_micros is None else budget_micros

    def row(campaign: "CampaignTotals", depth: int) -> list[Cell]:
        done, due = campaign.spend_micros, campaign.budget_micros
        if campaign.goal is not None:
            done, due = campaign.delivered, campaign.goal
        return [
            "  " * depth + campaign.id,
            Money(campaign.budget_micros),
            Money(campaign.spend_micros),
            *["-" if campaign.goal is None else f"{campaign.goal:,}"] * has_goals,
            percent(done / due if due else None),
            Money(campaign.value_micros),
            f"{campaign.wins:,}",
        ]

    largest = {each.id: each for each in sorted(campaigns, key=size, reverse=True)[:_LISTED_CAMPAIGNS]}
    has_goals = any(each.goal is not None for each in largest.values())
    depths = levels({each.id: each.parent for each in largest.values()})
    header = ("campaign", "budget", "spend", *["goal"] * has_goals, "delivered", "value", "wins")
    lines = [table(header, (row(largest[name], depth) for name, depth in depths.items()))]
    if unlisted := len(campaigns) - len(largest):
        lines.append(f"and {unlisted:,} with smaller budgets; --json lists them all")
    return lines
