"""`dualpace campaigns`: apply, list, export, pause, resume and restore."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from pipeline.cli.campaign_options import campaign_file_options
from pipeline.cli.kafka_options import Cluster, kafka_options
from pipeline.cli.tables import counted, printable, table
from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline.engine.campaign import Campaign
    from pipeline.formats.campaigns import ReadOptions
    from pipeline.formats.campaigns.sheet import Sheet
    from pipeline.prefix.campaign_table import CampaignTable
    from pipeline.prefix.catalogue import Catalogue, Resolve

_NEW_SHOWN = 20
_MOST_COMPARED = 50_000  # ids, in the search for one that was misspelt


@click.group()
def campaigns() -> None:
    """Create, change and list campaigns. None of these needs a running worker.

    \b
    Example:
      dualpace campaigns apply campaigns.csv
    """


@campaigns.command()
@click.argument("file", type=click.Path(path_type=Path, allow_dash=True))
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@campaign_file_options
@kafka_options
def apply(*, cluster: Cluster, read_options: "ReadOptions", file: Path, dry_run: bool) -> None:
    """Create or change the campaigns in FILE (CSV, TSV, xlsx or JSON), all or none.

    A column that is left out keeps its stored value. Impressions published after this returns are
    decided under the new terms.

    \b
    Example:
      dualpace campaigns apply campaigns.csv --dry-run
    """
    from pipeline.formats.campaigns import read_sheet, resolve

    sheet = read_sheet(file, read_options)
    _change(cluster, lambda stored: resolve(sheet, _bearing_on(sheet, stored)), dry_run)


@campaigns.command("list")
@click.option("--json", "as_json", is_flag=True, help="As JSON that `apply` reads.")
@kafka_options
def list_(cluster: Cluster, as_json: bool) -> None:
    """Show the stored campaigns' terms.

    \b
    Example:
      dualpace campaigns list
    """
    from pipeline.formats.campaigns import cells

    rows = [cells(campaign) for campaign in _catalogue(cluster).refresh().campaigns().values()]
    if as_json:
        click.echo(json.dumps(rows))
    elif rows:
        used = [column for column in rows[0] if any(row[column] for row in rows)]
        click.echo(table(used, ([row[column] for column in used] for row in rows), len(used)))
    else:
        click.echo("No campaigns are stored.")


@campaigns.command()
@click.argument("file", type=click.Path(allow_dash=True), default="-")
@kafka_options
def export(cluster: Cluster, file: str) -> None:
    """Write the stored campaigns to FILE, or to standard output, as CSV that applies again with no change.

    \b
    Example:
      dualpace campaigns export campaigns.csv
    """
    from pipeline.formats.campaigns import write_campaigns

    text = io.StringIO(newline="")
    write_campaigns(_catalogue(cluster).refresh().campaigns().values(), text)
    with click.open_file(file, "wb") as output:
        output.write(text.getvalue().encode())


@campaigns.command()
@click.argument("ids", nargs=-1, required=True)
@kafka_options
def pause(cluster: Cluster, ids: tuple[str, ...]) -> None:
    """Stop campaigns from serving until they are resumed.

    \b
    Example:
      dualpace campaigns pause shoes
    """
    _set_status(cluster, ids, "paused")


@campaigns.command()
@click.argument("ids", nargs=-1, required=True)
@kafka_options
def resume(cluster: Cluster, ids: tuple[str, ...]) -> None:
    """Let paused campaigns serve again. What is left of each budget is paced over the time left.

    \b
    Example:
      dualpace campaigns resume shoes
    """
    _set_status(cluster, ids, "active")


@campaigns.command()
@kafka_options
def restore(cluster: Cluster) -> None:
    """Get the campaigns back from the shards, after their topic has been deleted.

    Each comes back with its newest terms and its spend. It is safe to repeat.

    \b
    Example:
      dualpace campaigns restore
    """
    from pipeline.prefix.catalogue import Catalogue
    from pipeline.prefix.topics import ensure_topics

    count = Catalogue(cluster, ensure_topics(cluster, restoring=True)).restore()
    click.echo(f"Restored {counted(count, 'campaign')}.")


def _bearing_on(sheet: "Sheet", stored: "CampaignTable") -> dict[str, "Campaign"]:
    """The stored campaigns that a sheet must be checked against, so that the others are never decoded."""
    ids, parents = (
        {name for row in sheet.rows if (name := row.values.get(column))} for column in ("id", "parent")
    )
    around = stored.around(ids, parents)
    # If a parent is missing, any stored id may be the one that was meant.
    return stored.by_id() if parents - ids - around.keys() and len(stored) <= _MOST_COMPARED else around


def no_such_campaign(name: str, stored: Sequence["Campaign"]) -> DualpaceError:
    from difflib import get_close_matches

    guesses = get_close_matches(name, [stored[at].id for at in range(len(stored))[-_MOST_COMPARED:]], 1)
    return DualpaceError(
        f"no campaign {name!r} is stored" + "".join(f"; did you mean {g!r}?" for g in guesses)
    )


def _set_status(cluster: Cluster, ids: tuple[str, ...], status: Literal["active", "paused"]) -> None:
    from msgspec.structs import replace

    def resolve(table: "CampaignTable") -> list["Campaign"]:
        stored = table.around(ids)
        for name in ids:
            if name not in stored:
                raise no_such_campaign(name, table)
        return [replace(stored[name], status=status) for name in dict.fromkeys(ids)]

    _change(cluster, resolve, dry_run=False)


def _catalogue(cluster: Cluster) -> "Catalogue":
    from pipeline.prefix.catalogue import Catalogue
    from pipeline.prefix.topics import ensure_topics

    return Catalogue(cluster, ensure_topics(cluster))


def _change(cluster: Cluster, resolve: "Resolve", dry_run: bool) -> None:
    from pipeline.formats.campaigns import describe_change

    catalogue = _catalogue(cluster)
    pairs = catalogue.refresh().preview(resolve) if dry_run else catalogue.apply(resolve)
    created = [(old, new) for old, new in pairs if old is None]
    changed = [(old, new) for old, new in pairs if old not in (None, new)]
    for old, new in changed + (created if dry_run else created[:_NEW_SHOWN]):
        click.echo(printable(f"{'~' if old else '+'} {new.id}: {', '.join(describe_change(old, new))}"))
    if not dry_run and len(created) > _NEW_SHOWN:
        click.echo(f"+ and {len(created) - _NEW_SHOWN:,} more")
    unchanged = len(pairs) - len(created) - len(changed)
    counts = f"{len(created):,} created, {len(changed):,} changed, {unchanged:,} unchanged"
    click.echo(
        f"Dry run, so nothing is stored. It would leave {counts}." if dry_run else f"Stored: {counts}."
    )
