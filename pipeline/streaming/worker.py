"""A worker: the Faust app with its agents, from start to a clean stop."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import uvloop
from aiokafka.errors import KafkaError
from faust.types import TP

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.connections import Connections
from pipeline.kafka.express import Express
from pipeline.kafka.fetcher import Fetcher, Run
from pipeline.kafka.registry import RegistrySettings
from pipeline.kafka.sender import Sender
from pipeline.kafka.sign_in import SignIn, restart_process
from pipeline.monitor.metrics import Metrics
from pipeline.planning.planner import PlannerSettings
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.topics import NAMES, ensure_topics
from pipeline.streaming.allocate import Allocate, OwnedShard
from pipeline.streaming.faust_internals.app import RunApp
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
_IDLE_FETCH_MS = 250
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
        self.sender = Sender(cluster, fail=self.fail, on_room=self._wake_fetchers)
        self.outlets = outlets = Outlets(topics, self.sender, Metrics(topics.shards), format=catalogue.format)
        self._progress = progress = Progress(cluster, topics, self.sender)
        self.app = app = RunApp(cluster, sender=self.sender, host=self)
        self.consumer = app.consumer
        self.sender.express = Express(self.consumer.member.client, self.spawn)
        self.survey = Survey(self.consumer, topics)
        self._layout = LayoutWatch(cluster, topics, self.consumer)
        self._probes = Probes(self, fail)
        self._from_commits: dict[str, Fetcher] = {}  # by topic, those that resume at the group's offset
        self._done: dict[TP, Bookmark] = {}  # offsets to commit once the writes they caused are acknowledged
        self._tasks: set[asyncio.Task[None]] = set()
        self.is_stopping = False
        self.admit: Admit | None = None
        self.allocate: Allocate | None = None
        self.planning: SampleAndPlan | None = None

        if settings.admits:
            self.admit = Admit(app, outlets, progress, rule=settings.planner.rule, registry=settings.registry)
            self._from_commits[topics.campaigns] = app.add_agent(
                "relay", self._start_relay, topics.campaigns, is_wanted=lambda _: not self.sender.is_full
            )
        if settings.allocates:
            self.allocate = Allocate(app, outlets)
            self.planning = SampleAndPlan(
                app, outlets, progress, catalogue=catalogue, settings=settings.planner
            )
            self._from_commits[topics.reports] = app.add_agent(
                "sample", self._sample, topics.reports, is_wanted=lambda _: True
            )
        for fetcher in self._from_commits.values():
            fetcher.wait_ms = _IDLE_FETCH_MS

    def fail(self, error: BaseException) -> NoReturn:
        fail(self._layout.cause_of(error))

    def _on_stray_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        # An error with a handle came from one of our callbacks. The rest are futures that the Kafka clients
        # abandon in an outage, and do no harm.
        if error is not None and "handle" in context:
            self.fail(error)
        logging.getLogger("asyncio").error("%s: %r", context["message"], error)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        def reap(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self.fail(error)

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(reap)

    def _sample(self, runs: list[Run]) -> None:
        for run in runs:
            if self.planning and run.tp in self._from_commits[run.tp.topic].places:
                self.planning.sample(run)
                self._done[run.tp] = Bookmark(run.end)

    def _start_relay(self, runs: list[Run]) -> None:
        for run in runs:
            self.spawn(self._relay(run))

    async def _relay(self, run: Run) -> None:
        await relay(run, self._catalogue, self.outlets)
        self._done[run.tp] = max(self._done.get(run.tp, Bookmark(0)), Bookmark(run.end))

    def _wake_fetchers(self) -> None:
        for fetcher in (*self.app.fetchers, self.consumer.changelogs):
            fetcher.wake()

    def _read_only(self, kept: set[TP]) -> None:
        """Stop reading other partitions, but for the logs."""
        if self.admit:
            self._done |= self.admit.take_bookmarks()
            self.admit.adopt(kept)
        for fetcher in self._from_commits.values():
            fetcher.keep_only(kept)

    async def on_assigned(self, kept: set[TP], *, is_handover: bool) -> None:
        if self.is_stopping:
            return
        self._read_only(kept)
        lost = self.allocate.keep_only(kept) if self.allocate else []
        if is_handover and kept != self.consumer.served:
            # Saving only spares the next owner some repeated work, so it may not hold up the group for long.
            with suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(self._save(lost)), _HANDOVER_S)
        for owned in lost:
            owned.retired = True
        self._done = {tp: mark for tp, mark in self._done.items() if tp in kept}
        if self.planning:
            self.planning.adopt(kept)

    async def on_recovered(self, new: set[TP]) -> Callable[[], None]:
        try:
            await self._layout.wait_until_confirmed()
            shards = await self.allocate.restore(new) if self.allocate else []
            resumed = {tp for tp in new if tp.topic in self._from_commits}
            while (offsets := await self.consumer.member.committed_offsets(resumed)) is None:
                await asyncio.sleep(_TICK_S)
        except Exception as error:
            fail(error)
        return partial(self._start_serving, shards, {tp: each.offset for tp, each in offsets.items()})

    def _start_serving(self, shards: list[Shard], offsets: dict[TP, int]) -> None:
        if self.is_stopping:
            return
        self.outlets.metrics.rebalances.inc()
        served = self.consumer.served
        for tp, offset in offsets.items():
            self._from_commits[tp.topic].seek(tp, offset)
        if self.admit:
            self.admit.adopt(served)
        if self.allocate is None or self.planning is None:
            log.info("Admitting from %d partitions.", len(served))
            return
        self.allocate.adopt(shards)
        self.planning.adopt(served)
        log.info("Serving shards %s of %d.", sorted(self.allocate.owned), self.topics.shards)

    async def _commit(self) -> None:
        marks, self._done = self._done | (self.admit.take_bookmarks() if self.admit else {}), {}
        if self.planning:
            self.planning.save()
        await self.sender.barrier()
        try:
            if marks and await self._layout.confirm() and not self.consumer.is_joining:
                offsets = {tp: marks[tp].as_committed for tp in marks.keys() & self.consumer.served}
                await self.consumer.member.commit_offsets(offsets)
                return
        except (KafkaError, TimeoutError):
            pass
        except DualpaceError as error:
            fail(error)
        self._done = marks | self._done  # Try again later. At worst, some records are read twice.

    async def _save(self, shards: Iterable[OwnedShard]) -> None:
        await asyncio.gather(self._commit(), *(owned.checkpoint() for owned in shards))

    async def _look_at_topics(self) -> None:
        await asyncio.gather(
            self.survey.refresh(), self.outlets.follow_partitions(self.consumer.member.client)
        )

    async def _while_settled(self, work: Callable[[], Awaitable[None]], *, every_s: float) -> None:
        while True:
            await asyncio.sleep(every_s)
            if self.consumer.is_settled:
                await work()

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            if self.app.crashed:
                raise self.app.crash_reason or RuntimeError("Faust crashed")
            self.consumer.member.raise_if_failed()
            self._probes.update()
            self._wake_fetchers()
            if self.allocate:
                self.allocate.do_what_is_due(self.spawn)

    async def _keep_in_step(self) -> None:
        while True:
            await asyncio.sleep(_BACKLOG_TICK_S if self._progress.backlogs() else 2 * _TICK_S)
            self._progress.exchange()
            if self.allocate:
                for backlog in self._progress.backlogs():
                    self.allocate.report_if_reached(backlog.awaited)

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT, then checkpoint. For new TLS files, checkpoint and start again."""
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.set_exception_handler(self._on_stray_error)
        self._probes.serve()
        log.info("Warming the kernels. The first start after an install compiles them, which takes a minute.")
        warm_engine()
        # A full collection over numba's objects would stall answers for a tenth of a second.
        gc.freeze()
        gc.set_threshold(_GC_ALLOCATIONS)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        self.spawn(follow_format(self._catalogue, self.outlets, self._progress))
        self.spawn(self._layout.keep_watching())
        for work in (self.app.start(), self._keep_ticking(), self._keep_in_step()):
            self.spawn(work)
        self.spawn(self._while_settled(self._commit, every_s=_COMMIT_S))
        self.spawn(self._while_settled(self._look_at_topics, every_s=_SURVEY_S))
        if self.admit:
            self.spawn(self.admit.bookmarks.keep_checking())
        self._probes.watchdog.start()
        self.spawn(self._connections.keep_dropping_silent())
        self.spawn(self.sign_in.keep_watching([self.sender, self._progress, self._connections]))
        reasons = [asyncio.create_task(event.wait()) for event in (stop, self.sign_in.needs_restart)]
        await asyncio.wait(reasons, return_when=asyncio.FIRST_COMPLETED)
        await self._stop()
        if not stop.is_set():
            restart_process()

    async def _stop(self) -> None:
        self.is_stopping = True
        self._read_only(set())
        try:
            async with asyncio.timeout(_SHUTDOWN_S):
                await self.sender.barrier()  # The last batches are answered as they are acknowledged.
                shards = self.allocate.keep_only(set()) if self.allocate else []
                await self._save(shards)
                if self.planning:
                    self.planning.stop()
                await self.consumer.leave()
            log.info("Checkpointed and stopped.")
        except TimeoutError:
            log.warning("Stopped with the broker away. The next start resumes from the last checkpoint.")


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
