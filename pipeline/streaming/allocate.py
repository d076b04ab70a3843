"""Allocate: runs each shard that this worker owns, and checkpoints it in Faust tables."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from faust.types import TP

from pipeline.engine.entries import Entry, Timeout
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.formats.answers import AnswerWriter
from pipeline.monitor.metrics import Metrics
from pipeline.storage.checkpoint import JOURNALS, Key, Writes, checkpoint_of, newest_position, restore
from pipeline.storage.envelope import format_of, is_foreign
from pipeline.storage.log import decode_entry
from pipeline.streaming.faust_internals import Run, RunApp, RunTable
from pipeline.streaming.outlets import Appended, Outlets
from pipeline.traffic.sampler import Sampler

log = logging.getLogger(__name__)

_CHECKPOINT_S = 0.5
_REPORT_S = 0.25
_IDLE_REPORT_S = 2.0  # so that a planner that has just moved hears from every shard
_REPLY_TIMEOUT_S = 0.5
_MAX_DUTY = 0.02  # of the time, for each of checkpoints and reports: with many campaigns they come less often
_MAX_SAMPLED_BIDS = 25_000
_RETRY_S, _LONGEST_RETRY_S = 1.0, 60.0  # of an entry that failed
_NOTHING = Timeout(round=-1)
_OWN_STREAK, _OWN_QUIET_S = 4, 0.1


class Tables:
    """`status` reads the ledger alone, so the far larger journals have a table of their own."""

    def __init__(self, app: RunApp, ledger: str, journal: str) -> None:
        self._ledger, self._journal = app.run_table(ledger, Key.parse), app.run_table(journal, Key.parse)

    def keys(self, shard: int) -> set[Key]:
        return self._ledger.keys_in(shard) | self._journal.keys_in(shard)

    def entries(self, shard: int) -> dict[Key, bytes]:
        return self._ledger.entries(shard) | self._journal.entries(shard)

    def write(self, writes: Writes, format: int) -> None:
        for key, value in writes.items():
            table: RunTable = self._journal if key.part in JOURNALS else self._ledger
            table.write(key.shard, key, value, format)


class OwnedShard:
    def __init__(self, shard: Shard, tables: Tables, outlets: Outlets, metrics: Metrics) -> None:
        self.shard, self._tables, self._outlets, self._metrics = shard, tables, outlets, metrics
        self._writer, self._sampler = AnswerWriter(shard.roster), Sampler(_MAX_SAMPLED_BIDS)
        self._checkpointed = self._reported = self.position
        self._checkpointing = asyncio.Lock()
        self.checkpoint_at = self.report_at = self._idle_report_at = 0.0
        self._round: tuple[int | None, float] = None, 0.0  # the open round, and when it times out
        self.retired = False

    @property
    def position(self) -> int:
        return self.shard.progress.position

    def apply(self, entry: Entry, format: int) -> None:
        started = time.perf_counter()
        effects = self.shard.apply(entry, format)
        seconds = time.perf_counter() - started
        for transfer in effects.transfers:
            self._outlets.append(transfer.receiver, transfer, self.shard.format)
        for decided in effects.decided:
            self._outlets.answer(self.shard.number, decided.source, self._writer.write(decided))
            self._sampler.observe(decided)
        if effects.decided:
            self._metrics.note_decided(effects.decided, seconds)

    async def checkpoint(self) -> None:
        """The one place that orders outputs and checkpoints: no root is written before all that it covers."""
        async with self._checkpointing:
            if self._checkpointed == self.position or self.retired:
                return
            started, position = time.monotonic(), self.position
            checkpoint = checkpoint_of(self.shard, self._tables.keys(self.shard.number))
            self.checkpoint_at = _next_time(started, _CHECKPOINT_S)
            for stage in checkpoint:
                if self.retired:
                    return
                self._tables.write(stage, self.shard.format)
                await self._outlets.sender.barrier()
            self._checkpointed = position
            self._metrics.note_checkpoint(checkpoint, time.monotonic() - started)

    def checkpoint_is_due(self, now: float) -> bool:
        return (
            now >= self.checkpoint_at
            and self._checkpointed != self.position
            and not self._checkpointing.locked()
        )

    def report_is_due(self, now: float) -> bool:
        due_at = self._idle_report_at if self._reported == self.position else self.report_at
        return now >= due_at and not self._outlets.sender.is_full

    def report(self) -> None:
        started = time.monotonic()
        self._outlets.report(self._sampler.report(self.shard), self.shard.format)
        self._reported, self.report_at = self.position, _next_time(started, _REPORT_S)
        self._idle_report_at = started + (self.report_at - started) * _IDLE_REPORT_S / _REPORT_S

    def time_out_if_due(self, now: float) -> None:
        open_round = self.shard.open_round
        if open_round != self._round[0]:
            self._round = open_round, now + _REPLY_TIMEOUT_S
        elif open_round is not None and now >= self._round[1]:
            self._outlets.append(self.shard.number, Timeout(open_round), self.shard.format)
            self._round = open_round, float("inf")


def _next_time(started: float, interval_s: float) -> float:
    return started + max(interval_s, (time.monotonic() - started) / _MAX_DUTY)


@dataclass
class Failure:
    """An entry that a shard could not apply. The shard goes no further until it can."""

    offset: int
    message: str
    retry_s: float
    retry_at: float


class Allocate:
    def __init__(self, app: RunApp, outlets: Outlets, metrics: Metrics) -> None:
        self._app, self._outlets, self._metrics, self._topics = app, outlets, metrics, outlets.topics
        self._tables = Tables(app, self._topics.ledger, self._topics.journal)
        self.owned: dict[int, OwnedShard] = {}
        self._own_appends: dict[int, tuple[int, int, float]] = {}  # the last offset, the streak, and when
        self.failures: dict[int, Failure] = {}  # by shard
        outlets.listeners.append(self._take_own_append)

    async def adopt(self, assigned: set[TP]) -> dict[TP, int]:
        """Own exactly the shards of these partitions, and return where each one's log resumes."""
        logs = {tp.partition: tp for tp in assigned if tp.topic == self._topics.log}
        self._own_appends = {}
        for number in self.owned.keys() - logs.keys():
            self.owned.pop(number).retired = True
        self.failures = {}  # if one lasts, it shows again at once
        for number in logs:
            old = self.owned.get(number)
            if old is None or old.position < newest_position(self._tables.keys(number)):
                self._restore(number)
        self._show_shards()
        positions = {tp: self.owned[number].position for number, tp in logs.items()}
        earliest = await self._app.consumer.earliest_offsets(*positions)
        ends = await self._app.consumer.highwaters(*positions)
        for tp, position in positions.items():
            if not earliest[tp] <= position <= ends[tp]:
                raise _log_is_gone(tp, position, f"it now holds offsets {earliest[tp]} to {ends[tp]}")
        return {tp: self.owned[number].position for number, tp in logs.items()}

    def _restore(self, number: int) -> None:
        if number in self.owned:
            self.owned[number].retired = True
        shard = restore(number, self._topics.shards, self._tables.entries(number))
        self.owned[number] = OwnedShard(shard, self._tables, self._outlets, self._metrics)

    def allocate(self, run: Run) -> None:
        number = run.tp.partition
        owned = self.owned[number]
        for record in run.records:
            if number in self.failures and (record.offset > owned.position or self._is_halted(number)):
                self._fetch(number, False)  # `tend` fetches again from the shard's position, when it may
                return
            if record.offset > owned.position:
                raise _log_is_gone(run.tp, owned.position, f"its next record is at offset {record.offset}")
            if record.offset < owned.position:
                continue
            try:
                if is_foreign(record.value):
                    self._metrics.note_foreign(run.tp, record.offset)
                    owned.apply(_NOTHING, owned.shard.format)
                else:
                    owned.apply(decode_entry(record.value), format_of(record.value))
            except Exception as error:
                self._halt(number, record.offset, error)
                return
        if number in self.failures and owned.position > self.failures[number].offset:
            log.info(
                "Shard %d is past offset %d, and serves again.", number, self.failures.pop(number).offset
            )
            self._show_shards()

    def _halt(self, number: int, offset: int, error: Exception) -> None:
        """Take the shard back to its checkpoint, to stop short of this entry. The other shards go on."""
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
        self.failures[number] = Failure(offset, message, retry_s, time.monotonic() + retry_s)
        self._restore(number)
        self._fetch(number, False)
        self._show_shards()

    def _is_halted(self, number: int) -> bool:
        failure = self.failures.get(number)
        if failure is None or self.owned[number].position != failure.offset:
            return False
        return time.monotonic() < failure.retry_at

    def _show_shards(self) -> None:
        self._metrics.shards = sorted(self.owned.keys() - self.failures.keys())
        self._metrics.failed_shards = {number: failure.offset for number, failure in self.failures.items()}

    def tend(self, spawn: Callable[[Coroutine[Any, Any, None]], None]) -> None:
        """Do what is due by the wall clock: a few shards at a time, so that answers barely wait."""
        now, shards = time.monotonic(), list(self.owned.values())
        for owned in shards:
            owned.time_out_if_due(now)
        for number, (_, _, appended_at) in self._own_appends.items():
            if now > appended_at + _OWN_QUIET_S:
                self._fetch(number, True)
        for number in self.failures:
            self._fetch(number, True)
        due = [owned for owned in shards if owned.checkpoint_is_due(now)]
        for owned in sorted(due, key=attrgetter("checkpoint_at"))[: _share_of(shards)]:
            spawn(owned.checkpoint())
        due = [owned for owned in shards if owned.report_is_due(now)]
        for owned in sorted(due, key=attrgetter("report_at"))[: _share_of(shards)]:
            owned.report()

    def _take_own_append(self, appended: Appended) -> None:
        """Apply an entry that this worker appended as soon as it is stored, if it is next in the log.

        While nobody else writes to that log it need not be fetched at all. Another writer shows as a gap.
        """
        number, offset = appended.shard, appended.offset
        owned = self.owned.get(number)
        if owned is None or number in self.failures or not self._app.consumer.serving:
            return
        try:
            if offset == owned.position:
                owned.apply(appended.entry, appended.format)
        except Exception as error:
            self._halt(number, offset, error)
            return
        last_offset, streak, _ = self._own_appends.get(number, (-1, 0, 0))
        if offset <= last_offset:
            raise _log_is_gone(TP(self._topics.log, number), last_offset, f"it has gone back to {offset}")
        streak = streak + 1 if offset == last_offset + 1 else 0
        self._own_appends[number] = offset, streak, time.monotonic()
        self._fetch(number, offset >= owned.position or streak < _OWN_STREAK)

    def _fetch(self, number: int, wanted: bool) -> None:
        tp, consumer = TP(self._topics.log, number), self._app.consumer
        wanted = wanted and not self._is_halted(number)
        if wanted == consumer.is_skipped(tp):
            consumer.skip(tp, self.owned[number].position if wanted else None)


def _share_of(shards: list[OwnedShard]) -> int:
    return (len(shards) + 3) // 4


def _log_is_gone(tp: TP, position: int, found: str) -> DualpaceError:
    return DualpaceError(
        f"Shard {tp.partition} needs {tp.topic} from offset {position}, but {found}. Retention or a deletion "
        "has removed entries that no checkpoint covers, so spend cannot be known and this worker stops. "
        "See 'Lost log' in the manual's page on operating."
    )
