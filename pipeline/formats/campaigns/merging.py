"""Merges a sheet's rows with the stored campaigns, and checks the result."""

import logging
from collections.abc import Iterable, Mapping
from heapq import heappop, heappush
from types import MappingProxyType
from typing import Any

from msgspec.structs import asdict

from pipeline.engine.bounds import MAX_CAMPAIGNS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import Campaign, campaign_key, lineage
from pipeline.formats.campaigns.cautions import cautions
from pipeline.formats.campaigns.faults import CellError, Fault, Place, quote, refusal
from pipeline.formats.campaigns.namesakes import without_namesakes
from pipeline.formats.campaigns.parents import parent_faults
from pipeline.formats.campaigns.sheet import Limit, Row, Sheet
from pipeline.formats.campaigns.times import Moment, format_time
from pipeline.formats.campaigns.words import NOTHING, WORDS_FOR_NO_LIMIT
from pipeline.formats.campaigns.zones import parse_zone, utc_offsets

NONE_STORED: Mapping[str, Campaign] = MappingProxyType({})

_REQUIRED = {"budget": "budget_micros", "start": "start_ms", "end": "end_ms"}
_FIELDS = _REQUIRED | {
    "daily_cap": "daily_cap_micros",
    "monthly_cap": "monthly_cap_micros",
    "hold": "hold_ms",
}
# Only a house campaign may fall back on the budget and the flight given here.
_DEFAULTS = asdict(Campaign(id="", budget_micros=0, start_ms=MIN_TIME_MS, end_ms=MAX_TIME_MS))
_NOT_FOR_HOUSE = {
    "daily_cap": "a house campaign spends nothing, so it cannot have a daily cap.",
    "monthly_cap": "a house campaign spends nothing, so it cannot have a monthly cap.",
    "billing": "a house campaign spends nothing, so it cannot be billed on outcomes or clicks.",
    "goal": "a house campaign takes only what is left over, so it cannot have a goal.",
}

_log = logging.getLogger(__name__)


def resolve(sheet: Sheet, stored: Mapping[str, Campaign] = NONE_STORED) -> list[Campaign]:
    """Return the sheet's campaigns in order, or raise one DualpaceError that lists every fault.

    Warnings are logged, so they go to standard error unless the program has set up logging.
    """
    known_ids = {*stored, *(row.values.get("id") or "" for row in sheet.rows)}
    sheet = without_namesakes(_with_no_parent_as_empty(sheet, known_ids), known_ids)
    _warn(sheet, sheet.warnings)
    faults = [*sheet.faults, *_id_faults(sheet, stored)]
    rows: dict[str, Row] = {}
    book = dict(stored)
    for row in sheet.rows:
        old = stored.get(row.values.get("id") or "")
        terms = _merge(row, old)
        faults += _house_faults(row, terms) if terms["house"] else _omission_faults(row, old, sheet.misnamed)
        faults += _flight_faults(row, terms)
        if terms["id"] and terms["id"] not in rows:
            if not faults:
                terms["utc_offsets"] = utc_offsets(terms["timezone"], terms["start_ms"], terms["end_ms"])
            rows[terms["id"]], book[terms["id"]] = row, Campaign(**terms)
    faults += parent_faults(rows, book) + _crowding_faults(rows, book)
    if faults:
        raise refusal(sheet.name, faults)
    _warn(sheet, cautions(rows, book))
    return [book[name] for name in rows]


def _warn(sheet: Sheet, warnings: Iterable[str]) -> None:
    for warning in warnings:
        _log.warning("Warning: %s: %s", sheet.name, warning)


def _with_no_parent_as_empty(sheet: Sheet, known_ids: set[str]) -> Sheet:
    """A parent such as `none` or `-` means that there is none, unless a campaign has that id."""

    def emptied(row: Row) -> Row:
        parent = row.values.get("parent")
        is_nothing = parent and parent.lower() in NOTHING and parent not in known_ids
        return row._replace(values=row.values | {"parent": None}) if is_nothing else row

    return sheet._replace(rows=list(map(emptied, sheet.rows)))


def _merge(row: Row, old: Campaign | None) -> dict[str, Any]:
    terms = asdict(old) if old else dict(_DEFAULTS)
    for column, value in row.values.items():
        field = _FIELDS.get(column, column)
        terms[field] = _DEFAULTS[field] if value is None else None if value is Limit.NONE else value
    for column in ("start", "end"):
        if isinstance(moment := row.values.get(column), Moment):
            terms[_FIELDS[column]] = moment.instant_ms(_known_zone(terms), is_end=column == "end")
    return terms


def _known_zone(terms: dict[str, Any]) -> str:
    try:
        return parse_zone(terms["timezone"])
    except CellError:
        return "UTC"


def _id_faults(sheet: Sheet, stored: Mapping[str, Campaign]) -> list[Fault]:
    faults = []
    places: dict[str, Place] = {}
    owners = {campaign_key(campaign_id): campaign_id for campaign_id in stored}
    for place, values, faulty in sheet.rows:
        campaign_id = values.get("id")
        if campaign_id is None:
            if "id" not in faulty | sheet.misnamed:
                faults.append(Fault(place, "id", "is empty. Every campaign needs an id."))
        elif campaign_id in places:
            faults.append(Fault(place, "id", f"{quote(campaign_id)} is repeated from {places[campaign_id]}."))
        else:
            places[campaign_id] = place
            owner = owners.setdefault(campaign_key(campaign_id), campaign_id)
            if owner != campaign_id:
                cause = f"{quote(campaign_id)} has the same 64-bit key as {quote(owner)}. Choose another id."
                faults.append(Fault(place, "id", cause))
    return faults


def _crowding_faults(rows: Mapping[str, Row], book: Mapping[str, Campaign]) -> list[Fault]:
    """Too many flights at one time, whenever that is. A file has no clock by which any could have ended."""
    if len(book) <= MAX_CAMPAIGNS:
        return []
    ends_ms: list[int] = []  # a heap, of those in flight
    for campaign in sorted(book.values(), key=lambda campaign: (campaign.start_ms, campaign.id in rows)):
        while ends_ms and ends_ms[0] <= campaign.start_ms:
            heappop(ends_ms)
        heappush(ends_ms, min(each.until_ms for each in lineage(campaign, book)))
        if len(ends_ms) > MAX_CAMPAIGNS and campaign.id in rows:
            limit = f"{MAX_CAMPAIGNS:,} campaigns in flight at once, at {format_time(campaign.start_ms)}"
            return [
                Fault(rows[campaign.id].place, "id", f"{quote(campaign.id)} passes the limit of {limit}.")
            ]
    return []


def _omission_faults(row: Row, old: Campaign | None, misnamed: set[str]) -> list[Fault]:
    reported = row.faulty | misnamed
    if "house" in reported:
        return []
    faults = []
    campaign_id = row.values.get("id")
    for column, field in _REQUIRED.items():
        if column in row.values:
            if row.values[column] is None:
                advice = " If it has no limit, write none." if column in WORDS_FOR_NO_LIMIT else ""
                cause = f"is empty. Only a house campaign can do without it.{advice}"
                faults.append(Fault(row.place, column, cause))
        elif campaign_id and column not in reported:
            if old is None:
                cause = f"is missing. {quote(campaign_id)} is a new campaign, so it is required."
                faults.append(Fault(row.place, column, cause))
            elif old.house and getattr(old, field) == _DEFAULTS[field]:
                cause = f"is missing. {quote(campaign_id)} stops being a house campaign, so it is required."
                faults.append(Fault(row.place, column, cause))
    return faults


def _flight_faults(row: Row, terms: dict[str, Any]) -> list[Fault]:
    if terms["timezone"] != "UTC" and _known_zone(terms) == "UTC" and "timezone" not in row.faulty:
        cause = f"the stored zone {quote(terms['timezone'])} is not in the tzdata package here. Upgrade it."
        return [Fault(row.place, "timezone", cause)]
    faults = []
    for column in ("start", "end"):
        time_ms = terms[_FIELDS[column]]
        if time_ms is not None and not MIN_TIME_MS <= time_ms <= MAX_TIME_MS:
            limits = f"{format_time(MIN_TIME_MS)} to {format_time(MAX_TIME_MS)}"
            cause = f"{_as_given(row, column, terms)} is outside the limits of {limits}."
            faults.append(Fault(row.place, column, cause))
    is_backwards = terms["end_ms"] is not None and terms["end_ms"] <= terms["start_ms"]
    if is_backwards and not faults and not row.faulty & {"start", "end"}:
        start, end = (_as_given(row, column, terms) for column in ("start", "end"))
        if "end" in row.values:
            faults.append(Fault(row.place, "end", f"{end} is not after the start, {start}."))
        else:
            faults.append(Fault(row.place, "start", f"{start} is not before the stored end, {end}."))
    return faults


def _as_given(row: Row, column: str, terms: dict[str, Any]) -> str:
    moment, time_ms = row.values.get(column), terms[_FIELDS[column]]
    if moment and moment.whole_day:
        return format_time(moment.clock_ms)[:10]
    return format_time(time_ms, [(time_ms, moment.clock_ms - time_ms)] if moment else terms["utc_offsets"])


def _house_faults(row: Row, terms: dict[str, Any]) -> list[Fault]:
    faults = []
    for column, cause in _NOT_FOR_HOUSE.items():
        field = _FIELDS.get(column, column)
        if terms[field] != _DEFAULTS[field] and not row.faulty & {"house", column}:
            faults.append(Fault(row.place, column, f"{cause} Give an empty cell."))
    return faults
