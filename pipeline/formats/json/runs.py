"""Decodes a run of JSON records, so that a bad one is rejected and its neighbours are kept.

A strict decoder reads the usual record at C speed. A record that it refuses is read again field by field,
which either accepts an unusual spelling or names the fault.
"""

import logging
import re
import struct
from codecs import BOM_UTF8
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np

from pipeline.engine.bounds import MAX_JSON_BYTES, MAX_NESTING, MIN_TIME_MS
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.formats.fields import NOBODY, check_id, check_time, check_timestamp
from pipeline.formats.rejects import Fault, Reject, malformed, over_limit

Columns = TypeVar("Columns")  # a Batch, or an OUTCOME array

_QUOTE, _BACKSLASH, _COMMA, _SPACE, _OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST = b'"\\, {}[]'

_log = logging.getLogger(__name__)


class Run(NamedTuple):
    """Consecutive Kafka records or lines of a file, not yet decoded. Each field has an entry for each."""

    values: Sequence[Any]  # bytes, or None for a record with no value
    offsets: Sequence[int]
    timestamps_ms: Sequence[int]

    def take(self, indexes: Sequence[int]) -> "Run":
        return Run._make([field[j] for j in indexes] for field in self)


class RunDecoder(NamedTuple, Generic[Columns]):
    """Decodes one kind of record, impressions or outcomes, with the JSON library."""

    strict: Callable[[bytes], Any]
    reread: Callable[[bytes], Any]  # Reads a value that `strict` refused, or raises what is wrong with it.
    to_columns: Callable[[list[Any], list[int], Run], Columns]  # Takes accepted records and their times.

    def decode(self, run: Run) -> tuple[Columns, list[Reject]]:
        try:
            return self._decode(run, _screen(run.values))
        except Fault:
            # `strict` missed something, such as an id that is too long only in bytes. Reread every record.
            return self._decode(run, [b""] * len(run.values))

    def _decode(self, run: Run, screened: Sequence[bytes]) -> tuple[Columns, list[Reject]]:
        """`screened` is the run's values, with those that must be reread replaced by empty ones."""
        records: list[Any] = []
        faults: dict[int, Fault] = {}
        decoded = map(self.strict, screened)
        while len(records) < len(screened):
            try:
                records.extend(decoded)  # This keeps what came before an error, and resumes after it.
            except msgspec.DecodeError:
                records.append(self._reread(run.values[len(records)], len(records), faults))
        times_ms = _times_of(records, run.timestamps_ms, faults)
        rejects = [faults[j].at(run.offsets[j], id=_id_of(run.values[j])) for j in sorted(faults)]
        if faults:
            kept = [j for j in range(len(records)) if j not in faults]
            records, times_ms, run = [records[j] for j in kept], [times_ms[j] for j in kept], run.take(kept)
        return self.to_columns(records, times_ms, run), rejects

    def _reread(self, value: bytes | None, j: int, faults: dict[int, Fault]) -> Any:
        """Return record j, or add its fault to `faults` and return None."""
        try:
            return self.reread(without_envelope(_check_text(value)))
        except msgspec.ValidationError as error:
            faults[j] = malformed(str(error))
        except msgspec.DecodeError as error:
            faults[j] = malformed(f"not valid JSON: {_explain_syntax(error, value or b'')}")
        except Fault as fault:
            faults[j] = fault.with_traceback(None)


def decode_isolated(
    decode: Callable[[Run], tuple[Columns, list[Reject]]], run: Run
) -> tuple[Columns, list[Reject]]:
    """Call `decode`. If it fails in a way that no check foresaw, reject only the records that cause that.

    A record stays in its topic, so one that made a decoder raise would end the worker at every start.
    """
    try:
        return decode(run)
    except Exception as error:
        _log.warning("A decoder failed with %r. Any record that it cannot read will be rejected.", error)
    accepted, rejects = [], []
    for j, offset in enumerate(run.offsets):
        try:
            _, own_rejects = decode(run.take([j]))
        except Exception:
            # The error's text is left out. It varies by version, and a repeated reject must be identical.
            own_rejects = [malformed("the record cannot be decoded").at(offset)]
        rejects += own_rejects
        if not own_rejects:
            accepted.append(j)
    return decode(run.take(accepted))[0], rejects


def either_name(snake_case: Any, camel_case: Any) -> Any:
    """The value of a field that has two names. If a record gives both, the one in snake case counts."""
    return camel_case if snake_case is None else snake_case


def user_of(stated: str | None) -> str:
    return "" if stated is None or stated == NOBODY else stated


def int64s(numbers: Sequence[int]) -> np.ndarray:
    """Make an int64 array, faster than np.array does."""
    return np.frombuffer(bytearray(struct.Struct(f"{len(numbers)}q").pack(*numbers)), np.int64)


def encode_ids(texts: list[str]) -> tuple[np.ndarray, list[int]]:
    """Return the ids joined in UTF-8, and the size of each. Raises a Fault if one has too many bytes."""
    joined = "".join(texts)
    data = np.frombuffer(bytearray(joined, "utf-8"), np.uint8)
    if joined.isascii():
        return data, list(map(len, texts))
    sizes = list(map(len, map(str.encode, texts)))
    check_id("an id", texts[sizes.index(max(sizes))])
    return data, sizes


def _times_of(records: list[Any], timestamps_ms: Sequence[int], faults: dict[int, Fault]) -> list[int]:
    """Each record's time in epoch milliseconds. A bad time is added to `faults`."""
    times_ms = [MIN_TIME_MS if record is None else record.time for record in records]
    for j in [j for j, time in enumerate(times_ms) if type(time) is not int]:
        try:
            times_ms[j] = (
                check_timestamp(timestamps_ms[j]) if times_ms[j] is None else check_time(times_ms[j])
            )
        except Fault as fault:
            faults[j] = fault.with_traceback(None)
    return times_ms


def _explain_syntax(error: msgspec.DecodeError, value: bytes) -> str:
    cause = str(error).removeprefix("JSON is malformed: ")
    place = re.search(r"\(byte (\d+)\)", cause)
    if place and value.startswith((b"NaN", b"Infinity"), int(place[1])):
        return f"NaN and Infinity are not JSON numbers {place[0]}"
    return cause


class _Outside(msgspec.Struct):
    """The fields that tell a record from Kafka Connect's envelope around one."""

    id: msgspec.Raw = msgspec.Raw()
    schema: msgspec.Raw = msgspec.Raw()
    payload: msgspec.Raw = msgspec.Raw()


def without_envelope(value: bytes) -> bytes:
    if b'"payload"' not in value:
        return value
    outside = msgspec.json.decode(value, type=_Outside)
    return bytes(outside.payload) if outside.schema and outside.payload and not outside.id else value


class _Identified(msgspec.Struct):
    id: Any


def _id_of(value: bytes | None) -> str | None:
    try:
        return check_id("id", msgspec.json.decode(without_envelope(_check_text(value)), type=_Identified).id)
    except (Fault, msgspec.DecodeError):
        return None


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
    """Empty the values that are too long, too deep or not UTF-8, which the strict decoder might accept."""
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
    """A quick upper bound on the depth: the opening brackets, except those in `},{` and `}, {`."""
    # Shifted views replace `text[i - 1]`, since an index that might be negative prevents vectorising.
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
    """The indexes of the values that are too long or too deep. `text` has one byte between values."""
    found, count, start = np.empty(len(sizes), np.int64), 0, 0
    for j, size in enumerate(sizes):
        if size > MAX_JSON_BYTES or _is_too_deep(text[start : start + size]):
            found[count] = j
            count += 1
        start += size + 1
    return found[:count]
