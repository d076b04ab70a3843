"""Telling when a worker is catching up, and keeping it in step with the other workers and the planner then.

docs/catching-up.md gives the rules. Until `Progress.start` is called, nothing here makes a record wait.
"""

import math
import time
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from faust.types import TP

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MINUTE_MS
from pipeline.engine.entries import Entry
from pipeline.prefix.topics import Topics
from pipeline.streaming.intake.plan_steps import PlanSteps
from pipeline.streaming.progress import SILENCE_S, Intake, Progress

_LONGEST_SLICE_MS, _SHORTEST_SLICE_MS = MINUTE_MS, 1_000
_MOST_LEAD_MS = 5 * MINUTE_MS  # how far a worker may be ahead of the slowest one
_ROLL_CALL_S = 5.0  # how long to wait for the other workers' first notes after a rebalance
_LONG_PAST_MS = 2 * DAY_MS  # Records this far behind the planner's clock have no bearing on live pacing.

_OLD_RECORD_MS = 2_000
# If event time gains this much in this long, a file is being sent at full speed. A live stream is slower.
_RUSH_MS, _RUSH_S = HOUR_MS, 0.5


class Wait(StrEnum):
    """What a backlog is waiting for."""

    PARTITION = "partition"  # unread records of one of this worker's partitions
    WORKER = "worker"  # another intake worker, which is further behind or has not yet spoken
    PLAN = "plan"
    SOLVER = "solver"  # the solver, while it starts


class Backlog(NamedTuple):
    """The partition that is furthest behind."""

    time_ms: int
    span_ms: int  # the event time that its queued records cover
    has_unread: bool
    published_age_ms: int


class Lockstep:
    def __init__(self, topics: Topics, progress: Progress, *, needs_plans: bool) -> None:
        self._progress, self._needs_plans = progress, needs_plans
        self._inputs = set(topics.places(topics.impressions, topics.outcomes))
        self.steps = PlanSteps(progress)
        self._partitions: list[tuple[str, int]] = []
        self._roll_call_until = self._rush_until = 0.0
        self._noted_at, self._noted_ms = -math.inf, 0  # a recent moment, and the event time then
        self.is_catching_up = False
        self.wait: Wait | None = None
        self._time_ms: int | None = None

    def adopt(self, tps: Iterable[TP]) -> None:
        """Speak for exactly these partitions. New ones count as a backlog until they prove to have none."""
        before, self._partitions = self._partitions, sorted((tp.topic, tp.partition) for tp in tps)
        if not set(self._partitions) <= set(before):
            self._roll_call_until = time.monotonic() + _ROLL_CALL_S
            self.is_catching_up = True
            self.steps.restart()
            self.wait_at(0, Wait.PARTITION)
        self.announce()

    @property
    def state(self) -> str | None:
        """What the backlog is doing, or None if there is none."""
        return (self.wait or "admitting") if self.is_catching_up else None

    @property
    def slice_ms(self) -> int:
        """How far one partition may run ahead of another."""
        interval_ms = self._progress.planning.interval_ms or _LONGEST_SLICE_MS
        return min(max(interval_ms, _SHORTEST_SLICE_MS), _LONGEST_SLICE_MS)

    def limit_ms(self, backlog: Backlog) -> float | None:
        """The time up to which records may be admitted now, or None if the next one must wait."""
        time_ms = backlog.time_ms
        peers_limit_ms = self._peers_limit_ms()
        if self._shows_lag(backlog) or time_ms > peers_limit_ms:
            self.is_catching_up = True
        self.wait_at(time_ms, None)
        if not self.is_catching_up or not self._progress.is_started:
            return math.inf
        if self._is_long_past(time_ms):
            return self._progress.planning.clock_ms - _LONG_PAST_MS
        plan_limit_ms = self.steps.limit_ms(time_ms, self.slice_ms) if self._needs_plans else math.inf
        if plan_limit_ms is None:
            self.wait = Wait.SOLVER if self._progress.solver_is_warming else Wait.PLAN
        elif time_ms > peers_limit_ms or self._misses_a_worker():
            self.wait = Wait.WORKER
        else:
            return min(plan_limit_ms, peers_limit_ms)
        return None

    def wait_at(self, time_ms: int, wait: Wait | None) -> None:
        if self.is_catching_up:
            self._time_ms, self.wait = None if self._is_long_past(time_ms) else time_ms, wait

    def note_appended(self, shard: int, entry: Entry) -> None:
        # Live records go on while a backlog waits, and must not add to what it waits for.
        if self.is_catching_up and self.wait is None:
            self.steps.note_appended(shard, entry)

    def note_admitted(self, impressions: int, time_ms: int) -> None:
        if self.is_catching_up and not self._is_long_past(time_ms):
            self.steps.note_admitted(impressions, time_ms)

    def note_drained(self) -> None:
        self._time_ms = self.wait = None
        # A worker may drain its queues many times while a file is still being published.
        if self.is_catching_up and time.monotonic() >= self._rush_until:
            self.is_catching_up = False
            self.steps.restart()

    def announce(self) -> None:
        """Tell the other workers and the planner how far this one has come."""
        is_waiting = self.wait not in (None, Wait.PARTITION)
        awaited = self.steps.awaited if is_waiting else {}
        self._progress.say_intake(Intake(self._partitions, self._time_ms, is_waiting, awaited))

    def _shows_lag(self, backlog: Backlog) -> bool:
        now = time.monotonic()
        if now - self._noted_at > _RUSH_S:
            self._noted_at, self._noted_ms = now, backlog.time_ms
        if backlog.time_ms + backlog.span_ms - self._noted_ms > _RUSH_MS:
            self._rush_until = now + 2 * _RUSH_S
            return True
        is_deep = backlog.has_unread or backlog.span_ms >= MINUTE_MS
        return is_deep and backlog.published_age_ms > _OLD_RECORD_MS

    def _is_long_past(self, time_ms: int) -> bool:
        return 0 < time_ms < self._progress.planning.clock_ms - _LONG_PAST_MS

    def _peers_limit_ms(self) -> float:
        now = time.monotonic()
        times_ms = [
            peer.intake.time_ms
            for peer in self._progress.peers.values()
            if peer.intake.time_ms is not None and now - peer.moved_at < SILENCE_S
        ]
        lead_ms = min(max(self._progress.planning.interval_ms or _MOST_LEAD_MS, MINUTE_MS), _MOST_LEAD_MS)
        return min(times_ms, default=math.inf) + lead_ms

    def _misses_a_worker(self) -> bool:
        """Whether, just after an assignment, some partition's owner has yet to send a note."""
        if time.monotonic() >= self._roll_call_until:
            return False
        others = (peer.intake.partitions for peer in self._progress.peers.values())
        return bool(self._inputs.difference(self._partitions, *others))
