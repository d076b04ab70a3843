"""The agent `sample`: keeps the shards' reports in a windowed table, and has the solver plan from them.

It runs on whichever worker owns the one partition of the reports topic.
"""

import asyncio
import logging
import time
from contextlib import suppress
from typing import NamedTuple

from confluent_kafka import KafkaException
from faust.types import TP
from faust.windows import TumblingWindow

from pipeline.engine.rules import Rule
from pipeline.errors import DualpaceError
from pipeline.kafka.fetcher import Run
from pipeline.planning.planner import LONGEST_INTERVAL_MS, PlannerSettings
from pipeline.prefix.campaign_table import CampaignTable
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.overview import Overview
from pipeline.prefix.price_list import PriceList
from pipeline.prefix.reported import Reported
from pipeline.prefix.snapshot import SnapshotWriter
from pipeline.storage.envelope import is_foreign
from pipeline.storage.pieces import Assembler, whole_values
from pipeline.storage.reports import decode_report
from pipeline.streaming.faust_internals.app import RunApp
from pipeline.streaming.faust_internals.tables import RunTable
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.progress import Planning, Progress
from pipeline.streaming.solver import Planned, PlanRequest, Solver, SolverFailed, TrafficChanges
from pipeline.streaming.solver_feed import SolverFeed
from pipeline.traffic.past import WINDOW_MS, Traffic

log = logging.getLogger(__name__)

_REST_S = 0.2  # the least time between passes. In a pass, the solver plans if it finds that a plan is due.
_BACKLOG_POLL_S = 0.003
_MID_STEP_S = 1.0  # the further rest while a backlog is in the middle of a step
_RETRY_S, _LONGEST_RETRY_S = 0.5, 30.0
_PRICES_AT_A_TIME, _BETWEEN_PRICES_S = 200, 0.002
_SNAPSHOT_S = 5.0
_REREAD_S = 60.0  # No report shows an edit of a campaign that retires again at once.


class WindowKey(NamedTuple):
    name: str
    window: tuple[float, float]  # Faust's range, in seconds of event time
    piece: int = 0  # A value that is too large for one record goes on under further keys.

    def __bytes__(self) -> bytes:
        suffix = f"+{self.piece}" if self.piece else ""
        return f"{self.name}/{self.window[0]}/{self.window[1]}{suffix}".encode()

    @classmethod
    def parse(cls, key: bytes) -> "WindowKey":
        whole, _, piece = key.decode().partition("+")
        name, start, end = whole.rsplit("/", 2)
        return cls(name, (float(start), float(end)), int(piece or 0))


class SampleAndPlan:
    def __init__(
        self,
        app: RunApp,
        outlets: Outlets,
        progress: Progress,
        *,
        catalogue: Catalogue,
        settings: PlannerSettings,
    ) -> None:
        self._outlets, self._topics, self._metrics = outlets, outlets.topics, outlets.metrics
        self._catalogue, self._progress, self._settings = catalogue, progress, settings
        # Faust would expire windows by the wall clock, so it gets no `expires`. Traffic goes by event time.
        self._window = TumblingWindow(WINDOW_MS / 1000)
        self._table = RunTable(app, self._topics.sample, parse_key=WindowKey.parse, window=self._window)
        self._metrics.stream_time_ms = lambda: self._reported.clock_ms
        self._planning: asyncio.Task[None] | None = None
        self._has_news = False  # whether a statement has come since the last pass
        self._forget()
        self.is_warm = True

    def _forget(self) -> None:
        self._traffic, self._pieces = Traffic(), Assembler()
        self._reported = Reported(self._topics.generation)
        self._campaigns, self._reread_at = CampaignTable(), 0.0
        self._feed, self._prices = SolverFeed(), PriceList({})
        self._unsaved: TrafficChanges = {}
        self._unplanned: TrafficChanges = {}
        self._considered: dict[int, int] = {}  # by shard, the position of its statement in the last pass
        self._interval_ms, self._due_ms = LONGEST_INTERVAL_MS, 0
        self._rested_at = 0.0

    def adopt(self, assigned: set[TP]) -> None:
        if TP(self._topics.reports, 0) not in assigned:
            self.stop()
        elif self._planning is None:
            self._traffic.load(self._stored())
            self.is_warm = False
            self._planning = asyncio.create_task(self._plan_and_keep_snapshot())
            self._planning.add_done_callback(lambda task: task.cancelled() or task.result())

    def stop(self) -> None:
        if self._planning is not None:
            self._planning.cancel()
            self._planning, self.is_warm = None, True
            self._forget()
            self._progress.say_planning(None)
            self._metrics.last_advice = None

    def sample(self, run: Run) -> None:
        for record in run.records:
            if is_foreign(record.value):
                self._metrics.note_foreign(run.tp, record.offset)
                continue
            if (whole := self._pieces.add(record.value)) is None:
                continue
            report = decode_report(whole)
            self._traffic.absorb(report)
            if report.statement and self._reported.take(report.statement, report.patch):
                self._feed.note(report.statement, report.patch)
                self._has_news = True

    def overview(self) -> Overview | None:
        """The whole state, or None unless this worker plans and has heard from every shard. Thread-safe."""
        statements = self._reported.statements()
        if len(statements) < self._topics.shards:
            return None
        return Overview(self._campaigns, statements, self._prices)

    def save(self) -> None:
        """Write to the table what the reports so far have changed."""
        self._collect_changes()
        for (name, start_ms), value in self._unsaved.items():
            start, end = self._window.current(start_ms / 1000)
            key = WindowKey(name, (float(start), float(end)))
            self._table.write(key, value, partition=0, format=self._outlets.format)
        self._unsaved = {}

    def _stored(self) -> TrafficChanges:
        stored = whole_values(self._table.entries(0))
        return {(key.name, round(key.window[0] * 1000)): value for key, value in stored.items()}

    def _collect_changes(self) -> None:
        changes = self._traffic.changes()
        self._unsaved |= changes
        self._unplanned |= changes

    async def _plan_and_keep_snapshot(self) -> None:
        await asyncio.gather(self._keep_planning(), self._keep_snapshot())

    async def _keep_snapshot(self) -> None:
        writer, has_warned = SnapshotWriter(self._catalogue.cluster, self._topics), False
        while True:
            await asyncio.sleep(_SNAPSHOT_S)
            if time.monotonic() >= self._reread_at:
                self._has_news = True  # An idle shard's reports bring no pass, and so no refresh.
            if writer.is_due(contents := self._catalogue.contents):
                try:
                    await asyncio.to_thread(writer.write, contents, self._reported.clock_ms)
                except (DualpaceError, KafkaException) as error:
                    if not has_warned:
                        log.warning(
                            "Cannot keep the snapshot of the campaigns, so starts are slower: %s", error
                        )
                    has_warned = True
                    await asyncio.sleep(_LONGEST_RETRY_S)

    async def _keep_planning(self) -> None:
        retry_s = _RETRY_S
        while True:
            try:
                self._announce(is_warming=True)
                solver = await Solver.start(self._settings, self._topics.shards, self._topics.generation)
                self.is_warm = True
                self._announce()
                try:
                    self.save()
                    self._unplanned, self._feed = self._stored(), SolverFeed()
                    while True:
                        if await self._plan_once(solver):
                            retry_s = _RETRY_S
                finally:
                    solver.stop()
            except (SolverFailed, OSError) as failure:
                log.warning("The solver failed: %s. The last prices stay in use; starting it again.", failure)
                self._metrics.solve_failures.inc()
            self.is_warm = True
            self._announce()
            await self._read_campaigns()
            await asyncio.sleep(retry_s)
            self._has_news = True
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    async def _plan_once(self, solver: Solver) -> bool:
        while not self._is_time_for_a_pass():
            if solver.has_exited:
                raise SolverFailed("its process ended")
            await asyncio.sleep(_BACKLOG_POLL_S if self._progress.backlogs() else _REST_S / 2)
        self._has_news = False
        await self._read_campaigns()
        self._collect_changes()
        changes, self._unplanned = self._unplanned, {}
        considered = {number: shard.newest.position for number, shard in self._reported.shards.items()}
        clock_ms, started = self._reported.clock_ms or self._traffic.clock_ms, time.monotonic()
        news = self._feed.news(self._campaigns, self._reported, clock_ms)
        if planned := await solver.plan(news, PlanRequest(changes, clock_ms)):
            await self._publish(planned)
        self._considered = considered
        self._announce()
        # The solver rests for half as long as it ran, to leave processor time for the answers.
        now = time.monotonic()
        self._rested_at = now + max(_REST_S, (now - started) / 2)
        return planned is not None

    def _is_time_for_a_pass(self) -> bool:
        if not (self._has_news or self._feed.has_edits_due(self._campaigns)):
            return False
        backlogs = self._progress.backlogs()
        if any(self._can_release(backlog.awaited) for backlog in backlogs):
            return True
        # In the middle of a backlog's step, the shards' reports may be from times that are far apart.
        return time.monotonic() >= self._rested_at + (_MID_STEP_S if backlogs else 0)

    def _can_release(self, awaited: dict[int, int]) -> bool:
        """Whether a pass now would end a backlog's wait for these positions."""
        behind = [shard for shard, position in awaited.items() if self._considered.get(shard, 0) < position]
        reported = self._reported.shards
        return bool(behind) and all(
            shard in reported and reported[shard].newest.position >= awaited[shard] for shard in behind
        )

    def _announce(self, is_warming: bool = False) -> None:
        clock_ms = self._traffic.clock_ms
        is_pacing = self._settings.rule != Rule.GREEDY and self._campaigns.paced_until_ms > clock_ms
        note = Planning(
            positions=self._considered,
            clock_ms=clock_ms,
            interval_ms=self._interval_ms if is_pacing else None,
            due_ms=self._due_ms,
            is_warming=is_warming,
        )
        self._progress.say_planning(note)

    async def _read_campaigns(self) -> None:
        catalogue = self._catalogue
        is_behind = any(
            each.version > catalogue.version
            or each.size + each.newest.retired.campaigns > len(catalogue.table)
            for each in self._reported.shards.values()
        )
        if is_behind or time.monotonic() >= self._reread_at:
            with suppress(DualpaceError):  # The broker is away. The next pass tries again.
                await asyncio.to_thread(catalogue.refresh)
                self._reread_at = time.monotonic() + _REREAD_S
        self._campaigns = catalogue.table

    async def _publish(self, planned: Planned) -> None:
        """A little at a time, so that answers go on meanwhile."""
        if advice := planned.advice:
            self._interval_ms, self._due_ms = advice.interval_ms, advice.due_ms
            self._metrics.note_advice(advice)
            for shard, plan in advice.plans.items():
                self._outlets.append(shard, plan)
                if len(plan.keys) > _PRICES_AT_A_TIME:
                    await asyncio.sleep(0)
        self._prices = planned.prices
        for count, (name, record) in enumerate(planned.records.items(), 1):
            self._outlets.sender.send(self._topics.prices, record, key=name.encode())
            if count % _PRICES_AT_A_TIME == 0:
                await asyncio.sleep(_BETWEEN_PRICES_S)
