"""Avro payloads as JSON, read by fastavro under the schema that they were written with.

Avro lets a few bytes stand for any amount of data. A null takes no bytes, so an array can claim a trillion of
them, and a schema that refers to itself can nest until the stack overflows. fastavro checks neither. So each
schema is rewritten and measured once, and refused if a record of it could grow without bound.
"""

import json
from collections.abc import Callable
from fractions import Fraction
from io import BytesIO
from typing import Any, NamedTuple
from uuid import UUID

import fastavro
import msgspec
from fastavro.read import LOGICAL_READERS

from pipeline.engine.bounds import MAX_NESTING
from pipeline.formats.registry.frames import Reader, Schema, UnusableSchema
from pipeline.formats.registry.scalars import Inexpressible, finite, text_of

_MAX_TYPES = 20_000  # counting a named type again wherever it is used
_MAX_GROWTH = 128  # how many bytes a byte of payload may become, once it is read
_VALUE_BYTES = 32  # what a value is taken to need once it is read, apart from its name
_MAX_DECIMAL_BYTES, _MAX_DECIMAL_SCALE = 32, 76


def _decimal(data: bytes, schema: Any) -> int | float | Inexpressible:
    if len(data) > _MAX_DECIMAL_BYTES or schema.get("scale", 0) > _MAX_DECIMAL_SCALE:
        return ()
    number = Fraction(int.from_bytes(data, "big", signed=True), 10 ** schema.get("scale", 0))
    return int(number) if number.denominator == 1 else float(number)


# How a value is converted, by its type and its logical type. Any other is left as it was written.
_CONVERSIONS: dict[tuple[str, str | None], Callable[[Any, Any], Any]] = {
    **{(kind, None): lambda number, _: finite(number) for kind in ("float", "double")},
    **{(kind, None): lambda data, _: text_of(data) for kind in ("bytes", "fixed")},
    **{(kind, "decimal"): _decimal for kind in ("bytes", "fixed")},
    ("fixed", "uuid"): lambda data, _: str(UUID(bytes=data)),
    **{("long", f"{zone}timestamp-micros"): lambda time, _: time // 10**3 for zone in ("", "local-")},
    **{("long", f"{zone}timestamp-nanos"): lambda time, _: time // 10**6 for zone in ("", "local-")},
}
# fastavro finds conversions in one table for the whole process, so ours go there under names of their own.
LOGICAL_READERS.update(
    (f"{kind}-dualpace-{logical}", lambda value, schema, _, convert=convert: convert(value, schema))
    for (kind, logical), convert in _CONVERSIONS.items()
)


class _Rewritten(NamedTuple):
    schema: Any
    excess: int  # the most by which a value, once read, can pass _MAX_GROWTH times its bytes in the payload


class _Rewriter:
    """Writes out a parsed schema's named types in place, and gives it our conversions."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named, self._count = named, 0

    def rewrite(self, schema: Any, depth: int) -> _Rewritten:
        self._count += 1
        if depth > MAX_NESTING:
            raise UnusableSchema(f"refers to itself, or nests deeper than the limit of {MAX_NESTING} levels")
        if self._count > _MAX_TYPES:
            raise UnusableSchema(f"has more than the limit of {_MAX_TYPES} types")
        if isinstance(schema, list):
            branches = [self.rewrite(branch, depth + isinstance(branch, list)) for branch in schema]
            excess = max((branch.excess for branch in branches), default=0) - _MAX_GROWTH
            return _Rewritten([branch.schema for branch in branches], excess)
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        if schema["type"] in ("record", "error"):
            return self._record(schema, depth)
        if schema["type"] in ("array", "map"):
            return self._collection(schema, depth)
        return self._scalar(schema)

    def _record(self, schema: Any, depth: int) -> _Rewritten:
        name, fields, excess = f"type{self._count}", [], _VALUE_BYTES
        for field in schema["fields"]:
            rewritten = self.rewrite(field["type"], depth + 1)
            fields.append({"name": field["name"], "type": rewritten.schema})
            excess += len(field["name"]) + rewritten.excess
        return _Rewritten({"type": "record", "name": name, "fields": fields}, excess)

    def _collection(self, schema: Any, depth: int) -> _Rewritten:
        is_map = schema["type"] == "map"
        key = "values" if is_map else "items"
        item = self.rewrite(schema[key], depth + 1)
        if item.excess > (_MAX_GROWTH - _VALUE_BYTES if is_map else 0):  # A map's key takes a byte at least.
            raise UnusableSchema("has an array or a map whose items take almost no bytes, such as nulls")
        return _Rewritten({"type": schema["type"], key: item.schema}, _VALUE_BYTES - _MAX_GROWTH)

    def _scalar(self, schema: Any) -> _Rewritten:
        kind, logical = schema["type"], schema.get("logicalType")
        plain = {key: schema[key] for key in ("type", "size", "symbols", "scale") if key in schema}
        if kind in ("fixed", "enum"):
            plain["name"] = f"type{self._count}"
        if (kind, logical) not in _CONVERSIONS:
            logical = None
        if (kind, logical) in _CONVERSIONS:
            plain["logicalType"] = f"dualpace-{logical}"
        takes_bytes = kind != "null" and (kind != "fixed" or schema["size"] > 0)
        longest_symbol = max(map(len, schema.get("symbols", ())), default=0)
        excess = _VALUE_BYTES + longest_symbol - (_MAX_GROWTH if takes_bytes else 0)
        return _Rewritten(plain if len(plain) > 1 else kind, excess)


def _without_default(entry: dict[str, Any]) -> dict[str, Any]:
    """A default is never used to read a record under its own schema, and fastavro refuses some."""
    return {key: value for key, value in entry.items() if key != "default"}


def avro_reader(schema: Schema) -> Reader:
    named: dict[str, Any] = {}
    for text in (*(text for _, text in schema.references), schema.text):
        parsed = fastavro.parse_schema(json.loads(text, object_hook=_without_default), named)
    # fastavro parses a schema again for every payload unless it is a record. Wrapping it adds no bytes.
    field = {"name": "value", "type": _Rewriter(named).rewrite(parsed, depth=0).schema}
    wrapped = fastavro.parse_schema({"type": "record", "name": "wrapper", "fields": [field]})

    def read(payload: bytes) -> bytes:
        record: Any = fastavro.schemaless_reader(stream := BytesIO(payload), wrapped)
        if stream.tell() != len(payload):
            raise ValueError("bytes are left over, so it was written with another schema")
        return msgspec.json.encode(record["value"])

    return read
