"""From a file's bytes to numbered lines of UTF-8, as a chain of generators that each hold one chunk."""

import codecs
import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from pipeline.engine.bounds import MAX_JSON_BYTES

CHUNK_BYTES = 1 << 20
MAX_RUN_LINES = 4096

Line = tuple[int, bytes]

_OPENING_LINES = 100  # a file with no JSON object among this many is some other kind of file
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x28\xb5\x2f\xfd": "compressed with zstd (of the compressions, only gzip is read)",
    b"\xfd7zXZ": "compressed with xz (of the compressions, only gzip is read)",
    b"BZh": "compressed with bzip2 (of the compressions, only gzip is read)",
    b"ARROW1": "an Arrow file",
    b"\xff\xff\xff\xff": "an Arrow stream",
}


class Unreadable(Exception):
    """Why reading cannot go on. The caller adds the file's name and the place."""


def peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Return the first four bytes or more, and an iterator that yields the chunks from their start."""
    head = b""
    while len(head) < 4 and (chunk := next(chunks, b"")):
        head += chunk
    return head, chain([head] if head else [], chunks)


def gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Decompress. Unlike gzip.GzipFile, this yields all that has arrived on a pipe, in large pieces."""
    member = None
    for chunk in chunks:
        while member or (chunk := chunk.lstrip(b"\0")):  # members may be padded with zeros
            member = member or zlib.decompressobj(wbits=31)
            before = member.copy()
            try:
                piece = member.decompress(chunk, CHUNK_BYTES)
            except zlib.error as error:
                if piece := _salvage(before, chunk):
                    yield piece
                raise Unreadable(f"the gzip data is damaged ({error})") from None
            if piece:
                yield piece
            chunk = member.unconsumed_tail
            if member.eof:
                chunk, member = member.unused_data, None
            elif not chunk and len(piece) < CHUNK_BYTES:
                break
    if member:
        raise Unreadable("the gzip data is cut short")


def _salvage(member: "zlib._Decompress", chunk: bytes) -> bytes:
    """Recover the data before the damage, a byte at a time. zlib drops all the output of a failed call."""
    good = bytearray()
    with suppress(zlib.error):
        for i in range(len(chunk)):
            good += member.decompress(chunk[i : i + 1])
    return bytes(good)


def to_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Convert the text to UTF-8. A lone surrogate becomes invalid UTF-8, so only its line is rejected."""
    head, chunks = peek(chunks)
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise Unreadable(f"it is {what}, not JSON lines or Parquet")
    encoding = json.detect_encoding(head)
    if encoding.startswith("utf-8"):
        yield next(chunks, b"").removeprefix(codecs.BOM_UTF8)
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)("surrogatepass")
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode(errors="surrogatepass")
        yield decoder.decode(b"", final=True).encode(errors="surrogatepass")
    except UnicodeDecodeError as error:
        raise Unreadable(f"it starts as {encoding.upper()} text but is not ({error.reason})") from None


def split_lines(chunks: Iterator[bytes]) -> Iterator[list[Line]]:
    """Yield runs of the lines that are not blank, numbered from 1 and without their endings.

    A line over the limit is cut to one byte more than the limit, which is enough to get it rejected.
    """
    number, unfinished, ending = 1, b"", b""
    for chunk in chunks:
        if not ending:
            chunk, unfinished = unfinished + chunk, b""
            ending = _find_ending(chunk)
        lines = chunk.split(ending or b"\n")
        lines[0] = unfinished + lines[0]
        unfinished = lines.pop()[: MAX_JSON_BYTES + 2]
        for start in range(0, len(lines), MAX_RUN_LINES):
            if run := _number(lines[start : start + MAX_RUN_LINES], number + start):
                yield run
        number += len(lines)
    if run := _number([unfinished], number):
        yield run


def _find_ending(text: bytes) -> bytes:
    return b"\n" if b"\n" in text else b"\r" if b"\r{" in text else b""


def _number(lines: list[bytes], first: int) -> list[Line]:
    cut = MAX_JSON_BYTES + 1
    # A small gzipped file can hold millions of blank lines, so a run of them is passed over in one step.
    if not lines[0].strip() and len(joined := b"".join(lines)) <= cut and not joined.strip():
        return []
    trimmed = [line[:cut] if len(line) > cut else line.rstrip() for line in lines]
    return [line for line in enumerate(trimmed, first) if line[1]]


def expect_objects(runs: Iterator[list[Line]]) -> Iterator[list[Line]]:
    """Refuse a file of another kind, whose every line would otherwise be rejected one by one."""
    held: list[list[Line]] = []
    opening: list[bytes] = []
    for run in runs:
        held.append(run)
        opening += [line for _, line in run[: _OPENING_LINES - len(opening)]]
        if len(opening) == _OPENING_LINES or _opens_json_lines(opening):
            break
    if opening and not _opens_json_lines(opening):
        raise Unreadable(f"line {held[0][0][0]} {_describe(opening[0].lstrip())}")
    yield from held
    yield from runs


def _opens_json_lines(opening: list[bytes]) -> bool:
    first = opening[0].lstrip()
    if first == b"[" or (first.startswith(b"[") and first.endswith(b"},")):
        return False
    if first == b"{":  # an indented document has whole objects on some lines too, but never at the margin
        return any(line.startswith(b'{"') for line in opening)
    return any(line.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{") for line in opening)


def _describe(line: bytes) -> str:
    if line.startswith(b"["):
        return "starts a JSON array, but the file must have one object a line (jq -c '.[]' converts it)"
    if line == b"{":
        return "starts indented JSON, but the file must have one object a line (jq -c . converts it)"
    if b"\0" not in line and any(mark in line for mark in b",;\t"):
        return "looks like CSV, but the file must be Parquet or have one JSON object a line"
    return "is not JSON, but the file must be Parquet or have one JSON object a line"
