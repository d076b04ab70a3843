"""A worker: the Faust app with its agents, from start to a clean stop."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import uvloop
from aiokafka.errors import KafkaError
from faust.types import TP

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.connections import Connections
from pipeline.kafka.registry import RegistrySettings
from pipeline.kafka.sender import Sender
from pipeline.kafka.sign_in import SignIn, restart_process
from pipeline.monitor.metrics import Metrics
from pipeline.planning.planner import PlannerSettings
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.topics import NAMES, ensure_topics
from pipeline.streaming.allocate import Allocate
from pipeline.streaming.faust_internals.app import RunApp
from pipeline.streaming.faust_internals.fetching import Run
from pipeline.streaming.intake.admit import Admit
from pipeline.streaming.intake.bookmarks import Bookmark
from pipeline.streaming.layout_watch import LayoutWatch
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.probes import Probes
from pipeline.streaming.progress import Progress
from pipeline.streaming.relay import follow_format, relay
from pipeline.streaming.sample_and_plan import SampleAndPlan
from pipeline.streaming.survey import Survey
from pipeline.streaming.warming import warm_engine

log = logging.getLogger(__name__)

_TICK_S = 0.05
_BACKLOG_TICK_S = 0.003
_COMMIT_S = 1.0
_SURVEY_S = 3.0
_HANDOVER_S = 2.0
_SHUTDOWN_S = 8.0
_GC_ALLOCATIONS = 50_000  # This is more than a fetch's records, so those are freed without a collection.


@dataclass(frozen=True)
class WorkerSettings:
    planner: PlannerSettings
    admits: bool
    allocates: bool
    metrics_host: str
    metrics_port: int | None
    metrics_campaigns: int
    stall_s: float
    registry: RegistrySettings | None = None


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
    def __init__(self, cluster: Cluster, catalogue: Catalogue, settings: WorkerSettings) -> None:
        self._catalogue, self.settings = catalogue, settings
        self.topics = topics = catalogue.topics
        self.sign_in, self._connections = SignIn(cluster), Connections()
        self.sender = Sender(cluster, fail=fail, on_room=self._push_back)
        self.outlets = outlets = Outlets(topics, self.sender, Metrics(topics.shards), format=catalogue.format)
        self._progress = progress = Progress(cluster, topics, self.sender)
        self.app = app = RunApp(cluster, sender=self.sender, host=self)
        self.consumer = app.consumer
        self.survey = Survey(self.consumer, topics)
        self._layout = LayoutWatch(cluster, topics, self.consumer)
        self._probes = Probes(self, fail)
        self._writing_streams: set[TP] = set()  # the assigned partitions whose records cause writes
        self._done: dict[TP, Bookmark] = {}  # offsets to commit once the writes they caused are acknowledged
        self._tasks: set[asyncio.Task[None]] = set()
        self.is_stopping = False
        self.admit: Admit | None = None
        self.allocate: Allocate | None = None
        self.planning: SampleAndPlan | None = None

        if settings.admits:
            self.admit = Admit(
                self.consumer,
                outlets,
                progress,
                rule=settings.planner.rule,
                registry=settings.registry,
                fail=fail,
                on_block=self._push_back,
            )
            self._add_agent("admit", self.admit.admit, topics.impressions, topics.outcomes)
            self._add_agent("relay", lambda run: self._spawn(self._relay(run)), topics.campaigns)
        if settings.allocates:
            self.allocate = Allocate(app, outlets)
            self.planning = SampleAndPlan(
                app, outlets, progress, catalogue=catalogue, settings=settings.planner
            )
            self._add_agent("allocate", self.allocate.allocate, topics.log)
            self._add_agent("sample", self._sample, topics.reports)

    def _add_agent(self, name: str, handle: Callable[[Run], None], *topics: str) -> None:
        async def agent(runs: Any) -> None:
            async for run in runs:
                if self.is_stopping:
                    continue
                try:
                    handle(run)
                except Exception as error:
                    fail(error)  # Faust would drop the run and go on.
                self._push_back()

        self.app.agent(self.app.runs(*topics), name=name)(agent)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        def reap(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                fail(error)

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(reap)

    def _sample(self, run: Run) -> None:
        assert self.planning
        self.planning.sample(run)
        self._done[run.tp] = Bookmark(run.end)

    async def _relay(self, run: Run) -> None:
        await relay(run, self._catalogue, self.outlets)
        self._done[run.tp] = max(self._done.get(run.tp, Bookmark(0)), Bookmark(run.end))

    def _push_back(self) -> None:
        """Hold the partitions that Admit cannot take now. If Kafka is behind, hold all that cause writes."""
        if self.sender.is_full or self.is_stopping:
            self.consumer.hold(self._writing_streams)
        else:
            self.consumer.hold(self.admit.blocked if self.admit else set())

    def _stop_admitting(self) -> None:
        if self.admit:
            self._done |= self.admit.give_up_partitions()

    async def on_revoked(self) -> None:
        self.outlets.metrics.shards = ()
        self._stop_admitting()
        # Saving only spares the next owner some repeated work, so it may not hold up the group for long.
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(self._save_all()), _HANDOVER_S)
        self._done = {}

    async def on_recovered(self, assigned: set[TP]) -> Mapping[TP, int]:
        self._writing_streams = {tp for tp in assigned if tp.topic != self.topics.reports}
        self.outlets.metrics.rebalances.inc()
        try:
            await self._layout.wait_until_confirmed()
            if self.allocate is None or self.planning is None:
                log.info("Admitting from %d partitions.", len(assigned))
                return {}
            positions = await self.allocate.adopt(assigned)
            self.planning.adopt(assigned)
        except Exception as error:
            fail(error)
        log.info("Serving shards %s of %d.", sorted(self.allocate.owned), self.topics.shards)
        return positions

    def on_serving(self, assigned: set[TP]) -> None:
        if self.admit and not self.is_stopping:
            self.admit.adopt(assigned)
            self._push_back()

    def on_fetch_failed(self, tp: TP) -> None:
        if self.admit:
            self.admit.bookmarks.doubt(tp)

    async def on_fetch_gap(self, node: int, tps: set[TP]) -> None:
        if self.admit:
            await self.admit.bookmarks.confirm_topics(node, tps)

    async def _commit(self) -> None:
        marks, self._done = self._done | (self.admit.take_bookmarks() if self.admit else {}), {}
        if self.planning:
            self.planning.save()
        await self.sender.barrier()
        try:
            if marks and await self._layout.confirm():
                await self.consumer.fetcher.commit_offsets({tp: marks[tp].as_committed for tp in marks})
                return
        except (KafkaError, TimeoutError):
            pass
        except DualpaceError as error:
            fail(error)
        self._done = marks | self._done  # Try again later. At worst, some records are read twice.

    async def _save_all(self) -> None:
        shards = self.allocate.owned.values() if self.allocate else ()
        await asyncio.gather(self._commit(), *(owned.checkpoint() for owned in shards))

    async def _look_at_topics(self) -> None:
        await asyncio.gather(
            self.survey.refresh(), self.outlets.follow_partitions(self.consumer.fetcher.client)
        )

    async def _while_serving(self, work: Callable[[], Awaitable[None]], *, every_s: float) -> None:
        while True:
            await asyncio.sleep(every_s)
            if self.consumer.serving:
                await work()

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            if self.app.crashed:
                raise self.app.crash_reason or RuntimeError("Faust crashed")
            self._probes.update()
            if self.allocate and self.consumer.serving:
                self.allocate.do_what_is_due(self._spawn)

    async def _keep_in_step(self) -> None:
        while True:
            await asyncio.sleep(_BACKLOG_TICK_S if self._progress.backlogs() else 2 * _TICK_S)
            self._progress.exchange()
            if self.allocate and self.consumer.serving:
                for backlog in self._progress.backlogs():
                    self.allocate.report_if_reached(backlog.awaited)

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT, then checkpoint. For new TLS files, checkpoint and start again."""
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.set_exception_handler(_on_stray_error)
        self._probes.serve()
        log.info("Warming the kernels. The first start after an install compiles them, which takes a minute.")
        warm_engine()
        # A full collection over numba's objects would stall answers for a tenth of a second.
        gc.freeze()
        gc.set_threshold(_GC_ALLOCATIONS)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        self._spawn(follow_format(self._catalogue, self.outlets, self._progress))
        self._spawn(self._layout.keep_watching())
        for work in (self.app.start(), self._keep_ticking(), self._keep_in_step()):
            self._spawn(work)
        self._spawn(self._while_serving(self._commit, every_s=_COMMIT_S))
        self._spawn(self._while_serving(self._look_at_topics, every_s=_SURVEY_S))
        if self.admit:
            self._spawn(self.admit.bookmarks.keep_checking())
        self._probes.watchdog.start()
        self._spawn(self._connections.keep_dropping_silent())
        self._spawn(self.sign_in.keep_watching([self.sender, self._progress, self._connections]))
        reasons = [asyncio.create_task(event.wait()) for event in (stop, self.sign_in.needs_restart)]
        await asyncio.wait(reasons, return_when=asyncio.FIRST_COMPLETED)
        await self._stop()
        if not stop.is_set():
            restart_process()

    async def _stop(self) -> None:
        self.is_stopping = True
        self._stop_admitting()
        self._push_back()
        try:
            async with asyncio.timeout(_SHUTDOWN_S):
                await self.sender.barrier()  # The last batches are answered as they are acknowledged.
                await self._save_all()
                if self.planning:
                    self.planning.stop()
                await self.consumer.leave()
            log.info("Checkpointed and stopped.")
        except TimeoutError:
            log.warning("Stopped with the broker away. The next start resumes from the last checkpoint.")


def _on_stray_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    error = context.get("exception")
    # An error with a handle came from one of our callbacks. The rest are futures that the Kafka clients
    # abandon in an outage, and do no harm.
    if error is not None and "handle" in context:
        fail(error)
    logging.getLogger("asyncio").error("%s: %r", context["message"], error)


def run_worker(cluster: Cluster, settings: WorkerSettings) -> NoReturn:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))  # Nothing needs saving before the worker has started.
    catalogue = Catalogue(cluster, topics := ensure_topics(cluster, serving=True)).refresh()
    if catalogue.format == FORMAT_VERSION and len(topics.partitions) < len(NAMES):
        catalogue.topics = ensure_topics(cluster, newest=True, serving=True)

    async def main() -> None:
        await Worker(cluster, catalogue, settings).run()
        os._exit(0)  # All is stored. Faust's own shutdown would take seconds, and can hang.

    uvloop.run(main())
    raise AssertionError("unreachable")
