"""A compiled scanner that reads plain JSON impressions into columns, with no Python object for any of them.

A plain record has no escapes, only digits in its amounts and times, and only simple unknown fields. The
scanner rejects nothing: if any record of a run is not plain, the whole run is left to the JSON library.

Each kernel reads one piece of syntax from position `at`, and returns the position after it, or UNUSUAL.
No loop needs a bounds check, because each stops at a NUL and a NUL follows every record.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.engine.batch import Texts
from pipeline.engine.bounds import (
    MAX_AMOUNT_MICROS,
    MAX_BIDS,
    MAX_CAMPAIGNS,
    MAX_ID_BYTES,
    MAX_JSON_BYTES,
    MAX_REPLY_PARTITION,
    MAX_TIME_MS,
    MIN_TIME_MS,
)
from pipeline.engine.compiling import allocating_kernel, inline_kernel, kernel
from pipeline.formats.fields import NOBODY, camel_case
from pipeline.formats.json.runs import is_utf8

UNUSUAL = ABSENT = -1
# The first index of Fields.by_impression. Only the scanner uses the entries from _FLOOR on.
TIME, BID_COUNT, ID_BYTES, USER_BYTES = range(4)
_FLOOR, _DEADLINE, _REPLY_TO, _KEY_START, _KEY_BYTES, _HAS, _ENTRIES = range(4, 11)
_UNKNOWN_FIELD = 1  # A bit of _HAS. An optional field has the bit 1 << its index.


def _word(text: str) -> tuple[int, ...]:
    return tuple(text.encode())


def _both_names(field: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return _word(f'"{field}"'), _word(f'"{camel_case(field)}"')


_QUOTE, _BACKSLASH, _COLON, _COMMA, _OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _ZERO = b'"\\:,{}[]0'
_SPACE, _TAB, _NEWLINE, _RETURN = b" \t\n\r"
_ID, _USER, _TIME, _BIDS, _CAMPAIGN = map(_word, ('"id"', '"user"', '"time"', '"bids"', '"campaign"'))
_VALUE, _CAMEL_VALUE = _both_names("value_micros")
_COST, _CAMEL_COST = _both_names("cost_micros")
_FLOOR_NAME, _CAMEL_FLOOR = _both_names("floor_micros")
_KEY_NAME, _CAMEL_KEY = _both_names("exclusion_key")
_DEADLINE_NAME, _CAMEL_DEADLINE = _both_names("answer_by")
_PARTITION_NAME, _CAMEL_PARTITION = _both_names("reply_partition")
_NULL, _TRUE, _FALSE, _NOBODY = map(_word, ("null", "true", "false", NOBODY))
_PADDING = bytes(len(_NOBODY))  # so that the longest word can be compared at any position
_SHORTEST_BID = len('{"campaign":1,"valueMicros":0}')


class Fields(NamedTuple):
    """The fields of a run's impressions. The last three arrays have an entry for each bid."""

    by_impression: np.ndarray  # int64 [field, impression]; a time may be ABSENT
    text: np.ndarray  # each impression's id, then its user
    campaign: np.ndarray  # an index into the run's distinct campaign ids
    value: np.ndarray
    cost: np.ndarray


class OptionalFields(NamedTuple):
    """Each has an entry for each impression. The numbers are as in IMPRESSION."""

    floor_micros: np.ndarray
    exclusion_keys: Texts
    answer_by_ms: np.ndarray
    reply_to: np.ndarray


class _Names(NamedTuple):
    """A hash table that numbers campaign ids in order of appearance."""

    slots: np.ndarray  # open-addressed: an id's number plus 1, or 0 if the slot is free
    ends: np.ndarray  # the count of ids, then 0, then where each id ends in `text`
    text: np.ndarray  # each id, followed by a quote


class Scanned(NamedTuple):
    fields: Fields
    campaign_ids: list[str]  # distinct
    optional: OptionalFields | None  # None if no impression has any
    has_unknown_fields: bool


def scan(values: Sequence[Any]) -> Scanned | None:
    """Returns None if any record is not plain."""
    if not values or not all(values):
        return None
    joined = b"\0".join([*values, _PADDING])
    if not is_utf8(joined):
        return None
    source = np.frombuffer(joined, np.uint8)
    is_plain, has, ids, *columns = _scan(source, np.fromiter(map(len, values), np.int64))
    if not is_plain:
        return None
    found, optional = columns[0], None
    if has & ~_UNKNOWN_FIELD:
        optional = OptionalFields(
            floor_micros=found[_FLOOR],
            exclusion_keys=Texts(*_gather(source, found[_KEY_START], found[_KEY_BYTES])),
            answer_by_ms=found[_DEADLINE],
            reply_to=found[_REPLY_TO],
        )
    campaign_ids = ids.tobytes().decode().split('"')[:-1]
    return Scanned(Fields(*columns), campaign_ids, optional, bool(has & _UNKNOWN_FIELD))


@kernel
def _byte(source: np.ndarray, at: int) -> int:
    return source[np.uint64(at)]


@kernel
def _is(source: np.ndarray, at: int, word: tuple[int, ...]) -> bool:
    difference = 0
    for i in range(len(word)):
        difference |= _byte(source, at + i) ^ word[i]
    return difference == 0


@kernel
def _blanks(source: np.ndarray, at: int) -> int:
    while _byte(source, at) <= _SPACE and _byte(source, at) in (_SPACE, _TAB, _NEWLINE, _RETURN):
        at += 1
    return at


@kernel
def _mark(source: np.ndarray, at: int, mark: int) -> int:
    """Read a punctuation mark and the blanks around it. `at` may be UNUSUAL already."""
    if at == UNUSUAL:
        return UNUSUAL
    at = _blanks(source, at)
    return _blanks(source, at + 1) if _byte(source, at) == mark else UNUSUAL


@kernel
def _string(source: np.ndarray, at: int) -> int:
    if at == UNUSUAL or _byte(source, at) != _QUOTE:
        return UNUSUAL
    at += 1
    while _byte(source, at) != _QUOTE:
        if _byte(source, at) < _SPACE or _byte(source, at) == _BACKSLASH:
            return UNUSUAL
        at += 1
    return at + 1


@kernel
def _number(source: np.ndarray, start: int, least: int, most: int) -> tuple[int, int]:
    """Read a whole number, and return it too. A fraction or exponent stays unread, so the caller fails."""
    at, number = start, 0
    while at != UNUSUAL and _ZERO <= _byte(source, at) <= _ZERO + 9 and at < start + 18:
        number, at = number * 10 + _byte(source, at) - _ZERO, at + 1
    if at == start or (at > start + 1 and _byte(source, start) == _ZERO) or not least <= number <= most:
        return UNUSUAL, 0
    return at, number


@inline_kernel
def _amount(source: np.ndarray, at: int, least: int, most: int) -> tuple[int, int]:
    """Read the colon after a name, and then a whole number that may be in quotes."""
    at = _mark(source, at, _COLON)
    if at == UNUSUAL or _byte(source, at) != _QUOTE:
        return _number(source, at, least, most)
    at, number = _number(source, at + 1, least, most)
    return (at + 1 if at != UNUSUAL and _byte(source, at) == _QUOTE else UNUSUAL), number


@inline_kernel
def _text(source: np.ndarray, at: int) -> tuple[int, int, int]:
    """Read an id, which is a string or a number. Also return where its text starts, and its size."""
    if at == UNUSUAL:
        return UNUSUAL, 0, 0
    if _byte(source, at) == _QUOTE:
        end = _string(source, at)
        start, size = at + 1, end - at - 2
    else:
        end = at
        while _ZERO <= _byte(source, end) <= _ZERO + 9:
            end += 1
        start, size = at, end - at
        if size == 0 or (size > 1 and _byte(source, at) == _ZERO):
            end = UNUSUAL
    return (UNUSUAL, 0, 0) if end == UNUSUAL or size > MAX_ID_BYTES else (end, start, size)


@kernel
def _unknown_field(source: np.ndarray, at: int) -> int:
    at = _mark(source, _string(source, at), _COLON)
    if at == UNUSUAL or _byte(source, at) == _QUOTE:
        return _string(source, at)
    if _is(source, at, _NULL) or _is(source, at, _TRUE):
        return at + len(_NULL)
    return at + len(_FALSE) if _is(source, at, _FALSE) else _number(source, at, 0, 10**18)[0]


@kernel
def _other_field(source: np.ndarray, start: int, found: np.ndarray, j: int) -> int:
    """Read an optional field of impression j into `found`, or pass over an unknown one."""
    if _is(source, start, _FLOOR_NAME) or _is(source, start, _CAMEL_FLOOR):
        field, least, most = _FLOOR, 0, MAX_AMOUNT_MICROS
    elif _is(source, start, _DEADLINE_NAME) or _is(source, start, _CAMEL_DEADLINE):
        field, least, most = _DEADLINE, MIN_TIME_MS, MAX_TIME_MS
    elif _is(source, start, _PARTITION_NAME) or _is(source, start, _CAMEL_PARTITION):
        field, least, most = _REPLY_TO, 0, MAX_REPLY_PARTITION
    elif _is(source, start, _KEY_NAME) or _is(source, start, _CAMEL_KEY):
        field, least, most = _KEY_START, 0, 0
    else:
        found[_HAS, j] |= _UNKNOWN_FIELD
        return _unknown_field(source, start)
    at = _string(source, start)
    value_at = _mark(source, at, _COLON)
    if value_at == UNUSUAL or found[_HAS, j] & 1 << field:
        return UNUSUAL
    found[_HAS, j] |= 1 << field
    if _is(source, value_at, _NULL):
        return value_at + len(_NULL)
    if field == _KEY_START:
        at, found[_KEY_START, j], found[_KEY_BYTES, j] = _text(source, value_at)
    else:
        at, number = _amount(source, at, least, most)
        found[field, j] = number + 1 if field == _REPLY_TO else number
    return at


@kernel
def _copy(source: np.ndarray, start: int, end: int, target: np.ndarray, at: int) -> int:
    for i in range(end - start):
        target[np.uint64(at + i)] = _byte(source, start + i)
    return at + end - start


@kernel
def _number_of(names: _Names, source: np.ndarray, start: int, end: int) -> int:
    """The number of the id in source[start:end]. UNUSUAL if no slot is free."""
    slots, ends, digest = names.slots, names.ends, 0
    for at in range(start, end):
        digest = digest * 31 + _byte(source, at)
    for probe in range(64):
        slot = ((digest * 0x2545F4914F6CDD1D >> 32) + probe) & (len(slots) - 1)
        if slots[slot] == 0:
            slots[slot] = ends[0] = number = ends[0] + 1
            at = _copy(source, start, end, names.text, ends[number])
            names.text[at], ends[number + 1] = _QUOTE, at + 1
            return number - 1
        number, at = slots[slot], start
        while at < end and _byte(names.text, ends[number] + at - start) == _byte(source, at):
            at += 1
        if at == end and _byte(names.text, ends[number] + at - start) == _QUOTE:
            return number - 1
    return UNUSUAL


@kernel
def _bid(source: np.ndarray, at: int, names: _Names) -> tuple[int, int, int, int, int]:
    """Read one bid. Also return its campaign's number, its value, its cost and its bits for _HAS."""
    campaign = value = cost = ABSENT
    has, at = 0, _mark(source, at, _OPEN)
    while at != UNUSUAL:
        if _is(source, at, _CAMPAIGN):
            at, start, size = _text(source, _mark(source, at + len(_CAMPAIGN), _COLON))
            if campaign != ABSENT or size == 0:
                break
            campaign = _number_of(names, source, start, start + size)
            if campaign == UNUSUAL:
                break
        elif _is(source, at, _VALUE):
            at, value = _amount(source, at + len(_VALUE), 0, MAX_AMOUNT_MICROS)
        elif _is(source, at, _COST):
            at, cost = _amount(source, at + len(_COST), 0, MAX_AMOUNT_MICROS)
        elif _is(source, at, _CAMEL_VALUE):
            if value != ABSENT:
                break
            at, value = _amount(source, at + len(_CAMEL_VALUE), 0, MAX_AMOUNT_MICROS)
        elif _is(source, at, _CAMEL_COST):
            if cost != ABSENT:
                break
            at, cost = _amount(source, at + len(_CAMEL_COST), 0, MAX_AMOUNT_MICROS)
        else:
            at, has = _unknown_field(source, at), _UNKNOWN_FIELD
        end = _mark(source, at, _CLOSE)
        if end != UNUSUAL and campaign != ABSENT and value != ABSENT:
            return end, campaign, value, value if cost == ABSENT else cost, has
        at = _mark(source, at, _COMMA)
    return UNUSUAL, 0, 0, 0, 0


@kernel
def _bids(source: np.ndarray, at: int, names: _Names, found: Fields, first: int) -> tuple[int, int, int]:
    """Read a list of bids into `found` from index `first`. Also return their count and bits for _HAS."""
    count, any_has, at = 0, 0, _mark(source, at, _OPEN_LIST)
    while at != UNUSUAL and _byte(source, at) != _CLOSE_LIST and count < MAX_BIDS:
        at, b = _mark(source, at, _COMMA) if count else at, first + count
        at, found.campaign[b], found.value[b], found.cost[b], has = _bid(source, at, names)
        count, any_has = count + 1, any_has | has
    return _mark(source, at, _CLOSE_LIST), count, any_has


@kernel
def _impression(
    source: np.ndarray, at: int, names: _Names, found: Fields, j: int, first: int, text_at: int
) -> int:
    """Read impression j into `found`, with its bids from index `first` and its text from `text_at`."""
    id_start = id_bytes = user_start = user_bytes = 0
    time_ms = count = ABSENT
    at = _mark(source, at, _OPEN)
    while at != UNUSUAL:
        if _is(source, at, _ID):
            at, id_start, id_bytes = _text(source, _mark(source, at + len(_ID), _COLON))
            if id_bytes == 0:
                break
        elif _is(source, at, _USER):
            at = _mark(source, at + len(_USER), _COLON)
            if at != UNUSUAL and _is(source, at, _NULL):
                at, user_bytes = at + len(_NULL), 0
            else:
                at, user_start, user_bytes = _text(source, at)
                if user_bytes == len(_NOBODY) and _is(source, user_start, _NOBODY):
                    user_bytes = 0
        elif _is(source, at, _TIME):
            at, time_ms = _amount(source, at + len(_TIME), MIN_TIME_MS, MAX_TIME_MS)
        elif _is(source, at, _BIDS):
            at = _mark(source, at + len(_BIDS), _COLON) if count == ABSENT else UNUSUAL
            at, count, has = _bids(source, at, names, found, first)
            found.by_impression[_HAS, j] |= has
        else:
            at = _other_field(source, at, found.by_impression, j)
        end = _mark(source, at, _CLOSE)
        if end != UNUSUAL and id_bytes and count != ABSENT:
            text_at = _copy(source, id_start, id_start + id_bytes, found.text, text_at)
            _copy(source, user_start, user_start + user_bytes, found.text, text_at)
            found.by_impression[TIME, j], found.by_impression[BID_COUNT, j] = time_ms, count
            found.by_impression[ID_BYTES, j], found.by_impression[USER_BYTES, j] = id_bytes, user_bytes
            return end
        at = _mark(source, at, _COMMA)
    return UNUSUAL


@allocating_kernel
def _scan(source: np.ndarray, sizes: np.ndarray) -> tuple[Any, ...]:
    most = len(source) // _SHORTEST_BID + 1  # One more for a last bid that turns out not to be plain.
    slots = 64
    while slots < min(most, 4 * MAX_CAMPAIGNS):
        slots *= 2
    names = _Names(np.zeros(slots, np.int32), np.empty(most + 2, np.int32), np.empty(len(source), np.uint8))
    names.ends[:2] = 0
    counts, text = np.zeros((_ENTRIES, len(sizes)), np.int64), np.empty(len(source), np.uint8)
    campaign, value, cost = np.empty(most, np.int32), np.empty(most, np.int64), np.empty(most, np.int64)
    found = Fields(counts, text, campaign, value, cost)
    j = at = bids = text_at = has = 0
    while j < len(sizes) and sizes[j] <= MAX_JSON_BYTES:
        if _impression(source, at, names, found, j, bids, text_at) != at + sizes[j]:
            break
        bids, text_at = bids + counts[BID_COUNT, j], text_at + counts[ID_BYTES, j] + counts[USER_BYTES, j]
        j, at, has = j + 1, at + sizes[j] + 1, has | counts[_HAS, j]
    ids, text = names.text[: names.ends[names.ends[0] + 1]], text[:text_at].copy()
    return j == len(sizes), has, ids, counts, text, campaign[:bids], value[:bids], cost[:bids]


@allocating_kernel
def _gather(source: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copy pieces of the source into the two arrays of a Texts."""
    data, first = np.empty(sizes.sum(), np.uint8), np.zeros(len(sizes) + 1, np.int64)
    for j in range(len(sizes)):
        first[j + 1] = _copy(source, starts[j], starts[j] + sizes[j], data, first[j])
    return data, first
