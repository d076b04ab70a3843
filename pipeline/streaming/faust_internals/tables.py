"""Faust's tables and their recovery, changed to read runs and to write through the worker's producer."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import faust
from faust.tables.manager import TableManager
from faust.tables.recovery import Recovery
from faust.types import TP, EventT

from pipeline.storage.pieces import cut_up


class RunTable(faust.Table):
    """A table of bytes. Unlike Faust's, it can write to any partition of its changelog at any time."""

    app: Any  # a RunApp

    def __init__(
        self, app: Any, changelog: str, *, parse_key: Callable[[bytes], Any], **options: Any
    ) -> None:
        # Faust takes a buffer of 1 to mean a table that follows its changelog for ever, so 2 is the least.
        options |= {"changelog_topic": app.runs(changelog), "recovery_buffer_size": 2}
        super().__init__(app, name=changelog, beacon=app.tables.beacon, **options)
        self._parse_key = parse_key
        self.keys_by_partition: dict[int, set[Any]] = defaultdict(set)
        app.tables.add(self)

    def entries(self, partition: int) -> dict[Any, bytes]:
        return {key: self.data[key] for key in self.keys_by_partition[partition]}

    def write(self, key: Any, value: bytes | None, *, partition: int, format: int) -> None:
        """Set a key, or with None delete it, here and in the changelog.

        A large value goes in pieces, numbered in the key's field `piece`. The first is written last, so
        that the key itself is there only if all of them are.
        """
        records = [None] if value is None else cut_up(value, format)
        writes = [(key._replace(piece=key.piece + at), record) for at, record in enumerate(records)][::-1]
        while (leftover := key._replace(piece=key.piece + len(writes))) in self.data:
            writes.append((leftover, None))
        for piece_key, record in writes:
            self.app.sender.send(self.changelog_topic_name, record, key=bytes(piece_key), partition=partition)
            self._store_locally(partition, piece_key, record)

    def _store_locally(self, partition: int, key: Any, value: bytes | None) -> None:
        if value is None:
            self.keys_by_partition[partition].discard(key)
            self.data.pop(key, None)
        else:
            self.keys_by_partition[partition].add(key)
            self.data[key] = value

    def apply_changelog_batch(self, batch: Iterable[EventT]) -> None:
        for event in batch:
            run: Any = event.value
            for record in run.records:
                self._store_locally(run.tp.partition, self._parse_key(record.key), record.value)

    def forget(self, partition: int) -> None:
        for key in self.keys_by_partition.pop(partition, ()):
            del self.data[key]

    async def on_rebalance(self, assigned: set[TP], revoked: set[TP], *args: Any, **kwargs: Any) -> None:
        for tp in revoked:
            if tp.topic == self.changelog_topic_name:
                self.forget(tp.partition)


class _Recovery(Recovery):
    app: Any  # a RunApp

    def add_active(self, table: Any, tp: TP) -> None:
        """A partition that has been served without a break needs no recovery."""
        if tp not in self.app.consumer.served:
            if tp not in self.active_offsets:
                table.forget(tp.partition)
            super().add_active(table, tp)

    def is_unfinished(self, new: set[TP]) -> bool:
        """Whether any changelog among these partitions has yet to be read to its end."""
        changelogs = {tp for tp in new if tp.topic in self.tables.changelog_topics}
        return not changelogs <= self.active_highwaters.keys() or self.need_recovery()

    async def _wait(self, coro: Any, timeout: Any = None) -> None:
        # Faust sets and clears its end signal in one step, and hangs if it was not yet waiting for it.
        if getattr(coro, "__qualname__", "") == "Event.wait":
            coro.close()
            coro = self._caught_up()
        # The timeout is dropped. In a mere broker outage, Faust would take it for success or crash.
        await super()._wait(coro)

    async def _caught_up(self) -> None:
        while self.need_recovery():
            await asyncio.sleep(0.005)
        self.flush_buffers()


class RunTableManager(TableManager):
    @cached_property
    def recovery(self) -> Recovery:
        self._recovery = _Recovery(self.app, self, beacon=self.beacon, loop=self.loop)
        return self._recovery

    async def on_start(self) -> None:
        # This leaves out the second that Faust sleeps here in case more tables are declared.
        await self._update_channels()
        await self.recovery.start()
