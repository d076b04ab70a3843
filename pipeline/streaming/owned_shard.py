"""A shard that a worker runs: its answers, its reports, and its checkpoints in Faust tables."""

import asyncio
import math
import time

from pipeline.engine.entries import Entry, Timeout
from pipeline.engine.shard import Shard
from pipeline.formats.answers import AnswerWriter
from pipeline.storage.checkpoint import JOURNALS, Key, Writes, checkpoint_of
from pipeline.streaming.faust_internals.app import RunApp
from pipeline.streaming.faust_internals.tables import RunTable
from pipeline.streaming.outlets import Outlets
from pipeline.traffic.patches import Patcher
from pipeline.traffic.sampler import Sampler

_CHECKPOINT_S = 0.5
_REPORT_S = 0.25
_IDLE_REPORT_S = 2.0  # An idle shard reports too, so that a planner that has just moved hears from it.
_REPLY_TIMEOUT_S = 0.5
# A worker's checkpoints may take this share of its time, and so may its reports. With many campaigns or many
# shards they come less often.
MAX_DUTY = 0.04
_MAX_SAMPLED_BIDS = 25_000


class Tables:
    """The two tables of checkpoints. The large journals are kept apart, as `status` does not need them."""

    def __init__(self, app: RunApp, ledger: str, journal: str) -> None:
        self._ledger, self._journal = (RunTable(app, name, parse_key=Key.parse) for name in (ledger, journal))

    def keys(self, shard: int) -> set[Key]:
        return self._ledger.keys_by_partition[shard] | self._journal.keys_by_partition[shard]

    def entries(self, shard: int) -> dict[Key, bytes]:
        return self._ledger.entries(shard) | self._journal.entries(shard)

    def write(self, writes: Writes, format: int) -> None:
        for key, value in writes.items():
            table = self._journal if key.part in JOURNALS else self._ledger
            table.write(key, value, partition=key.shard, format=format)


class OwnedShard:
    def __init__(self, shard: Shard, tables: Tables, outlets: Outlets) -> None:
        self.shard, self._tables, self._outlets, self._metrics = shard, tables, outlets, outlets.metrics
        self._writer, self._sampler = AnswerWriter(shard.roster), Sampler(_MAX_SAMPLED_BIDS)
        self.patcher = Patcher()
        self._checkpointed = self._reported = self.position
        self._checkpointing = asyncio.Lock()
        self.checkpoint_at = self.report_at = self._idle_report_at = 0.0
        self._open_round: int | None = None  # of asking the other shards for money
        self._round_times_out_at = 0.0
        self.duty = MAX_DUTY  # its part of that
        self.retired = False

    @property
    def position(self) -> int:
        return self.shard.progress.position

    def apply(self, entry: Entry, format: int) -> None:
        started = time.perf_counter()
        effects = self.shard.apply(entry, format)
        seconds = time.perf_counter() - started
        self._outlets.publish(self.shard, effects, self._writer)
        for decided in effects.decided:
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
            self.checkpoint_at = self._next_time(started, _CHECKPOINT_S)
            for stage in checkpoint:
                if self.retired:
                    return
                self._tables.write(stage, self.shard.format)
                await self._outlets.sender.barrier()
            self._checkpointed = position
            self._metrics.note_checkpoint(checkpoint, time.monotonic() - started)

    def checkpoint_is_due(self, now: float) -> bool:
        has_changed = self._checkpointed != self.position
        return has_changed and now >= self.checkpoint_at and not self._checkpointing.locked()

    def report_is_due(self, now: float) -> bool:
        due_at = self._idle_report_at if self._reported == self.position else self.report_at
        return now >= due_at and not self._outlets.sender.is_full

    def report(self) -> None:
        started = time.monotonic()
        self._outlets.report(self._sampler.report(self.shard, self.patcher), self.shard.format)
        self._reported, self.report_at = self.position, self._next_time(started, _REPORT_S)
        self._idle_report_at = started + (self.report_at - started) * _IDLE_REPORT_S / _REPORT_S

    def time_out_if_due(self, now: float) -> None:
        open_round = self.shard.open_round
        if open_round != self._open_round:
            self._open_round, self._round_times_out_at = open_round, now + _REPLY_TIMEOUT_S
        elif open_round is not None and now >= self._round_times_out_at:
            self._outlets.append(self.shard.number, Timeout(open_round), self.shard.format)
            self._round_times_out_at = math.inf

    def _next_time(self, started: float, interval_s: float) -> float:
        return started + max(interval_s, (time.monotonic() - started) / self.duty)
