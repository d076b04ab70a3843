"""The flags of every command that reads a campaigns file."""

import functools
from collections.abc import Callable
from typing import Any

import click

_OPTIONS = (
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy"], case_sensitive=False),
        envvar="DUALPACE_DATE_ORDER",
        show_envvar=True,
        help="Whether 03/04/2026 in the campaigns file has the day or the month first.",
    ),
    click.option(
        "--decimal",
        type=click.Choice(["point", "comma"], case_sensitive=False),
        envvar="DUALPACE_DECIMAL",
        show_envvar=True,
        help="The campaigns file's decimal mark: 1,500 is 1500 with point and 1.5 with comma.",
    ),
    click.option(
        "--encoding",
        metavar="NAME",
        envvar="DUALPACE_ENCODING",
        show_envvar=True,
        help="The campaigns file's encoding if it is not Unicode, such as cp1252.",
    ),
    click.option(
        "--sheet",
        metavar="NAME",
        envvar="DUALPACE_SHEET",
        show_envvar=True,
        help="The sheet to read, if a workbook has campaigns on several.",
    ),
)


def campaign_file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the flags, and gives them to the command as one `read_options` argument."""

    @functools.wraps(command)
    def with_read_options(*args: Any, **kwargs: Any) -> Any:
        # Imported late, so that --help stays fast.
        from pipeline.formats.campaigns import ReadOptions

        given = {name: kwargs.pop(name) for name in ("date_order", "decimal", "encoding", "sheet")}
        return command(*args, read_options=ReadOptions(**given), **kwargs)

    for option in reversed(_OPTIONS):
        with_read_options = option(with_read_options)
    return with_read_options
