"""An append-only table with a hash index: the store behind recent ids, frequency caps, holds and past purses.

A row keeps its position for good and never changes. So a full page of rows is checkpointed once, and
the page is the same whichever worker writes it. The index is rebuilt from the rows, never stored.
"""

import mmap
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel

KEY, EXPIRES_MS = 0, 1  # the first two columns of every journal
NOT_FOUND = -1
_SMALL_ROWS = 2_000_000  # A smaller journal is never tight, since its memory matters less than its speed.
_MAPPED_BYTES = 4 << 20
_RESERVE = 6  # A large journal can grow so many times with no copy. Rows take no memory until they are used.


class JournalView(NamedTuple):
    """What kernels see of a journal. They know a row by its index: its position less the head."""

    cells: np.ndarray  # int64 [capacity, columns]
    buckets: np.ndarray  # int32: the newest index in each bucket
    older: np.ndarray  # int32: the next older index in the same bucket
    used: np.ndarray  # int64 [1]


@kernel
def _link(view: JournalView, index: int) -> None:
    bucket = view.cells[index, KEY] & (len(view.buckets) - 1)
    view.older[index], view.buckets[bucket] = view.buckets[bucket], index


@kernel
def _link_all(view: JournalView) -> None:
    for index in range(view.used[0]):
        _link(view, index)


@kernel
def append(view: JournalView, key: int, expires_ms: int) -> int:
    """Add a row, and return its index."""
    index = view.used[0]
    if index == len(view.older):
        raise IndexError("more rows were added to a journal than it was given room for")
    view.cells[index, KEY], view.cells[index, EXPIRES_MS] = key, expires_ms
    _link(view, index)
    view.used[0] = index + 1
    return index


@kernel
def _match(view: JournalView, key: int, index: int) -> int:
    while index != NOT_FOUND and view.cells[index, KEY] != key:
        index = view.older[index]
    return index


@kernel
def newest(view: JournalView, key: int) -> int:
    return _match(view, key, np.int64(view.buckets[key & (len(view.buckets) - 1)]))  # type: ignore[arg-type]


@kernel
def before(view: JournalView, index: int) -> int:
    """The next older row with the same key."""
    return _match(view, view.cells[index, KEY], np.int64(view.older[index]))  # type: ignore[arg-type]


def _zeros(count: int, dtype: type) -> np.ndarray:
    """A large array gets pages of its own, since malloc would keep those of every outgrown one."""
    if (size := count * np.dtype(dtype).itemsize) < _MAPPED_BYTES or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.zeros(count, dtype)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):  # This kernel has no huge pages.
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


class Journal:
    """The rows from position `head`, always the start of a page, to `tail`."""

    page_rows = 2048  # part of the stored format; only the simulator makes it smaller

    def __init__(self, columns: int, *, is_tight: bool = False) -> None:
        """A tight journal has an eighth of the buckets, and so takes less memory and is slower to search."""
        self.columns, self._is_tight, self._buckets = columns, is_tight, np.empty(0, np.int32)
        self.load(0, np.empty((0, columns), np.int64))

    def load(self, head: int, cells: np.ndarray, room: int = 0) -> None:
        rows = self._capacity_for(len(cells), room)
        if rows * self.columns * 8 >= _MAPPED_BYTES:
            rows *= _RESERVE
        self.head, self._cells = head, _zeros(rows * self.columns, np.int64).reshape(rows, self.columns)
        self._cells[: len(cells)], self._older = cells, _zeros(rows, np.int32)
        self._index(len(cells), room)

    def _capacity_for(self, used: int, room: int) -> int:
        return used + room + used // 2 + self.page_rows

    def _index(self, used: int, room: int) -> None:
        capacity, is_tight = self._capacity_for(used, room), self._is_tight and used > _SMALL_ROWS
        if len(self._buckets) != (size := 1 << capacity.bit_length() - 3 * is_tight):
            self._buckets = _zeros(size, np.int32)
        self._buckets.fill(NOT_FOUND)
        self._view = JournalView(
            self._cells[:capacity], self._buckets, self._older[:capacity], np.array([used])
        )
        _link_all(self._view)

    def __len__(self) -> int:
        return self._view.used.item()

    @property
    def tail(self) -> int:
        return self.head + len(self)

    @property
    def cells(self) -> np.ndarray:
        return self._view.cells[: len(self)]

    def with_room(self, room: int) -> JournalView:
        """The only way to a view, so that no caller can forget to say how many rows it may add."""
        if len(self) + room > len(self._view.older):
            if self._capacity_for(len(self), room) <= len(self._cells):
                self._index(len(self), room)
            else:
                self.load(self.head, self.cells, room)
        return self._view

    def clear(self) -> None:
        """Empty a journal that is only working space."""
        self._view.buckets[self.cells[:, KEY] & (len(self._view.buckets) - 1)] = NOT_FOUND
        self._view.used[0] = 0

    def drop_front(self, count: int) -> int:
        """Forget the whole pages among the first `count` rows, and return how many rows that was."""
        count -= count % self.page_rows
        if count <= 0:
            return 0
        kept = len(self) - count
        if 2 * _RESERVE * kept < len(self._cells):
            self.load(self.head + count, self.cells[count:])
        else:  # Moving the rows in place is quicker, as new memory is slow to touch for the first time.
            words = self.cells.reshape(-1)
            words[: kept * self.columns] = words[count * self.columns :]
            self.cells[kept:], self.head = 0, self.head + count
            self._index(kept, 0)
        return count

    def expired_front(self, now_ms: int) -> int:
        """How many rows come before the first that is still alive."""
        alive = self.cells[:, EXPIRES_MS] > now_ms
        return int(alive.argmax()) if alive.any() else len(self)

    def drop_expired(self, now_ms: int) -> np.ndarray:
        return self.drop_dead(self.cells[:, EXPIRES_MS] > now_ms)

    def drop_dead(self, is_alive: np.ndarray) -> np.ndarray:
        """Forget the other rows wherever they are, and return those that went.

        The living move to new pages only if they are the fewer.
        """
        cells, alive = self.cells, int(np.count_nonzero(is_alive))
        front = int(is_alive.argmax()) if alive else len(self)
        if len(self) - front <= max(2 * alive, self.page_rows):
            dropped = cells[: front - front % self.page_rows].copy()
            self.drop_front(front)
            return dropped
        return self.keep_only(is_alive)

    def keep_only(self, is_kept: np.ndarray) -> np.ndarray:
        """Move some rows to new pages, and return the rest."""
        cells = self.cells
        self.load(self.tail + -self.tail % self.page_rows, cells.compress(is_kept, axis=0))
        return cells.compress(~is_kept, axis=0)


def page_spans(head: int, tail: int) -> Iterator[tuple[int, int]]:
    """The first position of each page, and the position after its last row."""
    size = Journal.page_rows
    return ((start, min(start + size, tail)) for start in range(head, tail, size))
