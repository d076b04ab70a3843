"""What a worker says of its own condition: its probes, its gauges and the routes that serve them."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from faust.types import TP
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from pipeline.monitor import web
from pipeline.monitor.follower import Follower
from pipeline.monitor.ledger_metrics import LedgerMetrics
from pipeline.monitor.live_page import LivePage
from pipeline.monitor.watchdog import Watchdog

if TYPE_CHECKING:
    from pipeline.streaming.worker import Worker

log = logging.getLogger(__name__)


class Probes:
    """They read the worker's parts and change none. The routes run in the web server's threads."""

    def __init__(self, worker: "Worker", fail: Callable[[BaseException], None]) -> None:
        self._worker, self._metrics = worker, worker.outlets.metrics
        self.watchdog = Watchdog(
            worker.settings.stall_s,
            broker_answers=lambda: not worker.sign_in.refusal and worker.sender.broker_answers(),
            fail=fail,
        )

    def serve(self) -> None:
        worker, settings, registry = self._worker, self._worker.settings, self._metrics.registry
        planners_view = worker.planning.overview if worker.planning else lambda: None
        ledger = LedgerMetrics(planners_view, settings.metrics_campaigns)
        routes = {
            **LivePage(self._metrics, planners_view, Follower(worker.app.cluster, worker.topics)).routes(),
            "/metrics": lambda: web.Response(
                generate_latest(registry) + ledger.as_text(), CONTENT_TYPE_PLAIN_0_0_4
            ),
            "/healthz": lambda: web.check(self.watchdog.problem),
            "/readyz": lambda: web.check(self._why_not_ready()),
        }
        port = web.serve(settings.metrics_host, settings.metrics_port, routes)
        log.info("Live page at http://%s:%d/ and metrics at /metrics", settings.metrics_host, port)

    def update(self) -> None:
        """Copy the state of the event loop to where other threads can read it."""
        worker, metrics = self._worker, self._metrics
        self.watchdog.note_tick(sending=worker.sender.oldest_ticket, fetching=self._fetches())
        metrics.tally()
        metrics.lag = self._lag()
        metrics.unread_seconds = {tp: unread.seconds for tp, unread in worker.survey.unread.items()}
        metrics.backlog = worker.admit.lockstep.state if worker.admit else None
        metrics.inputs_unreachable.set(self._input_problem() is not None)
        metrics.sign_in_refused.set(worker.sign_in.refusal is not None)
        metrics.unacknowledged.set(worker.sender.pending_bytes)

    def _fetches(self) -> int | None:
        """A count that rises while fetching works, or None if there is nothing to fetch."""
        consumer = self._worker.consumer
        fetchers = self._worker.app.fetchers if consumer.is_settled else [consumer.changelogs]
        if consumer.is_settled and all(fetcher.is_idle for fetcher in fetchers):
            return None
        return sum(fetcher.answers for fetcher in fetchers)

    def _lag(self) -> dict[TP, int]:
        """Records that are fetched but still queued count as lag too."""
        worker, survey = self._worker, self._worker.survey
        done_to = {tp: mark.offset for tp, mark in worker.admit.admitted_to().items()} if worker.admit else {}
        for number, owned in worker.allocate.owned.items() if worker.allocate else ():
            done_to[TP(worker.topics.log, number)] = owned.position
        lag = {tp: unread.records for tp, unread in survey.unread.items()}
        for fetcher in worker.app.fetchers:
            for tp, place in fetcher.places.items():
                lag[tp] = max(0, max(place.end or 0, survey.ends.get(tp, 0)) - done_to.get(tp, place.offset))
        return lag

    def _input_problem(self) -> str | None:
        admit = self._worker.admit
        return (self._worker.survey.problem or admit.problem) if admit else None

    def _why_not_ready(self) -> str | None:
        worker = self._worker
        if worker.is_stopping:
            return "stopping"
        if refusal := worker.sign_in.refusal:
            return refusal
        if not worker.consumer.is_settled:
            return "starting, or recovering its shards"
        if problem := self._input_problem():
            return problem
        if worker.allocate and (failures := list(worker.allocate.failures.values())):
            return "; ".join(failure.message for failure in failures)
        return None if worker.planning is None or worker.planning.is_warm else "warming the solver"
