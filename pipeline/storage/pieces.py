"""Cutting an internal record that is too large for Kafka into pieces, and putting it together again.

Each piece has the hash of its record, so pieces of several records may be interleaved, and a writer that
dies halfway leaves only pieces that nobody uses. Format 1 has no pieces: its topics take 64 MiB.
"""

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any, TypeVar

from msgspec import Struct

from pipeline.storage.envelope import MAX_RECORD_BYTES, Kind, is_foreign, seal, unseal
from pipeline.storage.format1 import FORMAT as FORMAT_1

_PIECE_BYTES = MAX_RECORD_BYTES - 100
_MOST_UNFINISHED = 128  # records kept in part. Every shard may be in the middle of a report.

Key = TypeVar("Key", bound=Any)  # a NamedTuple with a field `piece`


class _Piece(Struct, array_like=True):
    whole_hash: bytes
    number: int
    count: int
    data: bytes


def cut_up(record: bytes, format: int) -> list[bytes]:
    """The record itself if it is small enough, or else its pieces."""
    if len(record) <= MAX_RECORD_BYTES or format == FORMAT_1:
        return [record]
    whole_hash, starts = blake2b(record, digest_size=16).digest(), range(0, len(record), _PIECE_BYTES)
    return [
        seal(Kind.PIECE, _Piece(whole_hash, number, len(starts), record[at : at + _PIECE_BYTES]), format)
        for number, at in enumerate(starts)
    ]


def is_piece(record: bytes) -> bool:
    return not is_foreign(record) and record[1] == Kind.PIECE


class Assembler:
    """Joins pieces. Give it the records of one partition, in order."""

    def __init__(self) -> None:
        self._unfinished: dict[bytes, dict[int, bytes]] = {}

    @property
    def has_unfinished(self) -> bool:
        return bool(self._unfinished)

    def add(self, record: bytes) -> bytes | None:
        """The whole record that this is or completes. None while pieces are missing."""
        if not is_piece(record):
            return record
        piece = unseal(record, _Piece)
        parts = self._unfinished.pop(piece.whole_hash, {})
        parts[piece.number] = piece.data
        if len(parts) == piece.count:
            return b"".join(parts[number] for number in range(piece.count))
        self._unfinished[piece.whole_hash] = parts
        if len(self._unfinished) > _MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return None


def whole_values(table: Mapping[Key, bytes]) -> dict[Key, bytes]:
    """Join the values of a table that are stored in pieces. One that lacks a piece is left out."""
    values = {}
    for key in (key for key in table if key.piece == 0):
        assembler, piece_key = Assembler(), key
        while piece_key in table:
            if (whole := assembler.add(table[piece_key])) is not None:
                values[key] = whole
                break
            piece_key = piece_key._replace(piece=piece_key.piece + 1)
    return values
