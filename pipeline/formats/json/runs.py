"""Decoding a run of JSON records, each one judged alone.

A strict decoder takes the usual record at C speed. Only a record that it refuses is read again,
field by field, which either accepts an unusual spelling or names the fault.
"""

import re
import struct
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np

from pipeline.engine.bounds import MAX_JSON_BYTES, MAX_NESTING, MIN_TIME_MS
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.formats.fields import check_id, check_time, check_timestamp, is_id
from pipeline.formats.records import Impression, Outcome
from pipeline.formats.rejects import Fault, Reject, malformed, over_limit

Record = TypeVar("Record", Impression, Outcome)

_QUOTE, _BACKSLASH, _COMMA, _SPACE, _OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST = b'"\\, {}[]'


class Run(NamedTuple):
    """The accepted records of a run, with an entry for each in the three sequences that follow."""

    records: list[Any]
    offsets: Sequence[int]
    timestamps_ms: Sequence[int]
    times_ms: list[int]
    rejects: list[Reject]


class RunDecoder(Generic[Record]):
    """`reread` makes a record from a value that the strict decoder refused, or raises what is wrong."""

    def __init__(self, kind: type[Record], reread: Callable[[bytes], Record]) -> None:
        self._strict: Callable[[bytes], Record] = msgspec.json.Decoder(kind).decode
        self._reread: Callable[[bytes], Record] = reread

    def decode(
        self, values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
    ) -> Run:
        """The strict decoder counts an id's characters, so the caller has still to count its bytes."""
        records: list[Any] = []
        faults: dict[int, Fault] = {}
        decoded = map(self._strict, _screen(values))
        while len(records) < len(values):
            try:
                records.extend(decoded)  # keeps what came before an error, and resumes after it
            except msgspec.DecodeError:
                records.append(self._read_slowly(values[len(records)], len(records), faults))
        return _finish(records, values, offsets, timestamps_ms, faults)

    def decode_slowly(
        self, values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
    ) -> Run:
        """Every check, on every record."""
        faults: dict[int, Fault] = {}
        records = [self._read_slowly(value, j, faults) for j, value in enumerate(values)]
        return _finish(records, values, offsets, timestamps_ms, faults)

    def _read_slowly(self, value: bytes | None, j: int, faults: dict[int, Fault]) -> Record | None:
        try:
            return self._reread(_check_text(value))
        except msgspec.ValidationError as error:
            faults[j] = malformed(str(error).replace("int | float | null", "number"))
        except msgspec.DecodeError as error:
            faults[j] = malformed(f"not valid JSON: {_explain_syntax(error, value or b'')}")
        except Fault as fault:
            faults[j] = fault.with_traceback(None)
        return None


def int64s(numbers: Sequence[int]) -> np.ndarray:
    """As np.array would give, but sooner."""
    return np.frombuffer(bytearray(struct.Struct(f"{len(numbers)}q").pack(*numbers)), np.int64)


def encode_ids(texts: list[str]) -> tuple[np.ndarray, Iterable[int]]:
    """Their UTF-8, joined, and the size of each. Raises a Fault for one that is too long only in bytes."""
    joined = "".join(texts)
    data = np.frombuffer(bytearray(joined, "utf-8"), np.uint8)
    if joined.isascii():
        return data, map(len, texts)
    sizes = list(map(len, map(str.encode, texts)))
    check_id("an id", texts[sizes.index(max(sizes))])
    return data, sizes


def _finish(
    records: list[Any],
    values: Sequence[bytes | None],
    offsets: Sequence[int],
    timestamps_ms: Sequence[int],
    faults: dict[int, Fault],
) -> Run:
    times_ms = [MIN_TIME_MS if record is None else record.time for record in records]
    for j in [j for j, time in enumerate(times_ms) if type(time) is not int]:
        try:
            times_ms[j] = (
                check_timestamp(timestamps_ms[j]) if times_ms[j] is None else check_time(times_ms[j])
            )
        except Fault as fault:
            faults[j] = fault.with_traceback(None)
    if not faults:
        return Run(records, offsets, timestamps_ms, times_ms, [])
    kept = [j for j in range(len(records)) if j not in faults]
    return Run(
        [records[j] for j in kept],
        [offsets[j] for j in kept],
        [timestamps_ms[j] for j in kept],
        [times_ms[j] for j in kept],
        [faults[j].at(offsets[j], id=_id_of(values[j])) for j in sorted(faults)],
    )


def _explain_syntax(error: msgspec.DecodeError, value: bytes) -> str:
    cause = str(error).removeprefix("JSON is malformed: ")
    place = re.search(r"\(byte (\d+)\)", cause)
    if place and value.startswith((b"NaN", b"Infinity"), int(place[1])):
        return f"NaN and Infinity are not JSON numbers {place[0]}"
    return cause


class _Identified(msgspec.Struct):
    id: str


def _id_of(value: bytes | None) -> str | None:
    try:
        found = msgspec.json.decode(_check_text(value), type=_Identified).id
    except (Fault, msgspec.DecodeError):
        return None
    return found if is_id(found) else None


def _check_text(value: bytes | None) -> bytes:
    if not value:
        raise malformed(f"the record's value is {'null' if value is None else 'empty'}")
    if len(value) > MAX_JSON_BYTES:
        raise over_limit(f"the record is larger than the limit of {MAX_JSON_BYTES} bytes")
    try:
        value.decode()
    except UnicodeDecodeError as error:
        if value.startswith(b"\xff\xff\xff\xff"):
            raise malformed("the record looks like Arrow, but has no Arrow content-type header") from None
        raise malformed(f"the record is not valid UTF-8 (byte {error.start})") from None
    if _is_too_deep(np.frombuffer(value, np.uint8)):
        raise over_limit(f"the record's nesting is deeper than the limit of {MAX_NESTING} levels")
    return value.removeprefix(BOM_UTF8)


def _screen(values: Sequence[Any]) -> Sequence[bytes]:
    """Blank the values with faults that a decoder would skip over, so that it refuses them."""
    if not all(values):
        values = [value or b"" for value in values]
    text = b"\n".join(values)
    faulty = _find_oversized(
        np.frombuffer(text, np.uint8), np.fromiter(map(len, values), np.int64, len(values))
    ).tolist()
    if not is_utf8(text):
        faulty += [j for j, value in enumerate(values) if not is_utf8(value)]
    if faulty:
        values = list(values)
        for j in faulty:
            values[j] = b""
    return values


def is_utf8(text: bytes) -> bool:
    try:
        return text.isascii() or bool(text.decode())
    except UnicodeDecodeError:
        return False


@kernel
def _nesting_bound(text: np.ndarray) -> int:
    """Count opening brackets but for those in `},{` and `}, {`, which go no deeper."""
    # Shifted views, because an index that might be negative would keep the loop from vectorising.
    count, first, second, third, fourth = 3, text, text[1:], text[2:], text[3:]
    for i in range(len(fourth)):
        a, b, c, d = first[i], second[i], third[i], fourth[i]
        sibling = ((b == _CLOSE) & (c == _COMMA)) | ((a == _CLOSE) & (b == _COMMA) & (c == _SPACE))
        count += ((d == _OPEN) | (d == _OPEN_LIST)) & ~sibling
    return count


@kernel
def _is_too_deep(text: np.ndarray) -> bool:
    if _nesting_bound(text) <= MAX_NESTING:
        return False
    depth, quoted, escaped = 0, False, False
    for byte in text:
        if escaped:
            escaped = False
        elif quoted:
            quoted, escaped = byte != _QUOTE, byte == _BACKSLASH
        elif byte == _QUOTE:
            quoted = True
        elif byte in (_CLOSE, _CLOSE_LIST):
            depth -= 1
        elif byte in (_OPEN, _OPEN_LIST):
            depth += 1
            if depth > MAX_NESTING:
                return True
    return False


@allocating_kernel
def _find_oversized(text: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Which of the values, joined by one byte, are too long or too deep."""
    found, count, start = np.empty(len(sizes), np.int64), 0, 0
    for j, size in enumerate(sizes):
        if size > MAX_JSON_BYTES or _is_too_deep(text[start : start + size]):
            found[count] = j
            count += 1
        start += size + 1
    return found[:count]
