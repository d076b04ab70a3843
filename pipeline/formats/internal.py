"""The envelope of every internal record: a format version, a kind, then MessagePack."""

from enum import IntEnum
from functools import cache
from typing import Any, TypeVar

import cramjam
import msgspec
import numpy as np

from pipeline.errors import DualpaceError

# A release that changes a layout, or what the engine decides from an entry, raises this. It must go on
# reading the older versions, and apply their entries as they were applied before.
FORMAT_VERSION = 1

Body = TypeVar("Body")


class Kind(IntEnum):
    IMPRESSIONS = 1
    OUTCOMES = 2
    EDIT = 3
    PLAN = 4
    TRANSFER = 5
    TIMEOUT = 6
    ROOT = 7
    PAGE = 8
    REPORT = 9
    WINDOW = 10


_COMPRESSED = 0x80
_encode = msgspec.msgpack.Encoder().encode


@cache
def _decoder(body_type: Any) -> msgspec.msgpack.Decoder:
    return msgspec.msgpack.Decoder(body_type)


def seal(kind: Kind, body: object, *, compress: bool = False) -> bytes:
    if compress:
        return bytes((FORMAT_VERSION, kind | _COMPRESSED)) + cramjam.zstd.compress(_encode(body), 1).read()
    return bytes((FORMAT_VERSION, kind)) + _encode(body)


def kind_of(record: bytes) -> Kind:
    if len(record) < 2 or record[0] != FORMAT_VERSION:
        raise DualpaceError(
            f"an internal record is not in format {FORMAT_VERSION}, the one that this release reads: "
            "either a newer dualpace wrote it, or something else writes to dualpace's internal topics"
        )
    return Kind(record[1] & ~_COMPRESSED)


def unseal(record: bytes, body_type: type[Body]) -> Body:
    kind_of(record)
    body = memoryview(record)[2:]
    if record[1] & _COMPRESSED:
        body = memoryview(cramjam.zstd.decompress(body))
    return _decoder(body_type).decode(body)  # type: ignore[arg-type]


def raw(array: np.ndarray) -> Any:
    """An array's bytes, for a field that is read back as a bytearray and so gives a writable array."""
    return array.tobytes()
