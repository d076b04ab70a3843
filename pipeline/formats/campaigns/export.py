"""Formats campaigns as people would type them, for exports, listings and descriptions of changes."""

import csv
import io
from collections.abc import Iterable
from typing import TextIO

from pipeline.engine.bounds import DEFAULT_PRIORITY, HOLD_MS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import Campaign
from pipeline.formats.campaigns.columns import COLUMNS
from pipeline.formats.campaigns.dayparts import format_dayparts
from pipeline.formats.campaigns.durations import format_duration
from pipeline.formats.campaigns.frequency_caps import format_frequency_caps
from pipeline.formats.campaigns.ids import guard_id
from pipeline.formats.campaigns.money import format_money
from pipeline.formats.campaigns.times import format_time

_DEFAULT_CELLS = {
    "timezone": "UTC",
    "pacing": "even",
    "status": "active",
    "house": "false",
    "billing": "allocation",
    "priority": str(DEFAULT_PRIORITY),
    "hold": format_duration(HOLD_MS),
}


def cells(campaign: Campaign) -> dict[str, str]:
    """The text of every column, in order. A term that the campaign does not have is empty."""
    house, offsets = campaign.house, campaign.utc_offsets
    budget = _amount(campaign.budget_micros) or "none"
    end = "none" if campaign.end_ms is None else format_time(campaign.end_ms, offsets)
    return {
        "id": campaign.id,
        "budget": "" if house and campaign.budget_micros == 0 else budget,
        "start": ""
        if house and campaign.start_ms == MIN_TIME_MS
        else format_time(campaign.start_ms, offsets),
        "end": "" if house and campaign.end_ms == MAX_TIME_MS else end,
        "frequency_cap": format_frequency_caps(campaign.frequency_caps),
        "daily_cap": _amount(campaign.daily_cap_micros),
        "timezone": campaign.timezone,
        "dayparts": format_dayparts(campaign.dayparts),
        "pacing": campaign.pacing,
        "status": campaign.status,
        "house": "true" if house else "false",
        "billing": campaign.billing,
        "parent": campaign.parent or "",
        "monthly_cap": _amount(campaign.monthly_cap_micros),
        "goal": "" if campaign.goal is None else str(campaign.goal),
        "priority": "" if campaign.priority == DEFAULT_PRIORITY else str(campaign.priority),
        "hold": "" if campaign.hold_ms == HOLD_MS else format_duration(campaign.hold_ms),
    }


def _amount(micros: int | None) -> str:
    return "" if micros is None else format_money(micros)


def write_campaigns(campaigns: Iterable[Campaign], file: TextIO) -> None:
    """Write CSV that changes nothing if it is applied again. It is UTF-8 whatever the host's locale."""
    if isinstance(file, io.TextIOWrapper) and file.encoding.lower() not in ("utf-8", "utf8", "utf-8-sig"):
        file.reconfigure(encoding="utf-8")
    plain = csv.writer(file, lineterminator="\n")
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(COLUMNS)
    for campaign in campaigns:
        ids = {"id": guard_id(campaign.id), "parent": guard_id(campaign.parent or "")}
        # A spreadsheet that splits at semicolons would find a formula in a bare `a;=b()`.
        writer = quoted if ";" in "".join(ids.values()) else plain
        writer.writerow((cells(campaign) | ids).values())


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
        f"{column}: {_in_words(column, before[column])} -> {_in_words(column, cell)}"
        for column, cell in after.items()
        if cell != before[column] and not unmoved.get(column)
    ]
    return changes or [f"timezone: the offsets of {new.timezone} are updated"]


def _in_words(column: str, cell: str) -> str:
    return cell or _DEFAULT_CELLS.get(column, "none")
