"""The options of the commands that generate traffic."""

import re
from typing import Any

import click

from pipeline.cli.option_groups import option_group

_UNITS_MS = {"s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000}


def _read_length(context: click.Context, option: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,9}) ?([smhd])", text.strip().lower())):
        raise click.BadParameter(f"{text!r} is not a length of time, such as 90s, 30m, 6h or 7d")
    return int(found[1]) * _UNITS_MS[found[2]]


def _read_cap(context: click.Context, option: click.Parameter, text: str | None) -> object:
    from pipeline.formats.campaigns.faults import CellError
    from pipeline.formats.campaigns.frequency_caps import parse_frequency_cap

    try:
        return parse_frequency_cap(text) if text else None
    except CellError as error:
        raise click.BadParameter(f"{text!r} {error}") from None


@option_group("changes")
@click.option("--campaigns", type=int, metavar="N", help="How many campaigns.")
@click.option("--bids", type=float, metavar="N", help="Bids for an impression, on average.")
@click.option(
    "--flight", "flight_ms", callback=_read_length, metavar="LENGTH", help="Such as 90s, 30m, 6h or 7d."
)
@click.option(
    "--users", type=int, metavar="N", help="One for every five impressions unless given. 0 means none."
)
@click.option(
    "--drift", type=float, metavar="X", help="How far the mix of audiences moves, 0 to 5: 1 unless given."
)
@click.option(
    "--flat-rate-share",
    type=float,
    metavar="X",
    help="The share of campaigns whose cost is one set price: 0.5 unless given.",
)
@click.option(
    "--load",
    type=float,
    metavar="X",
    help="All budgets, over the cost of every impression's highest bid. Lower is tighter.",
)
@click.option(
    "--frequency-cap", callback=_read_cap, metavar="N/PERIOD", help="For every campaign, such as 2/24h."
)
@click.option("--seed", type=int, metavar="N", help="Each seed gives another market.")
def shape_options(**options: Any) -> dict[str, Any]:
    """The options that were given, under the names of Shape's fields."""
    return {name: value for name, value in options.items() if value is not None}
