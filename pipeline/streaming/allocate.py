"""Allocate: feeds each shard that this worker owns from its log, and halts one that fails."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from faust.types import TP

from pipeline.engine.entries import Edit, Entry, Timeout
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.kafka.fetcher import Run
from pipeline.prefix.stored_shards import log_is_gone, restore_shard
from pipeline.storage.envelope import format_of, is_foreign
from pipeline.storage.log import decode_entry
from pipeline.streaming.faust_internals.app import RunApp
from pipeline.streaming.outlets import Appended, Outlets
from pipeline.streaming.owned_shard import MAX_DUTY, OwnedShard, Tables

log = logging.getLogger(__name__)

_TURN_S = 0.01  # Applying a fetch gives the event loop back after this long.
_RETRY_S, _LONGEST_RETRY_S = 1.0, 60.0  # the wait before a failed entry is tried again
_NOTHING = Timeout(round=-1)  # an entry with no effect, applied in place of a foreign record
# A log is not fetched while this worker keeps appending to it, unless another has lately done so too.
_OWN_QUIET_S, _SHARED_S = 0.1, 2.0


def entry_in(record: bytes | None, shard: Shard) -> tuple[Entry, int]:
    """The entry that a record of a shard's log holds, and its format."""
    if record is None or is_foreign(record):
        return _NOTHING, shard.format
    return decode_entry(record), format_of(record)


def _refuse_if_sealed(shard: Shard) -> None:
    if shard.progress.refuses_inputs:
        raise DualpaceError(
            f"Shard {shard.number} has been sealed by a reshard, so this worker stops. Nothing is lost: "
            "start it again once `dualpace reshard` has finished."
        )


@dataclass
class Failure:
    """An entry that a shard could not apply. The shard goes no further until it can."""

    offset: int
    message: str
    retry_s: float
    retry_at: float


class _OwnAppend(NamedTuple):
    """The last entry that this worker appended to a shard's log."""

    offset: int = -1
    stored_at: float = -math.inf
    shared_at: float = -math.inf  # when a gap in the offsets last showed another writer


class Allocate:
    def __init__(self, app: RunApp, outlets: Outlets) -> None:
        self._consumer, self._outlets = app.consumer, outlets
        self._metrics, self._topics = outlets.metrics, outlets.topics
        self._tables = Tables(app, self._topics.ledger, self._topics.journal)
        self._fetcher = app.add_agent(
            "allocate", self._allocate, self._topics.log, is_wanted=self._must_fetch
        )
        self._fetcher.wait_ms = 50
        self._in_turn, self._turn_ends_at = asyncio.Lock(), 0.0
        self.owned: dict[int, OwnedShard] = {}
        self._own_appends: dict[int, _OwnAppend] = {}
        self._reported_early: dict[int, int] = {}  # by shard, the position last reported for a backlog
        self.failures: dict[int, Failure] = {}  # by shard
        outlets.listeners.append(self._take_own_append)

    def keep_only(self, kept: set[TP]) -> list[OwnedShard]:
        """Stop running the other shards. They are returned, to be checkpointed or not, and then retired."""
        self._fetcher.keep_only(kept)
        lost = [number for number in self.owned if self._log_of(number) not in kept]
        for number in lost:
            for by_shard in (self.failures, self._own_appends, self._reported_early):
                by_shard.pop(number, None)
        given_up = [self.owned.pop(number) for number in lost]
        self._show_shards()
        return given_up

    async def restore(self, new: set[TP]) -> list[Shard]:
        """The shards of these partitions, from their checkpoints. Those that are running go on meanwhile."""
        logs = sorted(tp for tp in new if tp.topic == self._topics.log)
        stored = [self._tables.entries(tp.partition) for tp in logs]
        earliest, ends = await self._consumer.earliest_offsets(*logs), await self._consumer.highwaters(*logs)
        shards = []
        for tp, entries in zip(logs, stored, strict=True):
            shard = await asyncio.to_thread(restore_shard, self._topics, tp.partition, entries)
            _refuse_if_sealed(shard)
            if not earliest[tp] <= (position := shard.progress.position) <= ends[tp]:
                raise log_is_gone(*tp, position, f"it now holds offsets {earliest[tp]} to {ends[tp]}")
            shards.append(shard)
        return shards

    def adopt(self, shards: list[Shard]) -> None:
        for shard in shards:
            self.owned[shard.number] = OwnedShard(shard, self._tables, self._outlets)
            self._fetcher.seek(self._log_of(shard.number), shard.progress.position)
        for owned in self.owned.values():
            owned.duty = MAX_DUTY / len(self.owned)
            owned.patcher.start_again()  # The planner may have moved.
        self._show_shards()

    def _log_of(self, number: int) -> TP:
        return TP(self._topics.log, number)

    async def _allocate(self, runs: list[Run]) -> None:
        shards = [self.owned.get(run.tp.partition) for run in runs]
        async with self._in_turn:
            for run, owned in zip(runs, shards, strict=True):
                if owned is not None:
                    await self._apply_run(run, owned)

    async def _apply_run(self, run: Run, owned: OwnedShard) -> None:
        number = run.tp.partition
        for record in run.records:
            if time.monotonic() > self._turn_ends_at:
                await asyncio.sleep(0)
                self._turn_ends_at = time.monotonic() + _TURN_S
            if self.owned.get(number) is not owned:  # It has been lost or restored meanwhile.
                return
            if number in self.failures and (record.offset > owned.position or self._is_halted(number)):
                self._fetcher.seek(run.tp, owned.position)
                return
            if record.offset > owned.position:
                raise log_is_gone(*run.tp, owned.position, f"its next record is at offset {record.offset}")
            if record.offset < owned.position:
                continue
            try:
                if is_foreign(record.value):
                    self._metrics.note_foreign(run.tp, record.offset)
                owned.apply(*entry_in(record.value, owned.shard))
            except Exception as error:
                self._halt(number, record.offset, error)
                return
            _refuse_if_sealed(owned.shard)
        if number in self.failures and owned.position > self.failures[number].offset:
            failure = self.failures.pop(number)
            log.info("Shard %d is past offset %d, and serves again.", number, failure.offset)
            self._show_shards()

    def _halt(self, number: int, offset: int, error: Exception) -> None:
        """Restore a failed shard from its checkpoint. It replays its log up to this entry, and waits."""
        is_ours = isinstance(error, DualpaceError)
        cause = str(error) if is_ours else f"{type(error).__name__}: {error}"
        message = f"Shard {number} failed at offset {offset} of {self._topics.log}: {cause}"
        earlier = self.failures.get(number)
        if earlier is None or earlier.offset != offset:
            log.error(
                "%s. Its impressions wait, and the entry is tried again. The other shards go on serving.",
                message,
                exc_info=None if is_ours else error,
            )
        retry_s = min(2 * earlier.retry_s, _LONGEST_RETRY_S) if earlier else _RETRY_S
        self.failures[number] = Failure(offset, message, retry_s=retry_s, retry_at=time.monotonic() + retry_s)
        self.owned[number].retired = True
        self.adopt([restore_shard(self._topics, number, self._tables.entries(number))])

    def _is_halted(self, number: int) -> bool:
        failure = self.failures.get(number)
        if failure is None or self.owned[number].position != failure.offset:
            return False
        return time.monotonic() < failure.retry_at

    def _show_shards(self) -> None:
        self._metrics.shards = sorted(self.owned.keys() - self.failures.keys())
        self._metrics.failed_shards = {number: failure.offset for number, failure in self.failures.items()}

    def do_what_is_due(self, spawn: Callable[[Coroutine[Any, Any, None]], None]) -> None:
        """Time out, checkpoint and report. A quarter of the shards go at a time, so answers barely wait."""
        now, shards = time.monotonic(), list(self.owned.values())
        for owned in shards:
            owned.time_out_if_due(now)
        quarter = math.ceil(len(shards) / 4)
        due = [owned for owned in shards if owned.checkpoint_is_due(now)]
        for owned in sorted(due, key=attrgetter("checkpoint_at"))[:quarter]:
            spawn(owned.checkpoint())
        due = [owned for owned in shards if owned.report_is_due(now)]
        for owned in sorted(due, key=attrgetter("report_at"))[:quarter]:
            owned.report()

    def report_if_reached(self, awaited: dict[int, int]) -> None:
        """Have each shard report as soon as it reaches the position that a backlog is waiting for."""
        for number, position in awaited.items():
            owned = self.owned.get(number)
            if owned and self._reported_early.get(number, 0) < position <= owned.position:
                self._reported_early[number] = owned.position
                owned.report()

    def _take_own_append(self, appended: Appended) -> None:
        """Apply an entry that this worker appended as soon as it is stored, if it is next in the log.

        While nobody else writes to a log, it need not be fetched. A gap in the offsets shows another writer.
        """
        number, offset = appended.shard, appended.offset
        owned = self.owned.get(number)
        if owned is None or number in self.failures:
            return
        try:
            # Many edits can be acknowledged at once, and each is slow. Fetched, they are applied in turns.
            if offset == owned.position and not isinstance(appended.entry, Edit):
                owned.apply(appended.entry, appended.format)
        except Exception as error:
            self._halt(number, offset, error)
            return
        last = self._own_appends.get(number, _OwnAppend())
        if offset <= last.offset:
            raise log_is_gone(self._topics.log, number, last.offset, f"it has gone back to {offset}")
        now, is_next = time.monotonic(), offset == last.offset + 1
        self._own_appends[number] = _OwnAppend(offset, now, shared_at=last.shared_at if is_next else now)
        self._fetcher.skip_to(self._log_of(number), owned.position)
        if not is_next or offset >= owned.position:
            self._fetcher.wake()

    def _must_fetch(self, tp: TP) -> bool:
        number, now = tp.partition, time.monotonic()
        last = self._own_appends.get(number, _OwnAppend())
        writes_alone = last.shared_at + _SHARED_S < now < last.stored_at + _OWN_QUIET_S
        has_it_all = writes_alone and last.offset < self.owned[number].position
        return not (has_it_all or self._outlets.sender.is_full or self._is_halted(number))
