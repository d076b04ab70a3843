"""Confluent's framing: a zero byte, the id of the writer's schema in four bytes, and then the payload."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pipeline.engine.bounds import MAX_JSON_BYTES
from pipeline.formats.rejects import Fault, malformed, over_limit

MAX_SCHEMA_ID = (1 << 31) - 1
_FRAME_BYTES = 5
_ID_HEADER = "__value_schema_id"

# Turns a payload into JSON, or raises a Fault. The result depends on the payload and its schema alone.
Reader = Callable[[bytes], bytes]


class Schema(NamedTuple):
    """A schema as a registry gives it."""

    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    # The name and text of every schema that it refers to, each after those that it needs itself.
    references: tuple[tuple[str, str], ...] = ()


class UnusableSchema(Exception):
    """No record of this schema can be read. The message goes into rejects, so it quotes no library."""


def schema_id_of(value: bytes | None) -> int | None:
    """The id in a record's frame, or None if it has no frame. No JSON text in UTF-8 starts with a zero."""
    if not value or value[0] or len(value) < _FRAME_BYTES:
        return None
    return int.from_bytes(value[1:_FRAME_BYTES], "big")


def to_json(value: bytes, reader: Reader) -> bytes:
    """The JSON that a framed record stands for. It raises nothing but a Fault."""
    if len(value) - _FRAME_BYTES > MAX_JSON_BYTES:
        raise over_limit(f"the record is larger than the limit of {MAX_JSON_BYTES} bytes")
    try:
        text = reader(value[_FRAME_BYTES:])
    except Fault:
        raise
    except Exception:
        # The libraries raise errors of many kinds. Their words vary by version, and a reject must not.
        raise malformed(
            f"the record does not fit the schema that it names, id {schema_id_of(value)}"
        ) from None
    if schema_id_of(text) is not None:
        raise malformed("not valid JSON: the record has a second frame inside its first")
    if len(text) > MAX_JSON_BYTES:
        raise over_limit(f"as JSON, the record is larger than the limit of {MAX_JSON_BYTES} bytes")
    return text


def refusing(detail: str) -> Reader:
    """The reader for a schema whose records are all rejected."""

    def refuse(payload: bytes) -> bytes:
        raise malformed(detail)

    return refuse


def explain_framing(value: bytes | None, headers: Iterable[tuple[str, bytes | None]]) -> str | None:
    """Why the JSON reader has rejected a record, if the cause is that it needs a registry."""
    if (schema_id := schema_id_of(value)) is not None:
        return (
            f"the record looks like Schema Registry's framing, with the schema id {schema_id}, and no "
            "registry is set: give the workers --schema-registry URL"
        )
    if any(name == _ID_HEADER for name, _ in headers) and not (value or b"").lstrip().startswith(b"{"):
        return (
            f"the record names its schema in the header {_ID_HEADER}, which is not supported: have the "
            "serialiser put the id before the value, as it does by default"
        )
    return None
