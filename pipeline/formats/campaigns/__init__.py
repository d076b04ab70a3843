"""Private. Reading and writing campaigns files.

A file's bytes become a Table of text cells, then a Sheet of parsed cells, then Campaigns merged with the
stored ones. Nothing here imports numpy or numba, so that commands start fast.
"""

from collections.abc import Mapping
from pathlib import Path

from pipeline.engine.campaign import Campaign
from pipeline.formats.campaigns.export import cells, describe_change, write_campaigns
from pipeline.formats.campaigns.merging import NONE_STORED, resolve
from pipeline.formats.campaigns.sheet import NO_OPTIONS, ReadOptions, read_sheet, sheet_of

__all__ = [
    "ReadOptions",
    "cells",
    "describe_change",
    "read_campaigns",
    "read_sheet",
    "resolve",
    "sheet_of",
    "write_campaigns",
]


def read_campaigns(
    path: Path, options: ReadOptions = NO_OPTIONS, stored: Mapping[str, Campaign] = NONE_STORED
) -> list[Campaign]:
    """Return the file's campaigns in order, or raise one DualpaceError that lists every fault."""
    return resolve(read_sheet(path, options), stored)
