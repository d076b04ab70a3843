"""The ids of pending holds and early outcomes, kept so that a settlement can name one that expires.

The rest of the engine knows an id only by its hash. Here a row holds up to 39 bytes of the text, after one
byte that gives their number and says whether the text goes on in the next older row.
"""

from itertools import pairwise

import numpy as np

from pipeline.engine.batch import Texts
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.engine.journal import NOT_FOUND, Journal, JournalView, append, before, newest

COLUMNS = 7
_FIRST_BYTE, _ROW_BYTES, _GOES_ON = 2 * 8, 39, 128


def rows_for(ids: int, text_bytes: int) -> int:
    """At least as many rows as so many ids take, given the size of all their text."""
    return ids + text_bytes // _ROW_BYTES


@kernel
def keep_id(id_texts: JournalView, id_hash: int, text: np.ndarray, until_ms: int) -> None:
    for start in range((len(text) - 1) // _ROW_BYTES * _ROW_BYTES, -1, -_ROW_BYTES):
        row = id_texts.cells[append(id_texts, id_hash, until_ms)].view(np.uint8)
        size = min(_ROW_BYTES, len(text) - start)
        row[_FIRST_BYTE] = size + _GOES_ON * (start + size < len(text))
        for i in range(size):
            row[_FIRST_BYTE + 1 + i] = text[start + i]


@allocating_kernel
def _read(id_texts: JournalView, id_hashes: np.ndarray) -> Texts:
    data, first = np.empty(2 * _ROW_BYTES * len(id_hashes), np.uint8), np.zeros(len(id_hashes) + 1, np.int64)
    for j, id_hash in enumerate(id_hashes):
        at, index = first[j], newest(id_texts, id_hash)
        first[j + 1] = at
        while index != NOT_FOUND:
            row = id_texts.cells[index].view(np.uint8)
            size = row[_FIRST_BYTE] % _GOES_ON
            if at + size > len(data):
                data = np.concatenate((data, data))
            for i in range(size):
                data[at + i] = row[_FIRST_BYTE + 1 + i]
            at += size
            if row[_FIRST_BYTE] < _GOES_ON:
                first[j + 1] = at
                break
            index = before(id_texts, index)
    return Texts(data, first)


def read_ids(id_texts: Journal, id_hashes: list[int]) -> list[str | None]:
    """None stands for an id that is not kept, as none was in format 1."""
    data, first = _read(id_texts.with_room(0), np.array(id_hashes, np.int64))
    text, ends = data.tobytes(), first.tolist()
    return [text[start:end].decode() or None for start, end in pairwise(ends)]
