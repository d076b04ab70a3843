"""The planner's record of past traffic: counts for four weeks, and a sample that is thinned as it ages.

It is stored as entries whose key is a name and the start of a window of event time. So a table can hold it,
and another process can keep a copy. Only `absorb` merges and expires entries; a copy just loads them.

The shards' clocks can jump, and history must survive a jump that was wrong. So only hours that had traffic
add to its age. Traffic that is far behind the clock, or ahead of it, is kept but left out of plans.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping
from math import inf
from typing import NamedTuple

import cramjam
import msgspec
import numpy as np

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from pipeline.engine.clock import LATE_MS
from pipeline.engine.reasons import Reason
from pipeline.engine.statement import Statement
from pipeline.errors import DualpaceError
from pipeline.traffic.sample import Sample, join, thin
from pipeline.traffic.sampler import COUNT, NO_TICK, TICK_MS, WINDOW_BIDS, WINDOW_MS, Report

FORMAT_VERSION = 1
COUNTS_KEPT_MS = 4 * WEEK_MS + HOUR_MS
TICKS_AN_HOUR = HOUR_MS // TICK_MS
_TIDY_MS = 15 * MINUTE_MS  # Entries are merged and expired so often, and whenever the sample has grown much.
_IDLE_AFTER = 1000  # a shard's clock is ignored once the others have had this many impressions without it
_AHEAD_KEPT_MS = 2 * DAY_MS  # after the clock goes back, later traffic is kept until it has run this long

Key = tuple[str, int]
_ROOT: Key = ("root", 0)


class Tier(NamedTuple):
    """Until it is `age_ms` old, the sample is kept in windows of `span_ms`, each of at most `size`."""

    age_ms: int
    span_ms: int
    size: int


TIERS = (
    Tier(10 * MINUTE_MS, WINDOW_MS, WINDOW_BIDS),
    Tier(2 * HOUR_MS, 5 * MINUTE_MS, 50_000),
    Tier(26 * HOUR_MS, HOUR_MS, 40_000),
    Tier(8 * DAY_MS, 6 * HOUR_MS, 10_000),
)


class _Root(msgspec.Struct, array_like=True):
    clock_ms: int = 0
    serial: int = 0  # the number of the newest piece of the sample
    counted: dict[int, int] = {}  # the impressions that each shard has reported


class Traffic:
    def __init__(self) -> None:
        self._root = _Root()
        self._counts: dict[int, np.ndarray] = {}  # for the start of each hour, the impressions in each tick
        # A window's sample is kept in pieces, so that adding to it seldom rewrites what is stored.
        self._pieces: dict[Key, Sample] = {}
        self._changed: dict[Key, bool] = {}  # keys to write, and whether the store has them yet
        self._open: dict[int, Key] = {}  # for each window, a piece that is not stored yet and may grow
        self._tidied_window = self._size_since = 0
        self._impressions = 0  # how many the shards have reported to this object
        self._shard_clocks: dict[int, tuple[int, int]] = {}  # each clock, and `_impressions` at the time
        self._ran_ms = 0  # how long the clock has run since it last went back, not counting jumps

    @property
    def clock_ms(self) -> int:
        """The latest clock of the shards that have traffic. Until one has, the end of the history."""
        return self._root.clock_ms or max(self._counts, default=-HOUR_MS) + HOUR_MS

    @property
    def has_sample(self) -> bool:
        return any(len(piece.impressions) for piece in self.samples()) and len(self.counts()[1]) > 0

    def counts(self, until_ms: int | None = None) -> tuple[int, np.ndarray]:
        """The time of the first tick that had traffic, and the impressions of every tick from then on.

        The ticks after the one that holds `until_ms` are left out, but never the first.
        """
        now_ms = self.clock_ms
        hours_ms = [hour_ms for hour_ms in self._counts if -LATE_MS <= now_ms - hour_ms <= COUNTS_KEPT_MS]
        if not hours_ms:
            return 0, np.zeros(0)
        first_ms = min(hours_ms)
        counts = np.zeros((max(hours_ms) - first_ms + HOUR_MS) // TICK_MS)
        for hour_ms in hours_ms:
            counts[(hour_ms - first_ms) // TICK_MS :][:TICKS_AN_HOUR] = self._counts[hour_ms]
        busy = np.flatnonzero(counts[: (now_ms + LATE_MS - first_ms) // TICK_MS + 1])
        if not len(busy):
            return 0, np.zeros(0)
        if until_ms is not None:
            busy = busy[: max(1, int(busy.searchsorted((until_ms - first_ms) // TICK_MS, "right")))]
        return first_ms + int(busy[0]) * TICK_MS, counts[busy[0] : busy[-1] + 1]

    def samples(self) -> list[Sample]:
        """The pieces of the sample, oldest first."""
        now_ms = self.clock_ms
        keys = [key for key in self._pieces if -LATE_MS <= now_ms - key[1] <= TIERS[-1].age_ms]
        return [self._pieces[key] for key in sorted(keys, key=lambda key: key[::-1])]

    def absorb(self, report: Report) -> None:
        """Add what is new in a report."""
        if report.statement is None:
            counts, sample = self._unknown_part(report)
        else:
            accepted = sum(report.statement.reasons[: Reason.UNDECIDED])
            counts, sample = self._unreported_part(report, report.statement.reporter, accepted)
            self._follow_clock(report.statement, int(counts["impressions"].sum()))
        counts = counts[counts["tick"] != NO_TICK]
        if not len(counts):
            return
        self._count(counts)
        windows = sample.impressions["time_ms"] // WINDOW_MS
        distinct = np.unique(windows).tolist()
        for window in distinct:
            self._add(window * WINDOW_MS, sample if len(distinct) == 1 else sample.where(windows == window))
        self._changed[_ROOT] = True
        self._size_since += sample.size
        if self.clock_ms // _TIDY_MS != self._tidied_window or self._size_since > 2 * WINDOW_BIDS:
            self._expire_and_thin()

    def as_history(self, until_ms: int) -> Iterator[Report]:
        """Reports that would seed another Traffic with this one up to `until_ms`. Older ones span longer."""
        self._root.clock_ms = until_ms
        span_ms = TIERS[-1].span_ms
        first_ms, counts = self.counts()
        ticks = first_ms // TICK_MS + np.flatnonzero(counts)
        busy = np.empty(len(ticks), COUNT)
        busy["tick"], busy["impressions"] = ticks, counts[counts > 0]
        whole = join(self.samples())
        old_ms = (self.clock_ms - TIERS[-2].age_ms) // span_ms * span_ms
        recent_ms = (self.clock_ms - TIERS[1].age_ms) // HOUR_MS * HOUR_MS

        def period(times_ms: np.ndarray) -> np.ndarray:
            spans = np.select([times_ms < old_ms, times_ms < recent_ms], [span_ms, HOUR_MS], WINDOW_MS)
            return times_ms // spans * spans

        count_periods, sample_periods = period(ticks * TICK_MS), period(whole.impressions["time_ms"])
        for start_ms in np.unique(count_periods):
            yield Report(None, busy[count_periods == start_ms], whole.where(sample_periods == start_ms))

    def changes(self) -> dict[Key, bytes | None]:
        """The entries written or deleted (None) since the last call."""
        changes = {key: self._encode(key) for key in self._changed}
        self._changed, self._open = {}, {}
        return changes

    def load(self, changes: Mapping[Key, bytes | None]) -> None:
        """Apply entries that `changes` gave, in any order."""
        for (name, start_ms), entry in changes.items():
            if entry is None:
                self._pieces.pop((name, start_ms), None)
                if name == "counts":
                    self._counts.pop(start_ms, None)
                continue
            if entry[0] != FORMAT_VERSION:
                raise DualpaceError(
                    f"the stored traffic is not in format {FORMAT_VERSION}, the one that this release reads"
                )
            body = memoryview(cramjam.zstd.decompress(entry[1:]))
            if (name, start_ms) == _ROOT:
                self._root = msgspec.msgpack.decode(body, type=_Root)
            elif name == "counts":
                self._counts[start_ms] = np.frombuffer(body, np.int64).copy()
            else:
                impressions, bids = msgspec.msgpack.decode(body, type=tuple[bytearray, bytearray])
                self._pieces[name, start_ms] = Sample.from_bytes(impressions, bids)

    def _encode(self, key: Key) -> bytes | None:
        name, start_ms = key
        if key == _ROOT:
            body = msgspec.msgpack.encode(self._root)
        elif name == "counts" and start_ms in self._counts:
            body = self._counts[start_ms].tobytes()
        elif key in self._pieces:
            body = msgspec.msgpack.encode([column.tobytes() for column in self._pieces[key]])
        else:
            return None
        return bytes([FORMAT_VERSION]) + cramjam.zstd.compress(body, 1).read()

    def _follow_clock(self, statement: Statement, impressions: int) -> None:
        if not impressions:
            return
        self._impressions += impressions
        self._shard_clocks[statement.shard] = statement.clock_ms, self._impressions
        since = self._impressions - impressions - _IDLE_AFTER
        now_ms = max(clock_ms for clock_ms, heard in self._shard_clocks.values() if heard > since)
        step_ms = now_ms - self._root.clock_ms
        if step_ms < -LATE_MS:
            self._root.clock_ms, self._ran_ms = now_ms, 0
        elif step_ms > 0:
            self._root.clock_ms, self._ran_ms = now_ms, self._ran_ms + min(step_ms, HOUR_MS)

    def _unreported_part(self, report: Report, shard: int, accepted: int) -> tuple[np.ndarray, Sample]:
        """The part of a report not yet counted. After a crash, a shard reports some impressions again."""
        impressions = report.counts["impressions"]
        counted = self._root.counted.get(shard, 0)
        repeats = counted - (accepted - int(impressions.sum()))
        if len(impressions):
            self._root.counted[shard] = max(counted, accepted)
        if repeats <= 0:
            return report.counts, report.sample
        counts = report.counts.copy()
        counts["impressions"] = np.clip(impressions.cumsum() - repeats, 0, impressions)
        is_new = report.sample.impressions["number"] >= repeats
        return counts[counts["impressions"] > 0], report.sample.where(is_new)

    def _unknown_part(self, report: Report) -> tuple[np.ndarray, Sample]:
        """The part of seeded history that falls in ticks with no traffic yet. Seeding twice is harmless."""
        ticks = report.counts["tick"]
        unknown = np.ones(len(ticks), bool)
        for hour in np.unique(ticks // TICKS_AN_HOUR).tolist():
            if (known := self._counts.get(hour * HOUR_MS)) is not None:
                unknown &= (ticks // TICKS_AN_HOUR != hour) | (known[ticks % TICKS_AN_HOUR] == 0)
        sampled = np.isin(report.sample.impressions["time_ms"] // TICK_MS, ticks[unknown])
        return report.counts[unknown], report.sample.where(sampled)

    def _count(self, counts: np.ndarray) -> None:
        hours, ticks = np.divmod(counts["tick"], TICKS_AN_HOUR)
        for hour in np.unique(hours).tolist():
            key = ("counts", hour * HOUR_MS)
            self._changed.setdefault(key, key[1] in self._counts)
            known = self._counts.setdefault(key[1], np.zeros(TICKS_AN_HOUR, np.int64))
            np.add.at(known, ticks[hours == hour], counts["impressions"][hours == hour])

    def _add(self, start_ms: int, sample: Sample) -> None:
        key = self._open.get(start_ms)
        if key is not None and key in self._pieces and self._pieces[key].size < WINDOW_BIDS // 2:
            self._pieces[key] = join([self._pieces[key], sample])
        else:
            self._open[start_ms] = self._put(start_ms, sample)

    def _put(self, start_ms: int, sample: Sample) -> Key:
        self._root.serial += 1
        key = (f"sample {self._root.serial}", start_ms)
        self._changed.setdefault(key, key in self._pieces)
        self._pieces[key] = sample
        return key

    def _note_deleted(self, key: Key) -> None:
        if self._changed.setdefault(key, True) is False:
            del self._changed[key]

    def _ages(self) -> Callable[[int], float]:
        """A function that says how old a time is, not counting the hours since then that had no traffic."""
        now_ms, hours_ms = self.clock_ms, sorted(self._counts)
        this_hour_ms = now_ms // HOUR_MS * HOUR_MS
        busy_before = bisect_left(hours_ms, this_hour_ms)

        def age_ms(time_ms: int) -> float:
            if time_ms > now_ms + LATE_MS and self._ran_ms > _AHEAD_KEPT_MS:
                return inf
            hours_between = (this_hour_ms - time_ms - 1) // HOUR_MS
            silent = hours_between - (busy_before - bisect_right(hours_ms, time_ms))
            return now_ms - time_ms - HOUR_MS * (silent if hours_between > 0 else 0)

        return age_ms

    def _expire_and_thin(self) -> None:
        now_ms = self.clock_ms
        self._tidied_window, self._size_since = now_ms // _TIDY_MS, 0
        age_ms = self._ages()
        for hour_ms in [hour_ms for hour_ms in self._counts if age_ms(hour_ms) > COUNTS_KEPT_MS]:
            del self._counts[hour_ms]
            self._note_deleted(("counts", hour_ms))
        windows: dict[tuple[int, Tier | None], list[Key]] = {}
        for key in self._pieces:
            windows.setdefault(_window_of(key[1], age_ms), []).append(key)
        for (start_ms, tier), keys in windows.items():
            size = sum(self._pieces[key].size for key in keys)
            if tier is not None:
                is_open = start_ms + tier.span_ms > now_ms
                if size <= tier.size * (1 + is_open) and len(keys) <= (64 if is_open else 1):
                    continue
            pieces = [self._pieces.pop(key) for key in sorted(keys, key=lambda key: key[::-1])]
            for key in keys:
                self._note_deleted(key)
            if tier is not None:
                self._put(start_ms, thin(join(pieces), tier.size))


def _window_of(start_ms: int, age_ms: Callable[[int], float]) -> tuple[int, Tier | None]:
    """The widest window around this time that is old enough for its tier. The tier is None if expired."""
    if age_ms(start_ms) > TIERS[-1].age_ms:
        return 0, None
    for younger, tier in zip(TIERS[-2::-1], TIERS[:0:-1], strict=True):
        window_ms = start_ms // tier.span_ms * tier.span_ms
        if age_ms(window_ms + tier.span_ms) >= younger.age_ms:
            return window_ms, tier
    return start_ms, TIERS[0]
