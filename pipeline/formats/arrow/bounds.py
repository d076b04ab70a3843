"""Limits on what an Arrow IPC stream expands to, checked before pyarrow allocates any of it.

pyarrow does not expose the sizes that a message declares, so they are read from its FlatBuffers
metadata here. Field numbers are those of Message.fbs in the Arrow format.
"""

import struct

import pyarrow as pa

from pipeline.engine.bounds import MAX_NESTING
from pipeline.formats.rejects import malformed, over_limit

MAX_ARROW_ROWS = 500_000
MAX_ARROW_BIDS = 4_000_000
MAX_ARROW_MESSAGES = 5_000
MAX_ARROW_SCHEMA_BYTES = 64 << 10
MAX_ARROW_EXPANDED_BYTES = 64 << 20

_MESSAGE_HEADER = 2
_DICTIONARY_DATA = 1
_BATCH_LENGTH, _BATCH_NODES, _BATCH_BUFFERS, _BATCH_COMPRESSION, _BATCH_VARIADIC_COUNTS = range(5)
_OLD_COMPRESSION_KEY = b"ARROW:experimental_compression"


class Expansion:
    """A running total of the bytes that one record, or one piece of a file, makes us hold or read."""

    def __init__(self, subject: str = "the record") -> None:
        self._subject, self._bytes = subject, 0

    def add(self, size_bytes: int) -> None:
        self._bytes += size_bytes
        if self._bytes > MAX_ARROW_EXPANDED_BYTES:
            raise over_limit(
                f"{self._subject} expands to more than the limit of {MAX_ARROW_EXPANDED_BYTES} bytes"
            )


def check_stream(value: bytes) -> None:
    """Raise a Fault if the stream declares more than the limits allow."""
    source, expansion, rows, entries = pa.BufferReader(value), Expansion(), 0, 0
    for number, message in enumerate(pa.ipc.MessageReader.open_stream(source)):
        if number >= MAX_ARROW_MESSAGES:
            raise over_limit(f"the record has more than the limit of {MAX_ARROW_MESSAGES} Arrow messages")
        if message.type == "schema":
            if message.metadata.size > MAX_ARROW_SCHEMA_BYTES:
                raise over_limit(f"the schema is larger than the limit of {MAX_ARROW_SCHEMA_BYTES} bytes")
            continue
        metadata = message.metadata.to_pybytes()
        batch = _Table(metadata, 0).table(_MESSAGE_HEADER)
        if message.type == "dictionary":
            batch = batch.table(_DICTIONARY_DATA)
        else:
            rows += batch.number(_BATCH_LENGTH)
            entries += max(batch.numbers(_BATCH_NODES, 2), default=0)
        buffers = batch.numbers(_BATCH_BUFFERS, 2)
        if sum(batch.numbers(_BATCH_VARIADIC_COUNTS, 1)) > len(buffers):
            raise ValueError("more buffers are counted than there are")
        is_compressed = batch.has(_BATCH_COMPRESSION) or _OLD_COMPRESSION_KEY in metadata
        for start, size in zip(buffers[::2], buffers[1::2], strict=True):
            if is_compressed and size:  # it starts with its expanded size, or -1 if stored as it is
                size = max(size, *struct.unpack_from("<q", message.body, start))
            expansion.add(size)
        if rows > MAX_ARROW_ROWS:
            raise over_limit(f"the record has more than the limit of {MAX_ARROW_ROWS} rows")
        if entries > MAX_ARROW_BIDS:
            raise over_limit(f"the record has more than the limit of {MAX_ARROW_BIDS} bids or list entries")
    if source.tell() < len(value):
        raise malformed("the record goes on after the end of its Arrow stream: send one stream a record")


def check_nesting(schema: pa.Schema) -> None:
    """Levels count as in JSON: a row is the first, and each list or struct is one more."""
    types = schema.types
    for _ in range(MAX_NESTING):
        types = [kind.field(i).type for kind in types for i in range(kind.num_fields)]
        if not types:
            return
    raise over_limit(f"the record's nesting is deeper than the limit of {MAX_NESTING} levels")


class _Table:
    """A FlatBuffers table. Numbers are read unsigned, so that a negative size counts as a huge one."""

    def __init__(self, data: bytes, pointer: int) -> None:
        self._data = data
        self._start = self._follow(pointer)
        self._vtable = self._start - struct.unpack_from("<i", data, self._start)[0]

    def has(self, field: int) -> bool:
        return bool(self._find(field))

    def number(self, field: int) -> int:
        at = self._find(field)
        return struct.unpack_from("<Q", self._data, at)[0] if at else 0

    def numbers(self, field: int, each: int) -> tuple[int, ...]:
        """A vector whose elements hold `each` 64-bit numbers, flattened."""
        if not (at := self._find(field)):
            return ()
        start = self._follow(at)
        (length,) = struct.unpack_from("<I", self._data, start)
        return struct.unpack_from(f"<{length * each}Q", self._data, start + 4)

    def table(self, field: int) -> "_Table":
        if not (at := self._find(field)):
            raise ValueError("a required table is missing")
        return _Table(self._data, at)

    def _follow(self, pointer: int) -> int:
        return pointer + struct.unpack_from("<I", self._data, pointer)[0]

    def _find(self, field: int) -> int:
        slot = 4 + 2 * field
        if slot >= struct.unpack_from("<H", self._data, self._vtable)[0]:
            return 0
        (distance,) = struct.unpack_from("<H", self._data, self._vtable + slot)
        return self._start + distance if distance else 0
