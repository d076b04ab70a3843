"""Reads an Arrow array into a numpy column, and marks its bad entries.

Callers have run Arrow's structural validation. Full validation is done here, one array at a time, so that
ignored columns are skipped and invalid UTF-8 rejects only its row. A marked entry rejects its row, while
a Fault that these functions raise rejects the whole record.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.engine.batch import Texts
from pipeline.engine.bounds import (
    MAX_AMOUNT_MICROS,
    MAX_CAMPAIGNS,
    MAX_ID_BYTES,
    MAX_REPLY_PARTITION,
    MAX_TIME_MS,
    MIN_TIME_MS,
)
from pipeline.formats.arrow.bounds import Expansion
from pipeline.formats.campaign_ids import keys_of, times_forgotten
from pipeline.formats.fields import (
    NOBODY,
    check_amount,
    check_id,
    check_partition,
    check_time,
    check_timestamp,
)
from pipeline.formats.rejects import Fault, malformed, over_limit

Values = TypeVar("Values")

_AS_BINARY = {
    pa.string().id: pa.binary(),
    pa.binary().id: pa.binary(),
    pa.large_string().id: pa.large_binary(),
    pa.large_binary().id: pa.large_binary(),
    pa.string_view().id: pa.binary_view(),
    pa.binary_view().id: pa.binary_view(),
}
_TICKS_A_MILLISECOND = {"ms": 1, "us": 1_000, "ns": 1_000_000}
_PLAIN_ISO_TIME = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)?$"
_LONGEST_INTEGER = 20
_MAX_CACHED_DICTIONARY_BYTES = 2 << 20


class Column(NamedTuple, Generic[Values]):
    """One field of every row. `bad` marks the invalid entries, and `check(j)` raises entry j's Fault."""

    values: Values
    bad: np.ndarray | None
    check: Callable[[int], object]


def wrong_type(field: str, array: pa.Array, expected: str) -> Fault:
    return malformed(f"{field} must be {expected}, not {str(array.type)[:60]}")


def nulls_of(array: pa.Array) -> np.ndarray | None:
    return array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None


def either(*marks: np.ndarray | None) -> np.ndarray | None:
    present = [mark for mark in marks if mark is not None]
    return np.logical_or.reduce(present) if present else None


def read_texts(field: str, array: pa.Array, expansion: Expansion, *, required: bool) -> Column[Texts]:
    """Read ids, users or exclusion keys. A null or bad entry reads as empty, as does the user NOBODY."""
    entries, index = _read_entries(field, array, expansion)
    sizes = np.diff(_offsets_of(entries))
    if field == "user" and (sizes == len(NOBODY)).any():
        entries = pc.if_else(pc.equal(entries, pa.scalar(NOBODY.encode(), entries.type)), b"", entries)
        sizes = np.diff(_offsets_of(entries))
    bad = (sizes > MAX_ID_BYTES) | (required & (sizes == 0))
    if not _is_utf8(entries):
        bad |= np.array([_decode(entry) is None for entry in entries.to_pylist()], bool)
    texts = entries
    if bad.any():
        texts, sizes = pc.if_else(bad, b"", entries), np.where(bad, 0, sizes)
    if index is not None:
        expansion.add(int(sizes[index].sum()))
        texts, bad = texts.take(index), bad[index]
    return Column(
        _to_texts(texts),
        bad if bad.any() else None,
        lambda j: _check_entry(field, entries, j if index is None else index[j]),
    )


def read_campaigns(array: pa.Array, expansion: Expansion) -> Column[dict[str, np.ndarray]]:
    """The values are a Batch's `keys`, which are distinct, and `campaign`, each bid's index into them."""
    entries, index = _read_entries("campaign", array, expansion)
    if index is None:
        encoded = entries.dictionary_encode()
        entries, index = encoded.dictionary, encoded.indices.to_numpy()
    elif len(entries) > min(len(index), MAX_CAMPAIGNS):  # Drop unused entries: each costs a look-up.
        used, index = np.unique(index, return_inverse=True)
        entries = entries.take(used)
    if len(entries) > MAX_CAMPAIGNS:
        raise over_limit(f"campaign has more than the limit of {MAX_CAMPAIGNS} different values")
    data, first = _to_texts(entries)
    is_small = data.nbytes + first.nbytes <= _MAX_CACHED_DICTIONARY_BYTES
    look_up = _look_up if is_small else _look_up.__wrapped__
    keys, renumbered = look_up(data.tobytes(), first.tobytes(), times_forgotten())
    campaign = index.astype(np.int32) if renumbered is None else renumbered[index]
    bad = None if renumbered is None or campaign.min(initial=0) >= 0 else campaign < 0
    values = {"keys": keys.copy(), "campaign": campaign}
    return Column(values, bad, lambda b: _check_entry("campaign", entries, index[b]))


def read_amounts(field: str, array: pa.Array, default: np.ndarray | int | None) -> Column[np.ndarray]:
    """Read amounts in micros. A null takes the default, and is bad if there is none."""
    amounts, bad = _read_whole_numbers(field, array, default, most=MAX_AMOUNT_MICROS)
    return Column(amounts, bad, lambda j: check_amount(field, array[j].as_py()))


def read_partitions(field: str, array: pa.Array) -> Column[np.ndarray]:
    """A null reads as -1."""
    partitions, bad = _read_whole_numbers(field, array, -1, most=MAX_REPLY_PARTITION)
    return Column(partitions, bad, lambda j: check_partition(field, array[j].as_py()))


def _read_whole_numbers(
    field: str, array: pa.Array, default: np.ndarray | int | None, *, most: int
) -> tuple[np.ndarray, np.ndarray | None]:
    numbers, nulls = _read_numbers(field, array, "an integer")
    bad = None
    if numbers.dtype.kind == "f":
        bad = ~((numbers >= 0) & (numbers <= most) & (numbers == np.floor(numbers)))
        numbers = np.where(bad, 0, numbers)
    elif numbers.min(initial=0) < 0 or numbers.max(initial=0) > most:
        bad = (numbers < 0) | (numbers > most)
    whole = numbers.astype(np.int64)
    if default is None:
        bad = either(bad, nulls)
    elif nulls is not None:
        np.copyto(whole, default, where=nulls)
    return whole, bad


def read_times(
    field: str, array: pa.Array, timestamp_ms: int | None, expansion: Expansion
) -> Column[np.ndarray]:
    """Read times in epoch milliseconds. A null takes the record's timestamp, or is 0 if none is given."""
    stated: Callable[[int], float | str]
    if array.type.id in _AS_BINARY or pa.types.is_dictionary(array.type):
        entries, index = _read_entries(field, array, expansion)
        numbers, nulls = _parse_times(entries), nulls_of(array)
        if index is not None:
            numbers = numbers[index]

        def stated(j: int) -> str:
            return _start_of(entries, j if index is None else index[j]).decode(errors="replace")
    else:
        is_timestamp = pa.types.is_timestamp(array.type)
        ticks = array.view(pa.int64()) if is_timestamp else array
        numbers, nulls = _read_numbers(field, ticks, "an integer, a timestamp or a string")
        if is_timestamp and array.type.unit == "s":
            numbers = numbers.clip(0, MAX_TIME_MS) * 1000
        elif is_timestamp:
            numbers = numbers // _TICKS_A_MILLISECOND[array.type.unit]
        stated = numbers.item

    def default_ms() -> int:
        return 0 if timestamp_ms is None else check_timestamp(timestamp_ms)

    bad = ~((numbers >= MIN_TIME_MS) & (numbers < MAX_TIME_MS + 1))
    times_ms = np.where(bad, 0, numbers).astype(np.int64)
    if nulls is not None:
        with suppress(Fault):
            times_ms[nulls], bad[nulls] = default_ms(), False

    def check(j: int) -> int:
        return default_ms() if nulls is not None and nulls[j] else check_time(stated(j), field)

    return Column(times_ms, bad if bad.any() else None, check)


def _read_numbers(field: str, array: pa.Array, expected: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the numbers, with 0 for a null, and the mask of nulls if there are any."""
    if pa.types.is_null(array.type):
        return np.zeros(len(array), np.uint8), np.ones(len(array), bool)
    if not (pa.types.is_integer(array.type) or pa.types.is_float64(array.type)):
        raise wrong_type(field, array, expected)
    array.validate(full=True)
    nulls = nulls_of(array)
    return (array if nulls is None else array.fill_null(0)).to_numpy(), nulls


def _read_entries(field: str, array: pa.Array, expansion: Expansion) -> tuple[pa.Array, np.ndarray | None]:
    """Return the strings as large_binary with no nulls. For a dictionary, also return each row's index."""
    if pa.types.is_null(array.type):
        return pa.array([b""], pa.large_binary()), np.zeros(len(array), np.uint8)
    if not pa.types.is_dictionary(array.type):
        return _to_binary(field, array, expansion), None
    entries = _to_binary(field, array.dictionary, expansion)
    index, nulls = _read_numbers(field, array.indices, "a string")
    stated = index if nulls is None else index[~nulls]
    if len(stated) and not 0 <= stated.min() <= stated.max() < len(entries):
        raise malformed(f"{field} has an index outside its dictionary")
    if nulls is not None:
        index = np.where(nulls, len(entries), index.astype(np.int64))
        entries = pa.concat_arrays([entries, pa.array([b""], pa.large_binary())])
    return entries, index


def _to_binary(field: str, array: pa.Array, expansion: Expansion) -> pa.Array:
    if pa.types.is_integer(array.type):
        array.validate(full=True)
        expansion.add(len(array) * (8 + _LONGEST_INTEGER))
        array = array.cast(pa.large_string())
    if array.type.id not in _AS_BINARY and not pa.types.is_null(array.type):
        raise wrong_type(field, array, "a string or an integer")
    if not len(array):  # its buffers may be missing
        return pa.array([], pa.large_binary())
    if pa.types.is_null(array.type):  # with no buffers, it could claim any length
        expansion.add(8 * len(array))
    else:
        array = array.view(_AS_BINARY[array.type.id])
    if pa.types.is_binary_view(array.type):  # views can overlap; each starts with its size
        views = np.frombuffer(array.buffers()[1], np.uint32, 4 * len(array), 16 * array.offset)
        expansion.add(int(views[::4].sum(dtype=np.int64)))
    array.validate(full=True)
    array = array.cast(pa.large_binary())
    return array.fill_null(b"") if array.null_count else array


def _offsets_of(entries: pa.Array) -> np.ndarray:
    return np.frombuffer(entries.buffers()[1], np.int64, len(entries) + 1, 8 * entries.offset)


def _to_texts(entries: pa.Array) -> Texts:
    offsets = _offsets_of(entries)
    data = np.frombuffer(entries.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
    return Texts(data.copy(), offsets - offsets[0])


def _is_utf8(entries: pa.Array) -> bool:
    try:
        entries.view(pa.large_string()).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decode(entry: bytes) -> str | None:
    try:
        return entry.decode()
    except UnicodeDecodeError:
        return None


def _start_of(entries: pa.Array, j: int) -> bytes:
    """The first bytes of entry j, enough to check it. Many rows may share one huge entry."""
    start, end = _offsets_of(entries)[int(j) :][:2].tolist()
    end = min(end, start + MAX_ID_BYTES + 1)
    return entries.buffers()[2][start:end].to_pybytes() if end > start else b""


def _check_entry(field: str, entries: pa.Array, j: int) -> None:
    entry = _start_of(entries, j)
    if len(entry) <= MAX_ID_BYTES and _decode(entry) is None:
        raise malformed(f"{field} is not valid UTF-8")
    check_id(field, entry.decode(errors="replace"))


@lru_cache(maxsize=16)
def _look_up(data: bytes, first: bytes, forgotten: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a dictionary's distinct keys, and each entry's index into them, which is -1 for a bad entry.

    The indexes are None if every entry is good and distinct. `forgotten` serves only to expire the cache.
    """
    spans = pairwise(np.frombuffer(first, np.int64).tolist())
    texts = [_decode(data[start:end]) if 0 < end - start <= MAX_ID_BYTES else None for start, end in spans]
    numbers = {text: number for number, text in enumerate(dict.fromkeys(filter(None, texts)))}
    if len(numbers) == len(texts):
        return keys_of(numbers), None
    return keys_of(numbers), np.array([numbers[text] if text else -1 for text in texts], np.int32)


def _parse_times(entries: pa.Array) -> np.ndarray:
    """Arrow parses the usual spelling, and the JSON reader's parser any other. A bad time reads as 0."""
    times_ms = np.zeros(len(entries), np.int64)
    unparsed = np.diff(_offsets_of(entries)) > 0
    is_plain = pc.match_substring_regex(entries, _PLAIN_ISO_TIME)
    plain = entries.filter(is_plain).cast(pa.string())
    has_offset = pc.match_substring_regex(plain, r"(Z|[+-]\d\d:\d\d)$")
    with suppress(pa.ArrowInvalid):  # Some entry is not a date, such as 30 February.
        zoned = pc.if_else(has_offset, plain, pc.binary_join_element_wise(plain, "Z", ""))
        nanoseconds = zoned.cast(pa.timestamp("ns", "UTC")).view(pa.int64()).to_numpy()
        parsed = is_plain.to_numpy(zero_copy_only=False)
        times_ms[parsed], unparsed[parsed] = nanoseconds // _TICKS_A_MILLISECOND["ns"], False
    for j in np.flatnonzero(unparsed).tolist():
        with suppress(Fault):
            times_ms[j] = check_time(_start_of(entries, j).decode(errors="replace"))
    return times_ms
