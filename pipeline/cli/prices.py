"""`dualpace prices`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipeline.cli.campaign_options import campaign_file_options
from pipeline.cli.input_files import FILE, Rejects, check_paths, read_accepted
from pipeline.cli.tables import money, table

if TYPE_CHECKING:
    from pipeline.formats.campaigns import ReadOptions


def _refuse_nan(context: click.Context, option: click.Parameter, number: float | None) -> float | None:
    if number is not None and math.isnan(number):
        raise click.BadParameter("nan is not a number")
    return number


@click.command()
@click.argument("campaigns", type=FILE)
@click.argument("impressions", type=FILE)
@click.option(
    "--gap",
    type=click.FloatRange(1e-8, 1),
    default=1e-4,
    callback=_refuse_nan,
    help="Stop once the value is within this share of the bound.",
)
@click.option(
    "--time-limit",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    callback=_refuse_nan,
    help="Stop solving after so long, with the best prices so far.",
)
@click.option("--json", "as_json", is_flag=True, help="One JSON object, with money in micros.")
@campaign_file_options
def prices(
    *,
    campaigns: Path,
    impressions: Path,
    gap: float,
    time_limit: float | None,
    as_json: bool,
    read_options: "ReadOptions",
) -> None:
    """Solve the LP of a whole file against the whole limits.

    It gives each campaign's price, the value of a fractional allocation, and a bound that no allocation can
    pass. Flights, dayparts, pauses, parents, goals and monthly caps count; frequency caps, daily caps and
    exclusion keys do not. Value is what a win earns above its floor. Rejected lines are reported on standard
    error. A file named - is standard input.

    \b
    Example:
      dualpace prices campaigns.csv yesterday.parquet --time-limit 60 --json
    """
    from pipeline.formats.campaigns import read_campaigns
    from pipeline.formats.files import ImpressionFile
    from pipeline.offline.hindsight import hindsight_of

    check_paths(campaigns, impressions)
    listed = read_campaigns(campaigns, read_options)
    with ImpressionFile(impressions) as file:
        rejects = Rejects(file)
        hindsight = hindsight_of(listed, read_accepted(file, listed, rejects))
    solution = hindsight.solve(time_limit_s=time_limit, gap=gap)
    if solution.gap > gap:
        click.echo(f"The solve stopped at a gap of {solution.gap:.2g}, short of {gap:g}.", err=True)

    impression_count, bid_count = len(hindsight.problem.first) - 1, len(hindsight.problem.campaign)
    goals = {
        each.id: {"goal": each.goal, "impressions": round(wins), "bonus_micros": bonus}
        for each, wins, bonus in zip(
            listed, solution.wins.tolist(), solution.bonus_micros.tolist(), strict=True
        )
        if each.goal is not None
    }
    if as_json:
        report = {
            "prices": {each.id: price for each, price in zip(listed, solution.prices.tolist(), strict=True)},
            "goals": goals,
            "value_micros": round(solution.value),
            "bound_micros": round(solution.bound),
            "gap": solution.gap,
            "solve_seconds": solution.seconds,
            "impressions": impression_count,
            "bids": bid_count,
            "rejected": rejects.count,
        }
        click.echo(json.dumps(report))
    else:
        rows = (
            (
                campaign.id,
                "none" if campaign.budget_micros is None else money(campaign.budget_micros),
                money(round(spend)),
                f"{price:.4f}",
            )
            for campaign, spend, price in zip(listed, solution.spend, solution.prices, strict=True)
        )
        click.echo(f"{table(('campaign', 'budget', 'spend', 'price'), rows)}\n")
        if goals:
            cells = ((name, *(f"{round(each):,}" for each in goal.values())) for name, goal in goals.items())
            click.echo(f"{table(('campaign', 'goal', 'impressions', 'bonus in micros'), cells)}\n")
        click.echo(
            f"{impression_count:,} impressions, {bid_count:,} bids that could win, "
            f"{rejects.count:,} rejected.\n"
            f"Value {money(round(solution.value))} against a bound of {money(round(solution.bound))}: "
            f"a gap of {solution.gap:.2g}, in {solution.seconds:.1f} s."
        )
