"""`dualpace generate`."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pipeline.cli.progress import with_progress
from pipeline.cli.shape_options import shape_options
from pipeline.cli.tables import money, printable
from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline.engine.batch import Batch


def _read_start(context: click.Context, option: click.Parameter, text: str | None) -> int | None:
    from pipeline.formats.campaigns.faults import CellError
    from pipeline.formats.campaigns.times import TimeReader

    try:
        return TimeReader([text], None).read(text).instant_ms("UTC", is_end=False) if text else None
    except CellError:
        raise click.BadParameter(f"{text!r} is not a time such as 2026-03-02T09:00:00+01:00") from None


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--preset",
    type=click.Choice(["small", "paper"]),
    default="small",
    help="small: 50 campaigns and 10 bids an impression. paper: 700 and 200. Both last a day, at load 0.5.",
)
@click.option("--impressions", type=int, default=100_000, metavar="N", help="In the flight.")
@shape_options
@click.option(
    "--daily-swing", type=float, default=0.5, metavar="X", help="Traffic's peak and trough about a mean of 1."
)
@click.option("--staggered", is_flag=True, help="Give campaigns flights of differing start and length.")
@click.option(
    "--churn", is_flag=True, help="Let campaigns come and go. From a flight of 4d, some have dayparts."
)
@click.option(
    "--parents", type=int, default=0, metavar="N", help="Put the campaigns under so many advertisers."
)
@click.option(
    "--goal-share",
    type=float,
    default=0.0,
    metavar="X",
    help="Promise this share of the impressions as goals.",
)
@click.option(
    "--click-share",
    type=float,
    default=0.0,
    metavar="X",
    help="Bill this share of campaigns on clicks, and write outcomes.jsonl.",
)
@click.option("--start", callback=_read_start, metavar="TIME", help="2026-03-02 in UTC unless given.")
@click.option("--parquet", is_flag=True, help="Write Parquet and not JSON lines.")
@click.option("--history/--no-history", default=True, help="Also write the period before the flight.")
@click.option("--force", is_flag=True, help="Replace files that are there already.")
def generate(
    *,
    folder: Path,
    preset: str,
    changes: dict[str, Any],
    start: int | None,
    parquet: bool,
    history: bool,
    force: bool,
    **fields: Any,
) -> None:
    """Write invented campaigns and traffic to FOLDER: campaigns.csv, impressions.jsonl and history.jsonl.

    Campaigns differ in reach, rate and budget, audiences drift, and users come back. The same options
    give the same files.

    \b
    Example:
      dualpace generate sample
      dualpace replay sample/campaigns.csv sample/impressions.jsonl --history sample/history.jsonl
      dualpace generate dense --preset paper --parquet
    """
    from pipeline.formats.campaigns import write_campaigns
    from pipeline.offline.generator import Generator
    from pipeline.offline.shape import PRESETS

    shape = PRESETS[preset].changed(**changes, **fields, **({} if start is None else {"start_ms": start}))
    suffix = "parquet" if parquet else "jsonl"
    campaigns_path = folder / "campaigns.csv"
    periods = {folder / f"impressions.{suffix}": 0} | ({folder / f"history.{suffix}": -1} if history else {})
    clicks_paths = [folder / "outcomes.jsonl"] if shape.click_share else []
    for path in (campaigns_path, *periods, *clicks_paths):
        if path.exists() and not force:
            raise DualpaceError(f"{path} is there already. Choose another folder, or give --force.")

    folder.mkdir(parents=True, exist_ok=True)
    generator = Generator(shape)
    for path, period in periods.items():
        with _whole_or_absent(path) as draft:
            _write_impressions(generator.batches(period), draft, name=path.name, parquet=parquet)
        click.echo(
            printable(f"{path}: {shape.impressions:,} impressions, {shape.bids:g} bids each on average")
        )
    for path in clicks_paths:
        with _whole_or_absent(path) as draft, draft.open("w", encoding="utf-8") as file:
            file.writelines(f"{json.dumps(outcome)}\n" for outcome in generator.clicks())
        click.echo(printable(f"{path}: clicks, for --outcomes"))
    campaigns = generator.campaigns()
    with _whole_or_absent(campaigns_path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        write_campaigns(campaigns, file)
    budgets = money(sum(campaign.budget_micros or 0 for campaign in campaigns if campaign.parent is None))
    click.echo(printable(f"{campaigns_path}: {len(campaigns):,} campaigns, with budgets of {budgets} in all"))


@dataclass
class _Writing:
    """What the progress bar shows of a file that is being written."""

    name: str
    position: int = 0
    total: int | None = None


def _write_impressions(batches: Iterable["Batch"], path: Path, *, name: str, parquet: bool) -> None:
    writing = _Writing(name)
    with path.open("wb") as file:

        def counted() -> Iterator["Batch"]:
            for batch in with_progress(batches, writing):
                yield batch
                writing.position = file.tell()

        if parquet:
            from pipeline.formats.arrow.writing import write_parquet

            write_parquet(counted(), file)
        else:
            from pipeline.formats.json.writing import encode_json

            for batch in counted():
                file.write(b"\n".join([*encode_json(batch), b""]))


@contextmanager
def _whole_or_absent(path: Path) -> Iterator[Path]:
    """Provide a temporary path to write to, and rename it to `path` once it is complete."""
    draft = path.with_name(f"{path.name}.partial")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
