"""The options of every command that reads a campaigns file."""

from typing import Any

import click

from pipeline.cli.option_groups import option_group


class _Rename(click.ParamType):
    name = "rename"
    envvar_list_splitter = ";"  # A heading may have spaces.

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, str]:
        from pipeline.formats.campaigns.faults import CellError
        from pipeline.formats.campaigns.headings import parse_rename

        try:
            return parse_rename(value)
        except CellError as error:
            self.fail(f"{value!r} {error}", param, ctx)


@option_group("read_options")
@click.option(
    "--column",
    "columns",
    type=_Rename(),
    multiple=True,
    metavar="THEIRS=OURS",
    help="Which column a heading of the campaigns file is, as in 'Total Spend=budget' or 'Cap=ignore'. "
    "It may be repeated.",
)
@click.option(
    "--date-order",
    type=click.Choice(["dmy", "mdy"], case_sensitive=False),
    help="Whether 03/04/2026 in the campaigns file has the day or the month first.",
)
@click.option(
    "--decimal",
    type=click.Choice(["point", "comma"], case_sensitive=False),
    help="The campaigns file's decimal mark: 1,500 is 1500 with point and 1.5 with comma.",
)
@click.option(
    "--encoding", metavar="NAME", help="The campaigns file's encoding if it is not Unicode, such as cp1252."
)
@click.option("--sheet", metavar="NAME", help="The sheet to read, if a workbook has campaigns on several.")
def campaign_file_options(**options: Any) -> object:
    from pipeline.formats.campaigns import ReadOptions

    return ReadOptions(**options)
