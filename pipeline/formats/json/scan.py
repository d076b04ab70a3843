"""A compiled scanner that reads plain JSON impressions into columns, with no Python object for any of them.

A plain record has no escapes, whole numbers for amounts and times, and only simple unknown fields. The
scanner rejects nothing: if any record of a run is not plain, the whole run is left to the JSON library.

Each kernel reads one piece of syntax from position `at`, and returns the position after it, or UNUSUAL.
No loop needs a bounds check, because each stops at a NUL and a NUL follows every record.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.engine.bounds import (
    MAX_AMOUNT_MICROS,
    MAX_BIDS,
    MAX_CAMPAIGNS,
    MAX_ID_BYTES,
    MAX_JSON_BYTES,
    MAX_TIME_MS,
    MIN_TIME_MS,
)
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.formats.json.runs import is_utf8

UNUSUAL = ABSENT = -1
TIME, BID_COUNT, ID_BYTES, USER_BYTES = range(4)  # the first index of Fields.by_impression

_QUOTE, _BACKSLASH, _COLON, _COMMA, _OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _ZERO = b'"\\:,{}[]0'
_SPACE, _TAB, _NEWLINE, _RETURN = b" \t\n\r"
_ID, _USER, _TIME, _BIDS = (tuple(word) for word in (b'"id"', b'"user"', b'"time"', b'"bids"'))
_CAMPAIGN, _VALUE, _COST = (tuple(word) for word in (b'"campaign"', b'"value_micros"', b'"cost_micros"'))
_NULL, _TRUE, _FALSE = (tuple(word) for word in (b"null", b"true", b"false"))
_PADDING = bytes(len(_VALUE))  # so that a word can be compared at any position
_SHORTEST_BID = len('{"campaign":"a","value_micros":0}')


class Fields(NamedTuple):
    """The fields of a run's impressions. The last three arrays have an entry for each bid."""

    by_impression: np.ndarray  # int64 [field, impression]; a time may be ABSENT
    text: np.ndarray  # each impression's id, then its user
    campaign: np.ndarray  # an index into the run's distinct campaign ids
    value: np.ndarray
    cost: np.ndarray


class _Names(NamedTuple):
    """A hash table that numbers campaign ids in order of appearance."""

    slots: np.ndarray  # open-addressed: an id's number plus 1, or 0 if the slot is free
    ends: np.ndarray  # the count of ids, then 0, then where each id ends in `text`
    text: np.ndarray  # each id, followed by a quote


def scan(values: Sequence[Any]) -> tuple[Fields, list[str]] | None:
    """Return the fields and the distinct campaign ids, or None if any record is not plain."""
    if not values or not all(values):
        return None
    source = b"\0".join([*values, _PADDING])
    if not is_utf8(source):
        return None
    is_plain, ids, *fields = _scan(np.frombuffer(source, np.uint8), np.fromiter(map(len, values), np.int64))
    return (Fields(*fields), ids.tobytes().decode().split('"')[:-1]) if is_plain else None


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


@kernel
def _unknown_field(source: np.ndarray, at: int) -> int:
    at = _mark(source, _string(source, at), _COLON)
    if at == UNUSUAL or _byte(source, at) == _QUOTE:
        return _string(source, at)
    if _is(source, at, _NULL) or _is(source, at, _TRUE):
        return at + len(_NULL)
    return at + len(_FALSE) if _is(source, at, _FALSE) else _number(source, at, 0, 10**18)[0]


@kernel
def _copy(source: np.ndarray, start: int, end: int, target: np.ndarray, at: int) -> int:
    for i in range(end - start):
        target[np.uint64(at + i)] = _byte(source, start + i)
    return at + end - start


@kernel
def _number_of(names: _Names, source: np.ndarray, start: int, end: int) -> int:
    """The number of the id in source[start:end], closing quote included. UNUSUAL if no slot is free."""
    slots, ends, digest = names.slots, names.ends, 0
    for at in range(start, end):
        digest = digest * 31 + _byte(source, at)
    for probe in range(64):
        slot = ((digest * 0x2545F4914F6CDD1D >> 32) + probe) & (len(slots) - 1)
        if slots[slot] == 0:
            slots[slot] = ends[0] = number = ends[0] + 1
            ends[number + 1] = _copy(source, start, end, names.text, ends[number])
            return number - 1
        number, at = slots[slot], start
        while at < end and _byte(names.text, ends[number] + at - start) == _byte(source, at):
            at += 1
        if at == end:
            return number - 1
    return UNUSUAL


@kernel
def _bid(source: np.ndarray, at: int, names: _Names) -> tuple[int, int, int, int]:
    """Read one bid, and also return its campaign's number, its value and its cost."""
    campaign = value = cost = ABSENT
    at = _mark(source, at, _OPEN)
    while at != UNUSUAL:
        if _is(source, at, _CAMPAIGN):
            start = _mark(source, at + len(_CAMPAIGN), _COLON)
            at = _string(source, start)
            if campaign != ABSENT or at == UNUSUAL or not 2 < at - start <= MAX_ID_BYTES + 2:
                break
            campaign = _number_of(names, source, start + 1, at)
            if campaign == UNUSUAL:
                break
        elif _is(source, at, _VALUE):
            at, value = _number(source, _mark(source, at + len(_VALUE), _COLON), 0, MAX_AMOUNT_MICROS)
        elif _is(source, at, _COST):
            at, cost = _number(source, _mark(source, at + len(_COST), _COLON), 0, MAX_AMOUNT_MICROS)
        else:
            at = _unknown_field(source, at)
        end = _mark(source, at, _CLOSE)
        if end != UNUSUAL and campaign != ABSENT and value != ABSENT:
            return end, campaign, value, value if cost == ABSENT else cost
        at = _mark(source, at, _COMMA)
    return UNUSUAL, 0, 0, 0


@kernel
def _bids(source: np.ndarray, at: int, names: _Names, found: Fields, first: int) -> tuple[int, int]:
    """Read a list of bids into `found` from index `first`, and also return their count."""
    count, at = 0, _mark(source, at, _OPEN_LIST)
    while at != UNUSUAL and _byte(source, at) != _CLOSE_LIST and count < MAX_BIDS:
        at, b = _mark(source, at, _COMMA) if count else at, first + count
        at, found.campaign[b], found.value[b], found.cost[b] = _bid(source, at, names)
        count += 1
    return _mark(source, at, _CLOSE_LIST), count


@kernel
def _impression(
    source: np.ndarray, at: int, names: _Names, found: Fields, j: int, first: int, text_at: int
) -> int:
    """Read impression j into `found`, with its bids from index `first` and its text from `text_at`."""
    id_start = id_end = user_start = user_end = 0
    time_ms = count = ABSENT
    at = _mark(source, at, _OPEN)
    while at != UNUSUAL:
        if _is(source, at, _ID):
            id_start = _mark(source, at + len(_ID), _COLON)
            at = id_end = _string(source, id_start)
        elif _is(source, at, _USER):
            at = user_start = user_end = _mark(source, at + len(_USER), _COLON)
            if at != UNUSUAL and _is(source, at, _NULL):
                at += len(_NULL)
            else:
                at = user_end = _string(source, at)
        elif _is(source, at, _TIME):
            at, time_ms = _number(source, _mark(source, at + len(_TIME), _COLON), MIN_TIME_MS, MAX_TIME_MS)
        elif _is(source, at, _BIDS):
            at = _mark(source, at + len(_BIDS), _COLON) if count == ABSENT else UNUSUAL
            at, count = _bids(source, at, names, found, first)
        else:
            at = _unknown_field(source, at)
        id_bytes, user_bytes = id_end - id_start - 2, max(user_end - user_start - 2, 0)
        if max(id_bytes, user_bytes) > MAX_ID_BYTES or (id_end and id_bytes <= 0):
            break
        end = _mark(source, at, _CLOSE)
        if end != UNUSUAL and id_end and count != ABSENT:
            text_at = _copy(source, id_start + 1, id_end - 1, found.text, text_at)
            _copy(source, user_start + 1, user_start + 1 + user_bytes, found.text, text_at)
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
    counts, text = np.empty((4, len(sizes)), np.int64), np.empty(len(source), np.uint8)
    campaign, value, cost = np.empty(most, np.int32), np.empty(most, np.int64), np.empty(most, np.int64)
    found = Fields(counts, text, campaign, value, cost)
    j = at = bids = text_at = 0
    while j < len(sizes) and sizes[j] <= MAX_JSON_BYTES:
        if _impression(source, at, names, found, j, bids, text_at) != at + sizes[j]:
            break
        bids, text_at = bids + counts[BID_COUNT, j], text_at + counts[ID_BYTES, j] + counts[USER_BYTES, j]
        j, at = j + 1, at + sizes[j] + 1
    ids = names.text[: names.ends[names.ends[0] + 1]]
    return j == len(sizes), ids, counts, text[:text_at].copy(), campaign[:bids], value[:bids], cost[:bids]
