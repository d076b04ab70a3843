"""The envelope of every internal record: a format version, a kind, then MessagePack."""

from enum import IntEnum
from functools import cache
from typing import Any, TypeVar

import cramjam
import msgspec
import numpy as np

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError

# The largest internal record. With its key and framing it is under 1,000,000 bytes, within Kafka's default.
MAX_RECORD_BYTES = 960 << 10

Body = TypeVar("Body")


class Kind(IntEnum):
    """What a record holds. Every format keeps these below _KINDS, so that no text passes for a record."""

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
    UPGRADE = 11
    PIECE = 12
    REFERRAL = 13
    SEAL = 14
    CLOSING = 15
    LAYOUT = 16
    CATALOGUE = 17


_KINDS = 32
_COMPRESSED = 0x80
_encode = msgspec.msgpack.Encoder().encode
_decoder = cache(msgspec.msgpack.Decoder)  # one for each type of body


def seal(kind: Kind, body: object, format: int, *, compress: bool = False) -> bytes:
    if compress:
        return bytes((format, kind | _COMPRESSED)) + cramjam.zstd.compress(_encode(body), 1).read()
    return bytes((format, kind)) + _encode(body)


def is_foreign(record: bytes | None) -> bool:
    """Whether something other than dualpace wrote the record. One from a newer release is not foreign."""
    return record is None or len(record) < 2 or not record[0] or not 0 < record[1] & ~_COMPRESSED < _KINDS


def format_of(record: bytes) -> int:
    if is_foreign(record):
        raise DualpaceError("a record is not dualpace's: something else writes to its internal topics")
    if record[0] > FORMAT_VERSION:
        raise DualpaceError(
            f"an internal record is in format {record[0]}, and this release reads up to {FORMAT_VERSION}: "
            "a newer dualpace wrote it"
        )
    return record[0]


def kind_of(record: bytes) -> Kind:
    format_of(record)
    return Kind(record[1] & ~_COMPRESSED)


def unseal(record: bytes, body_type: type[Body]) -> Body:
    kind_of(record)
    body = memoryview(record)[2:]
    if record[1] & _COMPRESSED:
        body = memoryview(cramjam.zstd.decompress(body))
    return _decoder(body_type).decode(body)  # type: ignore[arg-type]


def raw(array: np.ndarray) -> Any:
    """An array's bytes, typed to fit a bytearray field. Reading that field back gives a writable array."""
    return array.tobytes()
