"""`dualpace compare`."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.cli.campaign_options import campaign_file_options
from pipeline.cli.comparison_text import HEADER, caveats, result_rows, setting
from pipeline.cli.input_files import FILE, STANDARD_STREAM, Rejects, check_paths, read_accepted
from pipeline.cli.rule_options import gamma_option, kappa_option
from pipeline.cli.tables import table
from pipeline.engine.bounds import MAX_SHARDS, WEEK_MS
from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline.formats.campaigns import ReadOptions
    from pipeline.offline.comparison import Comparison, Progress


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
    campaigns: Path,
    impressions: Path,
    history: Path | None,
    reverse: bool,
    ignore_caps: bool,
    spend_delay_ms: int,
    gamma: float | None,
    kappa: float | None,
    shards: int,
    report: Path | None,
    as_json: bool,
    read_options: "ReadOptions",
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
    conditions = Conditions(reverse, ignore_caps, spend_delay_ms, shards, gamma, kappa)
    with _progress() as show:
        comparison = compare_rules(listed, stream, past, conditions, show)

    text = _as_json(comparison, rejects.count) if as_json else _as_text(comparison)
    click.echo(text, err=report == STANDARD_STREAM)
    for note in caveats(comparison):
        click.echo(note, err=True)
    if report:
        _write_report(comparison, file.name, report)


@contextmanager
def _progress() -> "Iterator[Progress]":
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description:<11}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("", total=1)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)


def _write_report(comparison: "Comparison", stream_name: str, path: Path) -> None:
    from pipeline.cli.report import page

    content = page(comparison, os.path.basename(stream_name)).encode()
    try:
        with click.open_file(path, "wb") as out:
            out.write(content)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DualpaceError(f"Cannot write {path}: {error.strerror}") from None


def _as_text(comparison: "Comparison") -> str:
    return f"{table(HEADER, result_rows(comparison))}\n\n{setting(comparison)}"


def _as_json(comparison: "Comparison", rejected: int) -> str:
    rules = {
        trial.rule: {
            "value_micros": trial.totals.value_micros,
            "spend_micros": trial.totals.spend_micros,
            "gain_over_greedy": trial.gain_over_greedy,
            "share_of_bound": trial.share_of_bound,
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
