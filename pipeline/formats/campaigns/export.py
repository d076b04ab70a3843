"""Formats campaigns as people would type them, for exports, listings and descriptions of changes."""

import csv
import io
from collections.abc import Iterable
from typing import TextIO

from pipeline.engine.bounds import MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import Campaign
from pipeline.formats.campaigns.columns import COLUMNS
from pipeline.formats.campaigns.dayparts import format_dayparts
from pipeline.formats.campaigns.frequency_caps import format_frequency_cap
from pipeline.formats.campaigns.ids import guard_id
from pipeline.formats.campaigns.money import format_money
from pipeline.formats.campaigns.times import format_time

_DEFAULT_CELLS = {
    "timezone": "UTC",
    "pacing": "even",
    "status": "active",
    "house": "false",
    "billing": "allocation",
}


def cells(campaign: Campaign) -> dict[str, str]:
    """The text of every column, in order. A term that the campaign does not have is empty."""
    house, offsets = campaign.house, campaign.utc_offsets
    return {
        "id": campaign.id,
        "budget": "" if house and not campaign.budget_micros else format_money(campaign.budget_micros),
        "start": ""
        if house and campaign.start_ms == MIN_TIME_MS
        else format_time(campaign.start_ms, offsets),
        "end": "" if house and campaign.end_ms == MAX_TIME_MS else format_time(campaign.end_ms, offsets),
        "frequency_cap": format_frequency_cap(campaign.frequency_cap) if campaign.frequency_cap else "",
        "daily_cap": "" if campaign.daily_cap_micros is None else format_money(campaign.daily_cap_micros),
        "timezone": campaign.timezone,
        "dayparts": format_dayparts(campaign.dayparts),
        "pacing": campaign.pacing,
        "status": campaign.status,
        "house": "true" if house else "false",
        "billing": campaign.billing,
    }


def write_campaigns(campaigns: Iterable[Campaign], file: TextIO) -> None:
    """Write CSV that changes nothing if it is applied again. It is UTF-8 whatever the host's locale."""
    if isinstance(file, io.TextIOWrapper) and file.encoding.lower() not in ("utf-8", "utf8", "utf-8-sig"):
        file.reconfigure(encoding="utf-8")
    plain = csv.writer(file, lineterminator="\n")
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(COLUMNS)
    for campaign in campaigns:
        # A spreadsheet that splits at semicolons would find a formula in a bare `a;=b()`.
        writer = quoted if ";" in campaign.id else plain
        writer.writerow((cells(campaign) | {"id": guard_id(campaign.id)}).values())


def describe_change(old: Campaign | None, new: Campaign) -> list[str]:
    """One line for each column that changes, or that a new campaign sets. Empty if nothing changes."""
    if old == new:
        return []
    after = cells(new)
    del after["id"]
    if old is None:
        return [
            f"{column}: {cell}"
            for column, cell in after.items()
            if cell and cell != _DEFAULT_CELLS.get(column)
        ]
    before = cells(old)
    # A change of zone alters how start and end are written, but does not move them.
    unmoved = {"start": old.start_ms == new.start_ms, "end": old.end_ms == new.end_ms}
    changes = [
        f"{column}: {before[column] or 'none'} -> {cell or 'none'}"
        for column, cell in after.items()
        if cell != before[column] and not unmoved.get(column)
    ]
    return changes or [f"timezone: the offsets of {new.timezone} are updated"]
