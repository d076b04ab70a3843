"""Merges a sheet's rows with the stored campaigns, and checks the result."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from msgspec.structs import asdict

from pipeline.engine.bounds import MAX_CAMPAIGNS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.formats.campaigns.faults import CellError, Fault, Place, quote, refusal
from pipeline.formats.campaigns.sheet import Row, Sheet
from pipeline.formats.campaigns.times import format_time
from pipeline.formats.campaigns.zones import parse_zone, utc_offsets

NONE_STORED: Mapping[str, Campaign] = MappingProxyType({})

_REQUIRED = {"budget": "budget_micros", "start": "start_ms", "end": "end_ms"}
_FIELDS = _REQUIRED | {"daily_cap": "daily_cap_micros"}
# Only a house campaign may fall back on the budget and the flight given here.
_DEFAULTS = asdict(Campaign(id="", budget_micros=0, start_ms=MIN_TIME_MS, end_ms=MAX_TIME_MS))


def resolve(sheet: Sheet, stored: Mapping[str, Campaign] = NONE_STORED) -> list[Campaign]:
    """Return the sheet's campaigns in order, or raise one DualpaceError that lists every fault."""
    faults = [*sheet.faults, *_id_faults(sheet, stored)]
    merged = []
    for row in sheet.rows:
        old = stored.get(row.values.get("id") or "")
        terms = _merge(row, old)
        if not terms["house"]:
            faults += _omission_faults(row, old, sheet.misnamed)
        faults += _flight_faults(row, terms) + _house_faults(row, terms)
        merged.append(terms)
    if faults:
        raise refusal(sheet.name, faults)
    for terms in merged:
        terms["utc_offsets"] = utc_offsets(terms["timezone"], terms["start_ms"], terms["end_ms"])
    return [Campaign(**terms) for terms in merged]


def _merge(row: Row, old: Campaign | None) -> dict[str, Any]:
    terms = asdict(old) if old else dict(_DEFAULTS)
    for column, value in row.values.items():
        field = _FIELDS.get(column, column)
        terms[field] = _DEFAULTS[field] if value is None else value
    for column in ("start", "end"):
        if moment := row.values.get(column):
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
    count = len(stored)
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
            if campaign_id not in stored and (count := count + 1) == MAX_CAMPAIGNS + 1:
                cause = f"passes the limit of {MAX_CAMPAIGNS:,} campaigns, counting {len(stored):,} stored."
                faults.append(Fault(place, "id", f"{quote(campaign_id)} {cause}"))
    return faults


def _omission_faults(row: Row, old: Campaign | None, misnamed: set[str]) -> list[Fault]:
    reported = row.faulty | misnamed
    if "house" in reported:
        return []
    faults = []
    campaign_id = row.values.get("id")
    for column, field in _REQUIRED.items():
        if column in row.values:
            if row.values[column] is None:
                faults.append(Fault(row.place, column, "is empty. Only a house campaign can do without it."))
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
        if not MIN_TIME_MS <= time_ms <= MAX_TIME_MS:
            limits = f"{format_time(MIN_TIME_MS)} to {format_time(MAX_TIME_MS)}"
            cause = f"{_as_given(row, column, terms)} is outside the limits of {limits}."
            faults.append(Fault(row.place, column, cause))
    if not faults and not row.faulty & {"start", "end"} and terms["end_ms"] <= terms["start_ms"]:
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
    if terms["house"] and "house" not in row.faulty:
        if terms["daily_cap_micros"] is not None and "daily_cap" not in row.faulty:
            cause = "a house campaign spends nothing, so it cannot have a daily cap. Give an empty cell."
            faults.append(Fault(row.place, "daily_cap", cause))
        if terms["billing"] == "outcome" and "billing" not in row.faulty:
            cause = "a house campaign spends nothing, so it cannot be billed on outcome. Give an empty cell."
            faults.append(Fault(row.place, "billing", cause))
    return faults
