"""A worker: the Faust app with its agents Admit, Allocate and Sample, from start to a clean stop."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import uvloop
from aiokafka.errors import KafkaError
from faust.types import TP
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.connections import Connections
from pipeline.kafka.sender import Sender
from pipeline.kafka.sign_in import SignIn, restart_process
from pipeline.monitor import web
from pipeline.monitor.follower import Follower
from pipeline.monitor.ledger_metrics import LedgerMetrics
from pipeline.monitor.live_page import LivePage
from pipeline.monitor.metrics import Metrics
from pipeline.monitor.watchdog import Watchdog
from pipeline.planning.planner import PlannerSettings
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.topics import Topics, ensure_topics
from pipeline.storage.envelope import Kind, is_foreign, kind_of
from pipeline.storage.log import decode_entry
from pipeline.streaming.allocate import Allocate
from pipeline.streaming.faust_internals import Run, RunApp
from pipeline.streaming.intake.admit import Admit
from pipeline.streaming.intake.bookmarks import Bookmark, Bookmarks
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.progress import Progress
from pipeline.streaming.sample_and_plan import Sample
from pipeline.streaming.survey import Survey
from pipeline.streaming.warming import warm_engine

log = logging.getLogger(__name__)

_TICK_S = 0.05
_BACKLOG_TICK_S = 0.003
_COMMIT_S = 1.0
_FORMAT_POLL_S = 2.0
_HANDOVER_S = 2.0
_SHUTDOWN_S = 8.0
_GC_ALLOCATIONS = 50_000  # more than the records of a fetch, which are freed with no collection


@dataclass(frozen=True)
class WorkerSettings:
    planner: PlannerSettings
    admits: bool
    allocates: bool
    metrics_host: str
    metrics_port: int | None
    metrics_campaigns: int
    stall_s: float


def fail(error: BaseException) -> NoReturn:
    """End the process at once. Going on after a fault could lose or change an answer; a restart cannot."""
    if isinstance(error, DualpaceError | KafkaError):
        log.critical("%s", error)
    else:
        log.critical(
            "Stopping on an unexpected error. Nothing is lost: start the worker again.", exc_info=error
        )
    os._exit(1)


class Worker:
    def __init__(
        self, cluster: Cluster, topics: Topics, catalogue: Catalogue, settings: WorkerSettings
    ) -> None:
        self._topics, self._settings = topics, settings
        self._sign_in, self._connections = SignIn(cluster), Connections()
        self._sender, self._metrics = Sender(cluster, fail), Metrics()
        self._catalogue = catalogue
        self._outlets = Outlets(topics, self._sender, self._metrics, self._catalogue.format)
        self._progress = Progress(cluster, topics, self._sender)
        self._app = app = RunApp(cluster, topics.group, self._sender)
        app.host = self
        self._inputs: set[TP] = set()
        self._done: dict[TP, Bookmark] = {}  # to commit once what they caused is acknowledged
        self._tasks: set[asyncio.Task[None]] = set()
        self._ticks = 0
        self._is_stopping = False
        self._reported_for: dict[int, int] = {}  # by shard, the last position that a backlog wanted reported
        self._survey = Survey(app, topics)
        self._bookmarks = Bookmarks(app, topics, self._metrics, on_change=self._push_back)
        self._admit: Admit | None = None
        self._allocate: Allocate | None = None
        self._sample: Sample | None = None

        if settings.admits:
            self._admit = Admit(app, self._outlets, self._progress, self._bookmarks, settings.planner.rule)
            self._admit.on_full_changed = self._push_back
            self._add_agent("admit", self._admit.admit, topics.impressions, topics.outcomes, commits=False)
            self._add_agent(
                "relay", lambda run: self._spawn(self._relay(run)), topics.campaigns, commits=False
            )
        if settings.allocates:
            self._allocate = Allocate(app, self._outlets, self._metrics)
            self._sample = Sample(
                app, self._outlets, self._metrics, self._catalogue, self._progress, settings.planner
            )
            self._add_agent("allocate", self._allocate.allocate, topics.log, commits=False)
            self._add_agent("sample", self._sample.sample, topics.reports)
            self._metrics.registry.register(LedgerMetrics(self._sample.overview, settings.metrics_campaigns))
            self._metrics.stream_time_ms = self._stream_time_ms
        self._metrics.shard_count = topics.shards
        planners_view = self._sample.overview if self._sample else lambda: None
        self._page = LivePage(self._metrics, planners_view, Follower(cluster, topics))
        self._sender.on_room = self._push_back
        self._watchdog = Watchdog(
            settings.stall_s,
            {"the event loop": lambda: self._ticks},
            {"sending": lambda: self._oldest_send, "fetching": lambda: self._last_fetch_ms},
            lambda: not self._sign_in.refusal and self._sender.broker_answers(),
            fail,
        )
        self._oldest_send: int | None = None
        self._last_fetch_ms: int | None = None

    def _add_agent(
        self, name: str, handle: Callable[[Run], None], *topics: str, commits: bool = True
    ) -> None:
        async def agent(runs: Any) -> None:
            async for run in runs:
                if self._is_stopping:
                    continue
                try:
                    handle(run)
                except Exception as error:
                    fail(error)  # Faust would drop the run and go on
                if commits:
                    self._done[run.tp] = Bookmark(run.end)
                self._push_back()

        self._app.agent(self._app.runs(*topics), name=name)(agent)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        def reap(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                fail(error)

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(reap)

    async def _relay(self, run: Run) -> None:
        """Append stored campaigns to every log once more, in case `apply` or `upgrade` died before it had."""
        while self._catalogue.version <= run.records[-1].offset:
            with suppress(DualpaceError):  # the broker is away
                await asyncio.to_thread(self._catalogue.refresh)
                continue
            await asyncio.sleep(1)
        values = (record.value for record in run.records if not is_foreign(record.value))
        upgrades = [decode_entry(value) for value in values if kind_of(value) == Kind.UPGRADE]
        for entry in (*upgrades, *self._catalogue.edits(since=run.records[0].offset)):
            for shard in range(self._topics.shards):
                self._outlets.append(shard, entry, self._catalogue.format)
        self._done[run.tp] = max(self._done.get(run.tp, Bookmark(0)), Bookmark(run.end))

    async def _follow_format(self) -> None:
        """Keep to the prefix's format until it is upgraded, and then take up what the new one allows."""
        if self._catalogue.format < FORMAT_VERSION:
            log.info("This prefix is in an older format. Once all workers are new, run: dualpace upgrade")
            while self._catalogue.format < FORMAT_VERSION:
                await asyncio.sleep(_FORMAT_POLL_S)
                with suppress(DualpaceError):  # the broker is away
                    await asyncio.to_thread(self._catalogue.refresh)
            log.info("The prefix has been upgraded to format %d.", FORMAT_VERSION)
        self._outlets.format = FORMAT_VERSION
        self._progress.start()

    def _push_back(self) -> None:
        """Read nothing that causes records while the broker is behind, into a full queue, or in doubt."""
        if self._sender.is_full or self._is_stopping:
            self._app.consumer.hold(self._inputs)
        else:
            self._app.consumer.hold({*self._bookmarks.in_doubt, *(self._admit.full if self._admit else ())})

    def _stop_admitting(self) -> None:
        if self._admit:
            self._done |= self._admit.give_up_partitions()

    async def on_revoked(self) -> None:
        self._metrics.shards = ()
        self._stop_admitting()
        # Only to spare the next owner repeating work, so it is not worth holding up the group for.
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(self._save_all()), _HANDOVER_S)
        self._done = {}

    async def on_recovered(self, assigned: set[TP]) -> Mapping[TP, int]:
        self._inputs = {tp for tp in assigned if tp.topic != self._topics.reports}
        self._metrics.rebalances.inc()
        if self._allocate is None or self._sample is None:
            log.info("Admitting from %d partitions.", len(assigned))
            return {}
        try:
            positions = await self._allocate.adopt(assigned)
            self._sample.adopt(assigned)
        except Exception as error:
            fail(error)
        log.info("Serving shards %s of %d.", sorted(self._allocate.owned), self._topics.shards)
        return positions

    def on_serving(self, assigned: set[TP]) -> None:
        if self._admit and not self._is_stopping:
            self._admit.adopt(assigned)
            self._push_back()

    def on_fetch_failed(self, tp: TP) -> None:
        self._bookmarks.doubt(tp)

    async def _commit(self) -> None:
        marks, self._done = self._done | (self._admit.take_bookmarks() if self._admit else {}), {}
        if self._sample:
            self._sample.save()
        await self._sender.barrier()
        try:
            if marks:
                await self._app.consumer.commit_offsets({tp: mark.as_committed for tp, mark in marks.items()})
        except (KafkaError, TimeoutError):
            self._done = marks | self._done  # an older offset only means that some records are read again

    async def _save_all(self) -> None:
        shards = self._allocate.owned.values() if self._allocate else ()
        await asyncio.gather(self._commit(), *(owned.checkpoint() for owned in shards))

    async def _keep_committing(self) -> None:
        while True:
            await asyncio.sleep(_COMMIT_S)
            if self._app.consumer.serving:
                await self._commit()

    async def _keep_house(self) -> None:
        consumer = self._app.consumer
        while True:
            await asyncio.sleep(_TICK_S)
            if self._app.crashed:
                raise self._app.crash_reason or RuntimeError("Faust crashed")
            self._ticks += 1
            self._oldest_send, self._last_fetch_ms = self._sender.oldest_ticket, consumer.last_fetch_ms()
            self._note_lag()
            self._metrics.tally()
            self._metrics.sign_in_refused.set(self._sign_in.refusal is not None)
            self._metrics.unacknowledged.set(self._sender.pending_bytes)
            self._metrics.backlog = self._admit.lockstep.state if self._admit else None
            if self._allocate and consumer.serving:
                self._allocate.tend(self._spawn)

    def _note_lag(self) -> None:
        taken_to = {tp: mark.offset for tp, mark in self._admit.admitted_to().items()} if self._admit else {}
        for number, owned in self._allocate.owned.items() if self._allocate else ():
            taken_to[TP(self._topics.log, number)] = owned.position
        lag = {tp: unread.records for tp, unread in self._survey.unread.items()}
        for tp, (position, end) in self._app.consumer.fetched_spans().items():
            lag[tp] = max(0, max(end, self._survey.ends.get(tp, 0)) - taken_to.get(tp, position))
        self._metrics.lag = lag
        self._metrics.inputs_unreachable.set(self._input_problem() is not None)
        self._metrics.unread_seconds = {tp: unread.seconds for tp, unread in self._survey.unread.items()}

    async def _keep_in_step(self) -> None:
        while True:
            await asyncio.sleep(_BACKLOG_TICK_S if self._progress.backlogs() else 2 * _TICK_S)
            self._progress.exchange()
            if self._allocate and self._app.consumer.serving:
                self._report_for_backlogs(self._allocate)

    def _report_for_backlogs(self, allocate: Allocate) -> None:
        """A shard reports as soon as it has decided what a backlog is waiting to have planned."""
        for backlog in self._progress.backlogs():
            for number, position in backlog.awaited.items():
                owned = allocate.owned.get(number)
                if owned and self._reported_for.get(number, 0) < position <= owned.position:
                    self._reported_for[number] = owned.position
                    owned.report()

    def _stream_time_ms(self) -> int:
        overview = self._sample and self._sample.overview()
        return overview.clock_ms if overview else 0

    def _input_problem(self) -> str | None:
        return (self._survey.problem or self._bookmarks.problem) if self._admit else None

    def _unreadiness(self) -> str | None:
        if self._is_stopping:
            return "stopping"
        if refusal := self._sign_in.refusal:
            return refusal
        if not self._app.consumer.serving:
            return "starting, or recovering its shards"
        if problem := self._input_problem():
            return problem
        if self._allocate and (failures := list(self._allocate.failures.values())):
            return "; ".join(failure.message for failure in failures)
        return None if self._sample is None or self._sample.is_warm else "warming the solver"

    def _serve_web(self) -> None:
        routes = {
            **self._page.routes(),
            "/metrics": lambda: web.Response(
                generate_latest(self._metrics.registry), CONTENT_TYPE_PLAIN_0_0_4
            ),
            "/healthz": lambda: web.check(self._watchdog.problem),
            "/readyz": lambda: web.check(self._unreadiness()),
        }
        port = web.serve(self._settings.metrics_host, self._settings.metrics_port, routes)
        log.info("Live page at http://%s:%d/ and metrics at /metrics", self._settings.metrics_host, port)

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT, then checkpoint. For new TLS files, checkpoint and start again."""
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.set_exception_handler(_on_stray_error)
        self._app.consumer  # noqa: B018  (made on the event loop, before the web server's thread can ask for it)
        self._serve_web()
        log.info("Warming the kernels. The first start after an install compiles them, which takes a minute.")
        warm_engine()
        # A full collection over numba's objects would stall answers for a tenth of a second.
        gc.freeze()
        gc.set_threshold(_GC_ALLOCATIONS)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        self._spawn(self._follow_format())
        for work in (self._app.start(), self._keep_house(), self._keep_committing(), self._keep_in_step()):
            self._spawn(work)
        self._spawn(self._bookmarks.keep_checking())
        self._spawn(self._survey.keep_surveying())
        self._watchdog.start()
        self._spawn(self._connections.keep_dropping_silent())
        self._spawn(self._sign_in.keep_watching([self._sender, self._progress, self._connections]))
        reasons = [asyncio.create_task(event.wait()) for event in (stop, self._sign_in.needs_restart)]
        await asyncio.wait(reasons, return_when=asyncio.FIRST_COMPLETED)
        await self._stop()
        if not stop.is_set():
            restart_process()

    async def _stop(self) -> None:
        self._is_stopping = True
        self._stop_admitting()
        self._push_back()
        try:
            async with asyncio.timeout(_SHUTDOWN_S):
                await self._sender.barrier()  # the last batches are answered as they are acknowledged
                await self._save_all()
                if self._sample:
                    self._sample.stop()
                await self._app.consumer.leave()
            log.info("Checkpointed and stopped.")
        except TimeoutError:
            log.warning("Stopped with the broker away. The next start resumes from the last checkpoint.")


def _on_stray_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    error = context.get("exception")
    # A callback that raised is ours. Futures that nobody awaited are the clients' noise in an outage.
    if error is not None and "handle" in context:
        fail(error)
    logging.getLogger("asyncio").error("%s: %r", context["message"], error)


def run_worker(cluster: Cluster, settings: WorkerSettings) -> NoReturn:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))  # nothing needs saving until the worker has started
    topics = ensure_topics(cluster)
    catalogue = Catalogue(cluster, topics).refresh()
    if catalogue.format == FORMAT_VERSION and topics.progress not in topics.partitions:
        topics = ensure_topics(cluster, newest=True)

    async def main() -> None:
        await Worker(cluster, topics, catalogue, settings).run()
        os._exit(0)  # all is stored; Faust's own shutdown would add only seconds and ways to hang

    uvloop.run(main())
    raise AssertionError("unreachable")
