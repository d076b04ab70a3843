"""JSON: a list of campaigns, that list under "campaigns", or one object after another."""

import json
import re
from typing import Any

from pipeline.formats.campaigns.faults import Fault, FileError, Place, quote
from pipeline.formats.campaigns.headings import Renames
from pipeline.formats.campaigns.table import (
    MAX_ROWS,
    TOO_MANY_CAMPAIGNS,
    Number,
    Table,
    Unusable,
    check_width,
    trim,
)

_SPACE = re.compile(r"\s*")


class _Object(tuple[tuple[str, Any], ...]):
    """A JSON object as (key, value) pairs. A dict would hide a repeated key."""


# Numbers stay as their text, so that 33.30 never passes through a float.
_DECODER = json.JSONDecoder(
    object_pairs_hook=_Object, parse_float=Number, parse_int=Number, parse_constant=Number
)


def is_json(text: str) -> bool:
    """Whether the text starts like JSON. A bracket is not enough: a CSV title may be `[Draft] Spring`."""
    return bool(
        re.match(r'\s*+(/[/*].*+\s*+)?(\{\s*(["\'}/]|\w+\s*:|$)|\[\s*([\[\]{"/]|[\d.]+\s*,|$))', text)
    )


def read_json(text: str, renames: Renames) -> Table:
    table = Table(favours_point=True)
    matched: dict[tuple[str, ...], dict[int, str]] = {}
    all_keys: set[str] = set()
    if len(entries := _entries(text)) > MAX_ROWS:
        raise FileError(TOO_MANY_CAMPAIGNS)
    for row, entry in enumerate(entries, 1):
        if not isinstance(entry, _Object):
            cause = 'is not an object such as {"id": "shoes", "budget": 1500}.'
            table.faults.append(Fault(Place(row), "", cause))
            continue
        label = next((value for key, value in entry if key == "id" and isinstance(value, str)), "")
        place = Place(row, f"id {quote(label)}" if label else "")
        keys = tuple(key for key, _ in entry)
        if keys not in matched:
            all_keys.update(keys)
            check_width(place, max(len(keys), len(all_keys)))
            matched[keys] = table.match_headings(place, keys, renames)
        table.add_row(place, {column: _cell(column, entry[at][1]) for at, column in matched[keys].items()})
    return table


def _entries(text: str) -> list[Any]:
    values: list[Any] = []
    position = 0
    try:
        while len(values) <= MAX_ROWS and (space := _SPACE.match(text, position)) and space.end() < len(text):
            value, position = _DECODER.raw_decode(text, space.end())
            values.append(value)
    except json.JSONDecodeError as error:
        raise FileError(
            f"is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except RecursionError:
        raise FileError("is nested too deeply to be a list of campaigns.") from None
    if len(values) > 1:
        return values
    (document,) = values
    if not isinstance(document, _Object):
        return document if isinstance(document, list) else values
    lists = [value for key, value in document if key.strip().casefold() == "campaigns"]
    if len(lists) > 1 or (lists and not isinstance(lists[0], list)):
        raise FileError('must have one list under "campaigns".')
    return lists[0] if lists else values


def _cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return trim(value)
    if isinstance(value, bool) and column not in ("id", "parent"):
        return "true" if value else "false"
    is_list_of_texts = isinstance(value, list) and all(isinstance(part, str) for part in value)
    if is_list_of_texts and column in ("dayparts", "frequency_cap"):
        return ";".join(value)
    return Unusable("must be text or a number.")
