"""Merging one worker's input partitions by event time, so that a backlog is decided as if it were live.

The partition that is furthest behind goes next, until it is a slice ahead of the others. A partition with
nothing queued holds them up only while it is known to have unread records, so an idle one costs nothing.
"""

import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from faust.types import TP

from pipeline.engine.batch import Batch
from pipeline.engine.bounds import MINUTE_MS
from pipeline.offline.order import NO_FLOOR
from pipeline.streaming.intake.lockstep import Backlog, Lockstep, Wait
from pipeline.streaming.intake.partition_queue import Part, PartitionQueue, rows_of

_LIVE_MS = 5 * MINUTE_MS  # Records this close to the wall clock never wait.
# Outcomes go this far ahead. An early one waits for its impression, but a late one is not billed.
_OUTCOME_LEAD_MS = 5 * MINUTE_MS
_DELIVERY_S = 5.0  # how long a partition may hold up the others without delivering


class _Place(NamedTuple):
    """The time that a partition has reached in the merge."""

    time_ms: int
    tp: TP
    ready: int  # how many of its records may be released. With none, later partitions wait for it.


class Merge:
    def __init__(
        self,
        outcomes_topic: str,
        lockstep: Lockstep,
        *,
        has_unread: Callable[[TP], bool],
        release: Callable[[Part], None],
        on_step_end: Callable[[], None] = lambda: None,
    ) -> None:
        """By the return of `on_step_end`, all that has been released must be appended."""
        self._outcomes_topic, self._has_unread, self._release = outcomes_topic, has_unread, release
        self._lockstep, self._on_step_end = lockstep, on_step_end
        self.queues: dict[TP, PartitionQueue] = {}
        self._awaited_since: dict[TP, float] = {}

    def adopt(self, tps: Iterable[TP]) -> None:
        """Merge exactly these partitions. What is queued for any other is dropped."""
        self.queues = {tp: self.queues[tp] if tp in self.queues else PartitionQueue() for tp in tps}
        self._awaited_since = {}

    def add(self, tp: TP, part: Part) -> None:
        self._awaited_since.pop(tp, None)
        queue, times_ms, wall_ms = self.queues[tp], rows_of(part.records)["time_ms"], _wall_ms()
        if not len(times_ms):
            return
        if len(queue) or max(abs(times_ms.item(0) - wall_ms), abs(times_ms.item(-1) - wall_ms)) > _LIVE_MS:
            queue.add(part)
        else:
            queue.floor_ms = times_ms.item(-1)
            self._release(part)

    def advance(self, may_go_on: Callable[[], bool]) -> bool:
        """Release all that need not wait, a slice at a time. True if anything is left to come back for."""
        places = {tp: place for tp in self.queues if (place := self._place_of(tp))}
        while places:
            first, *others = sorted(places.values())
            if not may_go_on():
                self._awaited_since = {}  # Fetching may be held meanwhile, so restart each wait.
                return True
            if not first.ready:
                self._lockstep.wait_at(first.time_ms, Wait.PARTITION)
                return True
            limit_ms = self._lockstep.limit_ms(self._backlog_at(first))
            if limit_ms is None:
                return True
            if others:
                limit_ms = min(limit_ms, others[0].time_ms + self._lockstep.slice_ms)
            self._release_until(first, limit_ms)
            del places[first.tp]
            if place := self._place_of(first.tp):
                places[first.tp] = place
        self._lockstep.note_drained()
        return False

    def _place_of(self, tp: TP) -> _Place | None:
        """Release the partition's live records, and return the place of the rest. None if nothing waits."""
        queue, is_awaited, wall_ms = self.queues[tp], self._is_awaited(tp), _wall_ms()
        ready = queue.settled() if is_awaited else len(queue)
        if ready and abs(queue.steady_ms.item(0) - wall_ms) <= _LIVE_MS:
            live = min(ready, int(queue.steady_ms.searchsorted(wall_ms + _LIVE_MS, "right")))
            for part in queue.take(live):
                self._release(part)
            ready -= live
        if ready:
            return _Place(queue.steady_ms.item(0) - self._lead_ms(tp), tp, ready)
        if not is_awaited:
            # No later records confirmed its last times, so the next records are not judged against them.
            queue.floor_ms = NO_FLOOR
            return None
        if abs(queue.floor_ms - wall_ms) <= _LIVE_MS:
            return None
        return _Place(max(queue.floor_ms - self._lead_ms(tp), 0), tp, 0)

    def _is_awaited(self, tp: TP) -> bool:
        """Whether the partition has unread records that can be expected soon."""
        is_unread, now = self._has_unread(tp), time.monotonic()
        if not is_unread or self.queues[tp].is_full:
            self._awaited_since.pop(tp, None)
            return is_unread
        return now - self._awaited_since.setdefault(tp, now) < _DELIVERY_S

    def _lead_ms(self, tp: TP) -> int:
        return _OUTCOME_LEAD_MS if tp.topic == self._outcomes_topic else 0

    def _backlog_at(self, place: _Place) -> Backlog:
        queue = self.queues[place.tp]
        return Backlog(
            time_ms=place.time_ms,
            span_ms=queue.steady_ms.item(place.ready - 1) - queue.steady_ms.item(0),
            has_unread=self._has_unread(place.tp),
            published_age_ms=abs(_wall_ms() - queue.published_ms),
        )

    def _release_until(self, place: _Place, limit_ms: float) -> None:
        queue, lead_ms, count = self.queues[place.tp], self._lead_ms(place.tp), place.ready
        if limit_ms < math.inf:
            count = min(count, int(queue.steady_ms.searchsorted(int(limit_ms) + lead_ms, "right")))
        for part in queue.take(count):
            self._release(part)
            impressions = part.records.size if isinstance(part.records, Batch) else 0
            self._lockstep.note_admitted(impressions, queue.floor_ms - lead_ms)
        if self._lockstep.steps.has_ended:
            self._on_step_end()


def _wall_ms() -> int:
    return time.time_ns() // 1_000_000
