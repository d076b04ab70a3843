"""`dualpace compare`."""

import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipeline.cli.campaign_options import campaign_file_options
from pipeline.cli.comparison_text import HEADER, caveats, result_rows, setting
from pipeline.cli.input_files import FILE, STANDARD_STREAM, Rejects, check_paths, read_accepted, writing_to
from pipeline.cli.progress import stage_progress
from pipeline.cli.rule_options import gamma_option, kappa_option
from pipeline.cli.tables import table
from pipeline.engine.bounds import MAX_SHARDS, WEEK_MS
from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline.formats.campaigns import ReadOptions
    from pipeline.offline.comparison import Comparison


def _as_ms(context: click.Context, option: click.Parameter, seconds: float) -> int:
    if not 0 <= seconds * 1000 <= WEEK_MS:
        raise click.BadParameter(f"{seconds:g} is not from 0 to {WEEK_MS // 1000:,} seconds")
    return round(seconds * 1000)


@click.command()
@click.argument("campaigns", type=FILE)
@click.argument("impressions", type=FILE)
@click.option("--history", type=FILE, help="Impressions of the period before, to learn from.")
@click.option("--reverse", is_flag=True, help="Take the impressions last first, at the same times.")
@click.option("--ignore-caps", is_flag=True, help="Drop frequency caps and daily caps.")
@click.option(
    "--spend-delay",
    "spend_delay_ms",
    type=float,
    default=0,
    metavar="SECONDS",
    callback=_as_ms,
    help="Let prices and the planner learn of spend so much later. Budgets stay hard.",
)
@gamma_option
@kappa_option
@click.option("--shards", type=click.IntRange(1, MAX_SHARDS), default=1, help="How many shards to run.")
@click.option("--report", type=FILE, help="Write one self-contained HTML page with figures here.")
@click.option("--json", "as_json", is_flag=True, help="One JSON object, with money in micros.")
@campaign_file_options
def compare(
    *,
    campaigns: Path,
    impressions: Path,
    history: Path | None,
    report: Path | None,
    as_json: bool,
    read_options: "ReadOptions",
    **conditions: Any,
) -> None:
    """Run every rule on one stream, beside the hindsight optimum.

    It shows each rule's value, how many campaigns ran out of budget, and how far spend was from an even
    pace. Rejected lines are reported on standard error. A file named - is standard input, or for --report,
    standard output.

    \b
    Example:
      dualpace compare campaigns.csv today.jsonl --history yesterday.jsonl --report rules.html
    """
    from pipeline.formats.campaigns import read_campaigns
    from pipeline.formats.files import ImpressionFile
    from pipeline.offline.comparison import Conditions, compare_rules

    check_paths(campaigns, impressions, history, out=report)
    if report and not report.exists() and not os.access(report.parent, os.W_OK):
        raise DualpaceError(f"Cannot write {report}: {report.parent} is not a folder that can be written to")
    listed = read_campaigns(campaigns, read_options)
    with ExitStack() as stack:
        file = stack.enter_context(ImpressionFile(impressions))
        past_file = stack.enter_context(ImpressionFile(history)) if history else None
        past = list(read_accepted(past_file, [], Rejects(past_file))) if past_file else []
        rejects = Rejects(file)
        stream = list(read_accepted(file, listed, rejects))
    with stage_progress() as show:
        comparison = compare_rules(listed, stream, past, Conditions(**conditions), on_progress=show)

    if as_json:
        text = _as_json(comparison, rejects.count)
    else:
        text = f"{table(HEADER, result_rows(comparison))}\n\n{setting(comparison)}"
    click.echo(text, err=report == STANDARD_STREAM)
    for note in caveats(comparison):
        click.echo(note, err=True)
    if report:
        from pipeline.cli.report import page

        content = page(comparison, os.path.basename(file.name)).encode()
        with writing_to(report), click.open_file(report, "wb") as out:
            out.write(content)


def _as_json(comparison: "Comparison", rejected: int) -> str:
    rules = {
        trial.rule: {
            "value_micros": trial.totals.value_micros,
            "floor_micros": trial.totals.value_micros - trial.net_micros,
            "spend_micros": trial.totals.spend_micros,
            "gain_over_greedy": trial.gain_over_greedy,
            "share_of_bound": trial.share_of_bound,
            "share_of_goals": trial.share_of_goals,
            "out_of_budget_at_mid_flight": trial.score.out_at_mid_flight,
            "out_of_budget_at_end": int(trial.score.out_of_budget[-1]),
            "pacing_error": trial.score.pacing_error,
        }
        for trial in comparison.trials
    }
    return json.dumps(
        {
            "impressions": len(comparison.times_ms),
            "rejected": rejected,
            "bound_micros": round(comparison.optimum.bound),
            "gap": comparison.optimum.gap,
            **comparison.conditions._asdict(),
            "rules": rules,
        }
    )
