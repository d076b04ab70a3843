"""Admitting a backlog in steps, and letting the planner catch up after each, so that prices stay fresh."""

import time

from pipeline.engine.bounds import DAY_MS, MAX_SHARDS, MINUTE_MS
from pipeline.engine.entries import Entry
from pipeline.streaming.outlets import Appended
from pipeline.streaming.progress import SILENCE_S, Progress

# Steps start short and double, since a planner that starts cold learns most from its first traffic.
_FIRST_STEP_MS = MINUTE_MS
# A step is much longer than the longest wait, SILENCE_S, so a worker catches up however slow the solver is.
_SHORTEST_STEP_MS = 20_000
_UNPACED_STEP_MS = DAY_MS  # With nothing paced, steps soon grow too long to cost anything.
_FEWEST_IMPRESSIONS = 250
_WARMING_S = 120.0


class PlanSteps:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        # By shard, the planner's position when a wait timed out. No step waits again until that has moved.
        self._given_up: dict[int, int | None] = {}
        self._unstored: dict[int, Entry] = {}  # the last entry for each shard, until its offset is known
        self._positions: dict[int, int] = {}
        self.restart()

    def restart(self) -> None:
        self._length_ms = _FIRST_STEP_MS
        self._begin_step()

    def _begin_step(self) -> None:
        self._start_ms: int | None = None
        self._impressions = 0
        self._ended_at: float | None = None
        self._give_up_at = 0.0

    def note_appended(self, shard: int, entry: Entry) -> None:
        self._unstored[shard] = entry

    def note_stored(self, appended: Appended) -> None:
        if self._unstored.get(appended.shard) is appended.entry:
            del self._unstored[appended.shard]
            self._positions[appended.shard] = appended.offset + 1

    def note_admitted(self, impressions: int, time_ms: int) -> None:
        self._impressions += impressions
        is_past_the_end = self._start_ms is not None and time_ms > self._end_ms()
        if is_past_the_end and self._impressions >= _FEWEST_IMPRESSIONS:
            self._ended_at = time.monotonic()
            self._give_up_at = self._ended_at + SILENCE_S

    @property
    def has_ended(self) -> bool:
        return self._ended_at is not None

    @property
    def awaited(self) -> dict[int, int]:
        """The positions that the planner has to reach, once a step has ended and is stored."""
        if self._ended_at is None or self._unstored:
            return {}
        return {shard: position for shard, position in self._positions.items() if shard not in self._given_up}

    def limit_ms(self, time_ms: int, slice_ms: int) -> int | None:
        """The end of the step that a record at `time_ms` is in. None while the last step is being planned."""
        if self._ended_at is not None:
            if self._must_wait(self._ended_at):
                return None
            interval_ms = self._progress.planning.interval_ms or _UNPACED_STEP_MS
            self._length_ms = 2 * min(self._length_ms, interval_ms)
            self._begin_step()
        self._start_ms = min(time_ms, self._start_ms or time_ms)
        # The planner's clock must pass the time at which a plan is due, so the step goes a little beyond.
        return max(self._end_ms(), time_ms + slice_ms // 4)

    def _end_ms(self) -> int:
        assert self._start_ms is not None
        planning, end_ms = self._progress.planning, self._start_ms + self._length_ms
        if planning.interval_ms is not None and planning.due_ms > self._start_ms - planning.interval_ms:
            end_ms = min(end_ms, planning.due_ms)
        return max(end_ms, self._start_ms + _SHORTEST_STEP_MS)

    def _must_wait(self, ended_at: float) -> bool:
        considered, now = self._progress.planning.positions, time.monotonic()
        self._given_up = {shard: at for shard, at in self._given_up.items() if considered.get(shard) == at}
        behind = {shard for shard, position in self._positions.items() if considered.get(shard, 0) < position}
        if not (behind | self._unstored.keys()) - self._given_up.keys():
            return False
        if self._progress.solver_is_warming:
            self._give_up_at = min(now + SILENCE_S, ended_at + _WARMING_S)
        if now < self._give_up_at:
            return True
        self._given_up = {shard: considered.get(shard) for shard in range(MAX_SHARDS)}
        return False
