"""An impression's optional fields, between the form that records have and the form that a Batch has.

A Batch keeps only the hash of an exclusion key. So a writer spells the key as `hash:` and 16 hexadecimal
digits, and every reader takes a key of that form as the hash itself. The slots of a page thus stay apart
even if some are published as they were written and others pass through a Batch on the way.
"""

from collections.abc import Callable

import numpy as np

from pipeline.engine.batch import Batch, Texts, hash_texts
from pipeline.engine.compiling import allocating_kernel

_PREFIX, _HEX_DIGITS = "hash:", 16
_PREFIX_BYTES = tuple(_PREFIX.encode())
_ZERO, _NINE, _A, _F = b"09af"

# For each field of a record: its name in IMPRESSION, and how a value other than 0 is written.
_WRITTEN: dict[str, tuple[str, Callable[[int], int | str]]] = {
    "floor_micros": ("floor_micros", int),
    "exclusion_key": ("exclusion_hash", lambda hashed: f"{_PREFIX}{hashed % (1 << 64):0{_HEX_DIGITS}x}"),
    "answer_by": ("answer_by_ms", int),
    "reply_partition": ("reply_to", lambda reply_to: reply_to - 1),
}


def optional_fields_of(batch: Batch) -> dict[str, list[int | str | None]]:
    """The values to write, by field. A field that no impression has is left out."""
    return {
        field: [write(value) if value else None for value in batch.impressions[name].tolist()]
        for field, (name, write) in _WRITTEN.items()
        if batch.impressions[name].any()
    }


@allocating_kernel
def hash_keys(keys: Texts) -> np.ndarray:
    """The `exclusion_hash` of each key, which is 0 for the empty one."""
    hashes = hash_texts(keys)
    for j in range(len(hashes)):
        key = keys.data[keys.first[j] : keys.first[j + 1]]
        if len(key) != len(_PREFIX_BYTES) + _HEX_DIGITS:
            continue
        is_hash, spelled = True, 0
        for i in range(len(_PREFIX_BYTES)):
            is_hash &= key[i] == _PREFIX_BYTES[i]
        for byte in key[len(_PREFIX_BYTES) :]:
            is_hash &= _ZERO <= byte <= _NINE or _A <= byte <= _F
            spelled = spelled << 4 | (byte - _ZERO if byte <= _NINE else byte - _A + 10)
        if is_hash and spelled:
            hashes[j] = spelled
    return hashes
