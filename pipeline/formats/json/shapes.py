"""Counts near misses of fields in JSON records, without parsing each record.

A producer writes the same names in the same order again and again. A kernel hashes each record's names into
its shape, and only one record of each shape is parsed.
"""

from codecs import BOM_UTF8
from collections.abc import Sequence
from contextlib import suppress

import msgspec
import numpy as np

from pipeline.engine.batch import mix
from pipeline.engine.compiling import allocating_kernel
from pipeline.formats.json.runs import Run, without_envelope
from pipeline.formats.near_misses import NearMiss, NearMisses, near_misses_among
from pipeline.formats.rejects import Reject

_QUOTE, _BACKSLASH, _COLON, _CLOSE = b'"\\:}'
_Object = dict[str, msgspec.Raw]


def count_near_misses(run: Run, rejects: Sequence[Reject], kind: str, into: NearMisses) -> None:
    """Look at the records that were accepted. `kind` is `impression` or `outcome`."""
    rejected = {reject.offset for reject in rejects}
    values = [value for value, offset in zip(run.values, run.offsets, strict=True) if offset not in rejected]
    ends = np.fromiter(map(len, values), np.int64, len(values)).cumsum()
    shapes = _shapes(np.frombuffer(b"".join(values), np.uint8), ends)
    _, examples, counts = np.unique(shapes, return_index=True, return_counts=True)
    for example, count in zip(examples.tolist(), counts.tolist(), strict=True):
        into.update(dict.fromkeys(near_misses_in(values[example], kind), count))


def near_misses_in(value: bytes, kind: str) -> list[NearMiss]:
    """Those of one record, as far as it can be parsed. This loads no kernel."""
    found: list[NearMiss] = []
    with suppress(msgspec.DecodeError, RecursionError, UnicodeError):
        record = msgspec.json.decode(without_envelope(value.removeprefix(BOM_UTF8)), type=_Object)
        found += near_misses_among(record, kind)
        if kind == "impression" and "bids" in record:
            for names in dict.fromkeys(map(tuple, msgspec.json.decode(record["bids"], type=list[_Object]))):
                found += near_misses_among(names, "bid")
    return list(dict.fromkeys(found))


@allocating_kernel
def _shapes(text: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Objects in a row that have the same names count once, so the number of bids makes no new shape."""
    shapes, at = np.zeros(len(ends), np.int64), 0
    for j, end in enumerate(ends):
        string = names = previous_names = 0
        while at < end:
            byte, at = text[at], at + 1
            if byte == _QUOTE:
                string = 0
                while at < end and text[at] != _QUOTE:
                    string, at = string * 131 + text[at], at + 1 + (text[at] == _BACKSLASH)
                at += 1
            elif byte == _COLON:
                names = mix(names ^ string)
            elif byte == _CLOSE:
                if names != previous_names:
                    shapes[j] = mix(shapes[j] + 1) ^ names
                previous_names, names = names, 0
        at = end
    return shapes
