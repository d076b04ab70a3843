"""The flags of the commands that generate traffic."""

import functools
import re
from collections.abc import Callable
from typing import Any

import click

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


_OPTIONS = {
    "campaigns": click.option("--campaigns", type=int, metavar="N", help="How many campaigns."),
    "bids": click.option("--bids", type=float, metavar="N", help="Bids for an impression, on average."),
    "flight_ms": click.option(
        "--flight", "flight_ms", callback=_read_length, metavar="LENGTH", help="Such as 90s, 30m, 6h or 7d."
    ),
    "users": click.option(
        "--users", type=int, metavar="N", help="One for every five impressions unless given. 0 means none."
    ),
    "drift": click.option(
        "--drift", type=float, metavar="X", help="How far the mix of audiences moves, 0 to 5: 1 unless given."
    ),
    "flat_rate_share": click.option(
        "--flat-rate-share",
        type=float,
        metavar="X",
        help="The share of campaigns whose cost is one set price: 0.5 unless given.",
    ),
    "load": click.option(
        "--load",
        type=float,
        metavar="X",
        help="All budgets, over the cost of every impression's highest bid. Lower is tighter.",
    ),
    "frequency_cap": click.option(
        "--frequency-cap", callback=_read_cap, metavar="N/PERIOD", help="For every campaign, such as 2/24h."
    ),
    "seed": click.option("--seed", type=int, metavar="N", help="Each seed gives another market."),
}


def shape_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and pass the command those that were set as `changes`, by the names in Shape."""

    @functools.wraps(command)
    def with_changes(*arguments: Any, **options: Any) -> Any:
        changes = {name: value for name in _OPTIONS if (value := options.pop(name)) is not None}
        return command(*arguments, changes=changes, **options)

    for option in reversed(_OPTIONS.values()):
        option(with_changes)
    return with_changes
