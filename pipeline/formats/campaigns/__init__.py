"""Campaigns files, in and out.

bytes -> Table (cells as text, from CSV, a workbook or JSON) -> Sheet (cells parsed) -> Campaigns (merged
with the stored ones). Nothing here imports numpy or numba, so that commands start fast.
"""

from collections.abc import Mapping
from pathlib import Path

from pipeline.engine.campaign import Campaign
from pipeline.formats.campaigns.columns import COLUMNS
from pipeline.formats.campaigns.export import cells, describe_change, write_campaigns
from pipeline.formats.campaigns.merging import NONE_STORED, resolve
from pipeline.formats.campaigns.money import format_money
from pipeline.formats.campaigns.options import NO_OPTIONS, ReadOptions
from pipeline.formats.campaigns.sheet import Sheet, read_sheet, sheet_of

__all__ = [
    "COLUMNS",
    "ReadOptions",
    "Sheet",
    "cells",
    "describe_change",
    "format_money",
    "read_campaigns",
    "read_sheet",
    "resolve",
    "sheet_of",
    "write_campaigns",
]


def read_campaigns(
    path: Path, options: ReadOptions = NO_OPTIONS, stored: Mapping[str, Campaign] = NONE_STORED
) -> list[Campaign]:
    """The file's campaigns in its order, or one DualpaceError with every fault. `-` is standard input."""
    return resolve(read_sheet(path, options), stored)
