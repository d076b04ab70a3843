"""What a shard tells the planner about its traffic: a count of all impressions, and a sample of them."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import NO_USER, Batch, audience_hash
from pipeline.engine.bounds import DAY_MS, MAX_BIDS, MINUTE_MS
from pipeline.engine.clock import LATE_MS, ON_TIME, UNSET
from pipeline.engine.compiling import kernel
from pipeline.engine.reasons import Reason
from pipeline.engine.shard import Decided, Shard
from pipeline.engine.statement import Statement, statement_of
from pipeline.traffic.patches import Patch, Patcher
from pipeline.traffic.sample import BID, SAMPLED, Sample, join, thin, ticket

TICK_MS = 5_000  # impressions are counted by the tick
WINDOW_MS = MINUTE_MS
WINDOW_BIDS = 60_000  # the sampling rate aims to keep this many bids in each window
# An impression whose time is some hours off is taken to come from a wrong clock, and is counted at the
# shard's time. One that is over a day off is not present traffic, and is counted under this tick.
NO_TICK = -1

COUNT = np.dtype([("tick", "i8"), ("impressions", "i8")])

_BUFFER_IMPRESSIONS, _BUFFER_BIDS = 8_192, 50_000 + MAX_BIDS
# A sampler's counters: how full each buffer is, the impressions since the last report and since the last
# one sampled, and the window that it is in. The floats are the sizes that set its rate, and its top rate.
_CURSOR = np.dtype(
    [(name, "i8") for name in ("sampled", "bids", "counts", "number", "passed_over", "window")]
    + [(name, "f8") for name in ("offered", "offered_before", "offered_to_report", "top_rate")]
)


class Report(NamedTuple):
    """A shard's traffic since its last report. A report with no statement holds seeded history."""

    statement: Statement | None
    counts: np.ndarray  # COUNT, in order of arrival; a tick may come more than once
    sample: Sample
    patch: Patch | None = None  # if the statement lacks the lines that have not changed


@kernel
def _rate(cursor: np.record, clock_ms: int, size: int) -> float:
    """The share of users to keep, judged by the traffic of the last window or of this one if greater."""
    window = clock_ms // WINDOW_MS
    if not 0 <= cursor.window - window <= 1:
        cursor.offered_before = cursor.offered if window == cursor.window + 1 else 0.0
        cursor.window, cursor.offered = window, 0.0
    cursor.offered += size
    cursor.offered_to_report += size
    return min(cursor.top_rate, WINDOW_BIDS / max(cursor.offered, cursor.offered_before))


@kernel
def _record(
    cursors: np.ndarray, counts: np.ndarray, buffer: Sample, batch: Batch, decisions: np.ndarray, start: int
) -> int:
    """Count and sample from `start`. Returns where it stopped: the end, or sooner if a buffer is full."""
    sampled, bids, first = buffer.impressions, buffer.bids, batch.first
    cursor = cursors[0]
    for j in range(start, len(decisions)):
        if decisions[j].reason >= Reason.UNDECIDED.value:
            continue
        impression, clock_ms, size = batch.impressions[j], decisions[j].clock_ms, first[j + 1] - first[j]
        if cursor.sampled == len(sampled) or cursor.counts == len(counts) or cursor.bids + size > len(bids):
            return j
        time_ms = impression.time_ms if 0 <= clock_ms - impression.time_ms <= LATE_MS else clock_ms
        is_present = decisions[j].side >= ON_TIME or abs(clock_ms - impression.time_ms) <= DAY_MS
        tick = time_ms // TICK_MS if is_present else NO_TICK
        if cursor.counts == 0 or counts[cursor.counts - 1].tick != tick:
            counts[cursor.counts].tick, counts[cursor.counts].impressions = tick, 0
            cursor.counts += 1
        counts[cursor.counts - 1].impressions += 1
        cursor.number += 1
        if not is_present:
            continue
        cursor.passed_over += 1

        rate, audience = _rate(cursor, clock_ms, size + 1), audience_hash(impression)
        # If users are few, none may have a low ticket. Take one anyway, or the sample would stay empty.
        overdue = cursor.passed_over * rate > 16
        if ticket(audience) >= rate and not overdue:
            continue
        kept = sampled[cursor.sampled]
        kept.time_ms, kept.audience_hash, kept.has_user = time_ms, audience, impression.user_hash != NO_USER
        kept.weight = cursor.passed_over if overdue else 1 / rate
        kept.number, kept.bids = cursor.number - 1, size
        for b in range(first[j], first[j + 1]):
            bid = bids[cursor.bids]
            bid.key, bid.value, bid.cost = batch.keys[batch.campaign[b]], batch.value[b], batch.cost[b]
            bid.value -= impression.floor_micros  # A win gives up what the impression could earn elsewhere.
            cursor.bids += 1
        cursor.sampled += 1
        cursor.passed_over = 0
    return len(decisions)


class Sampler:
    """Counts and samples one shard's traffic. It is not checkpointed, so a crash loses a little sample."""

    def __init__(self, max_bids_per_report: int | None = None) -> None:
        self._max_bids = max_bids_per_report
        self._cursors = np.zeros(1, _CURSOR)
        self._cursors["top_rate"] = 1.0
        self._count_buffer = np.empty(_BUFFER_IMPRESSIONS, COUNT)
        self._buffer = Sample(np.empty(_BUFFER_IMPRESSIONS, SAMPLED), np.empty(_BUFFER_BIDS, BID))
        self._counts: list[np.ndarray] = []
        self._samples: list[Sample] = []

    def observe(self, decided: Decided) -> None:
        batch, decisions, at = decided.batch, decided.decisions, 0
        cursors, counts = self._cursors, self._count_buffer
        while (at := _record(cursors, counts, self._buffer, batch, decisions, at)) < len(decisions):
            self._empty_buffers()

    def report(self, shard: Shard, patcher: Patcher | None = None) -> Report:
        """Hand over what was gathered. Call this between entries, once every Decided has been observed."""
        statement, patch = (
            patcher.statement_of(shard) if patcher else (statement_of(shard, live_only=True), None)
        )
        if shard.clock_ms == UNSET:  # the first few impressions have no time to be counted at yet
            return Report(statement, np.empty(0, COUNT), Sample.empty(), patch)
        self._empty_buffers()
        counts, sample = np.concatenate(self._counts), join(self._samples)
        self._counts, self._samples = [], []
        if (unset := counts["tick"] == UNSET).any():
            first_tick = counts["tick"].min(where=counts["tick"] > UNSET, initial=shard.clock_ms // TICK_MS)
            counts["tick"][unset] = first_tick
            times_ms = sample.impressions["time_ms"]
            times_ms[times_ms == UNSET] = times_ms.min(where=times_ms != UNSET, initial=shard.clock_ms)
        cursor = self._cursors[0]
        if self._max_bids is not None:
            cursor["top_rate"] = min(1.0, 1.5 * self._max_bids / max(cursor["offered_to_report"], 1.0))
        cursor["number"] = cursor["offered_to_report"] = 0
        return Report(statement, counts, sample, patch)

    def _empty_buffers(self) -> None:
        cursor, (impressions, bids) = self._cursors[0], self._buffer
        self._counts.append(self._count_buffer[: cursor["counts"]].copy())
        self._samples.append(Sample(impressions[: cursor["sampled"]].copy(), bids[: cursor["bids"]].copy()))
        cursor["counts"] = cursor["sampled"] = cursor["bids"] = 0
        if self._max_bids is not None and sum(sample.size for sample in self._samples) > self._max_bids:
            self._samples = [thin(join(self._samples), self._max_bids)]
            cursor["top_rate"] = min(cursor["top_rate"], self._max_bids / cursor["offered_to_report"])
