"""From a path to bytes, and from bytes to text."""

import codecs
import gzip
import io
import re
import sys
import zlib
from pathlib import Path
from typing import NamedTuple

from pipeline.formats.campaigns.faults import FileError, quote

MAX_FILE_BYTES = 128 << 20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A Markdown fence around text from a chat or a wiki. Its first line break is kept, to keep row numbers.
_CODE_FENCE = re.compile(r"```\w*(\r?\n.*)```", re.S)
_BINARY = "is not text or a workbook. Save the campaigns as CSV, TSV, xlsx or JSON."


class Text(NamedTuple):
    content: str
    # Set when the code page is a guess: only the ASCII of `content` is then certain.
    likely_encodings: tuple[str, ...] = ()


def read_bytes(path: Path) -> bytes:
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise FileError("does not exist.") from None
    except IsADirectoryError:
        raise FileError("is a directory. Name the campaigns file itself.") from None
    except OSError as error:
        raise FileError(f"cannot be read: {error.strerror}.") from None
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise FileError("is a damaged gzip file.") from None
    if len(data) > MAX_FILE_BYTES:
        raise FileError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    return data


def decode(data: bytes, encoding: str | None) -> Text:
    """Decode by the byte-order mark if there is one, or else by `encoding`, or else by detection."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    likely: tuple[str, ...] = ()
    try:
        content = data.decode(encoding or "utf-8")
    except LookupError:
        raise FileError(
            f"cannot be read with --encoding {quote(encoding or '')}, which is not a known encoding. "
            "Some that are: utf-8, cp1252, cp1251, shift_jis."
        ) from None
    except ValueError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding:
            advice = "Save it again as UTF-8." if marked else "Name the right encoding with --encoding."
            raise FileError(f"is not valid {encoding} at line {line}. {advice}") from None
        if _is_mostly_utf8(data):  # A stray byte is then a fault only if it is in a cell that we read.
            content = data.decode("utf-8", "replace")
        else:
            content, likely = data.decode("cp1252", "replace"), _likely_encodings(data)
    # DOS programs end a file with Ctrl-Z, and some others pad it with NULs.
    content = content.lstrip("\ufeff").rstrip("\x1a\0")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x1f]", content[:4096]))
    if controls > 2 + len(content[:4096]) // 50 or content.startswith("%PDF"):
        raise FileError(_BINARY)
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise FileError(f"is not text: it has a NUL character at line {line}.")
    if fenced := _CODE_FENCE.fullmatch(content.rstrip()):
        content = fenced[1]
    if not content.strip():
        raise FileError("is empty.")
    return Text(content, likely)


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - damaged > 2 * damaged


def _wide_encoding(data: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 with no byte-order mark, from the positions of its zero bytes."""
    head = data[:4096]
    zeros = tuple(head[lane::4].count(0) > len(head) / 8 for lane in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    """Encodings to suggest to the user. A few accented letters are too little to choose one safely."""
    from charset_normalizer import from_bytes

    usual = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "mac_roman", "cp850"]
    matches = from_bytes(data[: 1 << 16], cp_isolation=[*usual, "cp932", "gb18030", "big5", "cp949"])
    return tuple(dict.fromkeys(["cp1252", *(match.encoding for match in matches)]))[:6]
