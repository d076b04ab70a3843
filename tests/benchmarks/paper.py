"""The tables of docs/paper.md: `python -m tests.benchmarks.paper`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import click

# The paper's gain over greedy as given, reversed and with caps, then out of budget at mid-flight / the end.
PUBLISHED = {
    "greedy": ("", "", "", "366 / 467"),
    "fixed": ("+8.5%", "+8.7%", "+1.08%", "192 / 452"),
    "log": ("+4.6%", "+4.8%", "-1.3%", "5 / 71"),
    "exponential": ("+11.6%", "+11.7%", "+10.6%", "7 / 476"),
}
SHAPE = ("--preset", "paper", "--parquet", "--flight", "1h", "--frequency-cap", "1/1h")
CONDITIONS = {"As given": ("--ignore-caps",), "Reversed": ("--ignore-caps", "--reverse"), "With caps": ()}


def dualpace(*arguments: object) -> str:
    command = [sys.executable, "-m", "pipeline", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def table(condition: str, rules: dict[str, Any]) -> str:
    column = list(CONDITIONS).index(condition)
    lines = [
        "| Rule | Gain over greedy | The paper's | Of the bound | Out of budget | The paper's |",
        "|---|---|---|---|---|---|",
    ]
    for rule, result in rules.items():
        published = PUBLISHED.get(rule, ("",) * 4)
        cells = (
            f"`{rule}`",
            "" if rule == "greedy" else f"{result['gain_over_greedy']:+.1%}",
            published[column],
            f"{result['share_of_bound']:.1%}",
            f"{result['out_of_budget_at_mid_flight']} / {result['out_of_budget_at_end']}",
            published[3] if column == 0 else "",
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([f"### {condition}", "", *lines, ""])


@click.command()
@click.option("--impressions", default=20_000, show_default=True, help="In each of the two hours.")
@click.option(
    "--reports",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder for each condition's page of figures.",
)
def main(impressions: int, reports: Path | None) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        dualpace("generate", folder, *SHAPE, "--impressions", impressions)
        files = (folder / "campaigns.csv", folder / "impressions.parquet")
        history = ("--history", folder / "history.parquet")
        for condition, flags in CONDITIONS.items():
            report = ("--report", reports / f"{condition.lower().replace(' ', '-')}.html") if reports else ()
            found = json.loads(dualpace("compare", *files, *history, *flags, *report, "--json"))
            click.echo(table(condition, found["rules"]))


if __name__ == "__main__":
    main()
