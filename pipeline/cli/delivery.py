"""`dualpace delivery`."""

import csv
import io
import json
import sys
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

import click

from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.tables import Cell, Money, counted, table
from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline.prefix.delivery import Row

_DATE = click.DateTime(["%Y-%m-%d"])
_EPOCH = datetime(1970, 1, 1)
_OPENING = "opening"
_AMOUNTS = ("spend_micros", "value_micros", "held_micros", "late_micros")


@click.command()
@click.option("--from", "first", type=_DATE, metavar="YYYY-MM-DD", help="The first local day to show.")
@click.option("--to", "last", type=_DATE, metavar="YYYY-MM-DD", help="The last local day to show.")
@click.option("--campaign", "ids", multiple=True, metavar="ID", help="Only this campaign. May be repeated.")
@click.option("--csv", "as_csv", is_flag=True, help="CSV for a spreadsheet, with money in micros.")
@click.option("--json", "as_json", is_flag=True, help="One JSON object, with money in micros.")
@kafka_options
def delivery(
    cluster: Cluster,
    *,
    first: datetime | None,
    last: datetime | None,
    ids: tuple[str, ...],
    as_csv: bool,
    as_json: bool,
) -> None:
    """Show what each campaign delivered on each of its local days, and which days are final.

    A parent's rows have only its own wins, so no money is counted twice. All that came before an upgrade
    is one opening row, which --from leaves out. It reads the last checkpoints, and needs no worker.

    \b
    Example:
      dualpace delivery --from 2026-03-01 --to 2026-03-31 --csv
    """
    if as_csv and as_json:
        raise click.UsageError("Give --csv or --json, not both.")
    if first and last and first > last:
        raise click.UsageError(f"--from {first:%Y-%m-%d} is after --to {last:%Y-%m-%d}.")
    from pipeline.engine.delivery import OPENING_DAY
    from pipeline.prefix.delivery import read_delivery
    from pipeline.prefix.topics import find_topics

    days = range(
        max((first - _EPOCH).days, OPENING_DAY + 1) if first else OPENING_DAY,
        (last - _EPOCH).days + 1 if last else date.max.toordinal(),
    )
    topics = find_topics(cluster)
    rows, missing_wins, undated = read_delivery(cluster, topics, days=days, ids=ids)
    records = list(map(_as_json, rows))
    if as_json:
        click.echo(json.dumps({"rows": records, "missing_wins": missing_wins}))
    elif as_csv:
        _write_csv(records)
    else:
        click.echo(_as_table(records) if records else "Nothing was delivered.")
    if undated:
        click.echo(
            f"Warning: --from leaves out the opening row of {counted(len(undated), 'campaign')}, such as "
            f"{undated[0]!r}. That has all from before `dualpace upgrade`, perhaps on some of these days.",
            err=True,
        )
    if topics.moving_to:
        click.echo("Warning: these figures are from before a reshard that has not finished.", err=True)
    if missing_wins:
        raise DualpaceError(
            f"These figures lack {counted(missing_wins, 'win')} that the shards have counted, because "
            f"records of {topics.delivery} are gone. See 'Deleted topics' in the manual's page on operating."
        )


def _as_json(row: "Row") -> dict[str, Any]:
    from pipeline.formats.settlements import format_day

    return row._asdict() | {"day": format_day(row.day) if row.day else None}


def _write_csv(records: list[dict[str, Any]]) -> None:
    from pipeline.formats.campaigns.ids import guard_id
    from pipeline.prefix.delivery import Row

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(",".join(Row._fields) + "\n")
    # Text is quoted, or a spreadsheet that splits at semicolons would find a formula in `a;=b()`.
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for each in records:
        texts = {"campaign": guard_id(each["campaign"]), "day": each["day"] or _OPENING}
        writer.writerow((each | texts | {"final": json.dumps(each["final"])}).values())


def _as_table(records: list[dict[str, Any]]) -> str:
    def line(campaign: str, day: str, figures: dict[str, Any], final: str) -> list[Cell]:
        return [campaign, day, f"{figures['wins']:,}", *(Money(figures[name]) for name in _AMOUNTS), final]

    lines = [
        line(each["campaign"], each["day"] or _OPENING, each, "yes" if each["final"] else "no")
        for each in records
    ]
    total = {name: sum(each[name] for each in records) for name in ("wins", *_AMOUNTS)}
    header = ("Campaign", "Day", "Wins", "Spend", "Value", "Held", "Late", "Final")
    return table(header, [*lines, line("Total", "", total, "")], text_columns=2)
