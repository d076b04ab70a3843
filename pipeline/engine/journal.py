"""An append-only table with a hash index: the store behind recent ids, frequency caps, holds and days.

A row keeps its position for good and never changes. So a full page of rows is checkpointed once, and
the page is the same whichever worker writes it. The index is rebuilt from the rows, never stored.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel

KEY, EXPIRES_MS = 0, 1  # the first two columns of every journal
NOT_FOUND = -1


class Rows(NamedTuple):
    """What kernels see of a journal. An index is a position less the journal's head."""

    cells: np.ndarray  # int64 [capacity, columns]
    buckets: np.ndarray  # int32: the newest index in each bucket
    older: np.ndarray  # int32: the next older index in the same bucket
    used: np.ndarray  # int64 [1]


@kernel
def _link(rows: Rows, index: int) -> None:
    bucket = rows.cells[index, KEY] & (len(rows.buckets) - 1)
    rows.older[index], rows.buckets[bucket] = rows.buckets[bucket], index


@kernel
def _link_all(rows: Rows) -> None:
    for index in range(rows.used[0]):
        _link(rows, index)


@kernel
def append(rows: Rows, key: int, expires_ms: int) -> int:
    """Add a row, for which room has been reserved, and return its index."""
    index = rows.used[0]
    if index == len(rows.older):
        raise IndexError("no room was reserved in a journal")
    rows.cells[index, KEY], rows.cells[index, EXPIRES_MS] = key, expires_ms
    _link(rows, index)
    rows.used[0] = index + 1
    return index


@kernel
def _match(rows: Rows, key: int, index: int) -> int:
    while index != NOT_FOUND and rows.cells[index, KEY] != key:
        index = rows.older[index]
    return index


@kernel
def newest(rows: Rows, key: int) -> int:
    return _match(rows, key, np.int64(rows.buckets[key & (len(rows.buckets) - 1)]))  # type: ignore[arg-type]


@kernel
def before(rows: Rows, index: int) -> int:
    """The next older row with the same key."""
    return _match(rows, rows.cells[index, KEY], np.int64(rows.older[index]))  # type: ignore[arg-type]


class Journal:
    """The rows from position `head`, always the start of a page, to `tail`."""

    page_rows = 2048  # part of the stored format; only the simulator makes it smaller

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.load(0, np.empty((0, columns), np.int64))

    def load(self, head: int, cells: np.ndarray, room: int = 0) -> None:
        capacity = len(cells) + room + len(cells) // 2 + self.page_rows
        self.head = head
        self.rows = Rows(
            np.zeros((capacity, self.columns), np.int64),
            np.full(1 << capacity.bit_length(), NOT_FOUND, np.int32),
            np.empty(capacity, np.int32),
            np.array([len(cells)]),
        )
        self.rows.cells[: len(cells)] = cells
        _link_all(self.rows)

    def __len__(self) -> int:
        return self.rows.used.item()

    @property
    def tail(self) -> int:
        return self.head + len(self)

    @property
    def cells(self) -> np.ndarray:
        return self.rows.cells[: len(self)]

    def reserve(self, room: int) -> None:
        if len(self) + room > len(self.rows.older):
            self.load(self.head, self.cells, room)

    def drop_front(self, count: int) -> int:
        """Forget the whole pages among the first `count` rows, and return how many rows that was."""
        count -= count % self.page_rows
        if count > 0:
            self.load(self.head + count, self.cells[count:])
        return max(count, 0)

    def expired_front(self, now_ms: int) -> int:
        """How many rows come before the first that is still alive."""
        alive = self.cells[:, EXPIRES_MS] > now_ms
        return int(alive.argmax()) if alive.any() else len(self)

    def drop_expired(self, now_ms: int) -> np.ndarray:
        """Forget expired rows wherever they are, and return those that went.

        The rest move to new pages only if they are the fewer.
        """
        cells = self.cells
        alive, front = cells[:, EXPIRES_MS] > now_ms, self.expired_front(now_ms)
        if len(self) - front <= max(2 * int(alive.sum()), self.page_rows):
            return cells[: self.drop_front(front)]
        self.load(self.tail + -self.tail % self.page_rows, cells[alive])
        return cells[~alive]


def page_spans(head: int, tail: int) -> Iterator[tuple[int, int]]:
    """The first position of each page, and the position after its last row."""
    size = Journal.page_rows
    return ((start, min(start + size, tail)) for start in range(head, tail, size))
