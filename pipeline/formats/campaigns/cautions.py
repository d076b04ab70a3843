"""Finds terms that are allowed, but will not do what they seem to."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

from pipeline.engine.bounds import DEFAULT_PRIORITY, HOLD_MS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import Campaign, lineage
from pipeline.formats.campaigns.faults import quote
from pipeline.formats.campaigns.sheet import Row

_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d+")
_ROUNDED_ID = (
    "looks like a long number that a spreadsheet has rounded, so bids will not match it. "
    "Format the column as text, and enter the ids again."
)
_GOAL_WITH_NO_END = "has a goal and no end, so it is delivered as fast as it can be. Give it an end."
_BUDGET_WITH_NO_END = (
    "has a budget and no end, so it is spent as fast as it can be. Give it an end, daily_cap or monthly_cap."
)
_IDLE_HOLD = "is billed on allocation, so its hold does nothing. Set billing to outcome or click."
_IDLE_PRIORITY = "has no goal, so its priority does nothing. A priority only ranks goals."
_OUTSIDE_PARENT = "has a flight that goes outside its parent's. It serves only while both are in flight."


def cautions(rows: Mapping[str, Row], book: Mapping[str, Campaign]) -> Iterator[str]:
    """One sentence for each kind of finding, at the first row that it concerns."""
    found = defaultdict(list)
    for name, row in rows.items():
        for column, caution in _cautions_of(book[name], row, book):
            found[column, caution].append((row.place, name))
    for name, campaign in book.items():
        parent = book.get(campaign.parent or "")
        edited = rows.get(name) or rows.get(campaign.parent or "")
        if parent and edited and _is_outside(campaign, parent):
            found["", _OUTSIDE_PARENT].append((edited.place, name))
    for (column, caution), ((place, name), *others) in found.items():
        where = f"{place}, column {column}" if column else place
        yield f"{where}: {quote(name)} {caution}" + (f" (And {len(others):,} more.)" if others else "")


def _cautions_of(campaign: Campaign, row: Row, book: Mapping[str, Campaign]) -> Iterator[tuple[str, str]]:
    if _SCIENTIFIC.fullmatch(campaign.id):
        yield "id", _ROUNDED_ID
    family = list(lineage(campaign, book))
    if campaign.pacing != "asap" and all(each.end_ms is None for each in family):
        has_period = any((each.daily_cap_micros, each.monthly_cap_micros) != (None, None) for each in family)
        if campaign.goal is not None:
            yield "goal", _GOAL_WITH_NO_END
        elif campaign.budget_micros and not has_period:
            yield "budget", _BUDGET_WITH_NO_END
    if campaign.billing == "allocation" and (row.values.get("hold") or campaign.hold_ms != HOLD_MS):
        yield "hold", _IDLE_HOLD
    if campaign.goal is None and (row.values.get("priority") or campaign.priority != DEFAULT_PRIORITY):
        yield "priority", _IDLE_PRIORITY


def _is_outside(child: Campaign, parent: Campaign) -> bool:
    """A child that states no start or no end simply takes its parent's."""
    starts_before = MIN_TIME_MS < child.start_ms < parent.start_ms
    ends_after = parent.until_ms < child.until_ms < MAX_TIME_MS
    return starts_before or ends_after or child.start_ms >= parent.until_ms
