"""What one worker has done. Totals of the whole system are in ledger_metrics.py."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, disable_created_metrics
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily, Metric

from pipeline import __version__
from pipeline.engine.reasons import ANSWER_REASONS, Reason
from pipeline.engine.shard import Decided
from pipeline.formats.rejects import RejectReason
from pipeline.storage.checkpoint import Checkpoint

log = logging.getLogger(__name__)

BACKLOG_STATES = ("admitting", "partition", "worker", "plan", "solver")
SECONDS = tuple(float(f"{digits}e{power}") for power in range(-4, 2) for digits in (1, 2.5, 5))


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        self._options: dict[str, Any] = {"namespace": "dualpace", "registry": self.registry}
        self.rejects = self._counter("rejects", "Inputs that were not accepted.", "reason")
        for reason in RejectReason:
            self.rejects.labels(reason)
        self.solve_failures = self._counter("solve_failures", "Solves that crashed or hung.")
        self._foreign = self._counter(
            "foreign_records", "Records in internal topics that are not dualpace's."
        )
        self.input_rewinds = self._counter(
            "input_rewinds", "Times that an input partition was made anew or lost its newest records."
        )
        self._lost_inputs = self._counter("lost_inputs", "Input records that were removed unread.")
        self._lost_at = Gauge(
            "lost_inputs_timestamp_seconds", "When inputs were last found to be lost.", **self._options
        )
        self.inputs_unreachable = Gauge(
            "inputs_unreachable",
            "1 while some input partition of this worker cannot be read.",
            **self._options,
        )
        self.sign_in_refused = Gauge(
            "sign_in_refused", "1 while this worker cannot sign in.", **self._options
        )
        self.rebalances = self._counter("rebalances", "Times that partitions were dealt out.")
        impressions = self._counter("impressions", "Impressions that this worker answered.", "reason")
        self._impressions = [impressions.labels(reason.name.lower()) for reason in ANSWER_REASONS]
        self.unacknowledged = Gauge(
            "unacknowledged_bytes", "Writes that Kafka has yet to confirm.", **self._options
        )
        self._waits = self._counter("waits", "Times that an impression waited for money from other shards.")
        self._checkpoint_bytes = self._counter("checkpoint_bytes", "Bytes written in checkpoints.")
        self._decision = self._histogram("decision_seconds", "Time to decide a batch.")
        self._checkpoint = self._histogram(
            "checkpoint_seconds", "Time from taking a checkpoint to its storage."
        )
        self._solve = self._histogram("solve_seconds", "Time to make a plan.")
        Gauge("build_info", "The release.", ["version"], **self._options).labels(__version__).set(1)

        self._decided: list[tuple[float, Decided]] = []
        self._latency_counts, self._latency_sum = np.zeros(len(SECONDS) + 1, np.int64), 0.0
        self._advice: tuple[float, float, int, float] | None = None  # seconds, gap, event time, wall time
        # Set by the worker, and replaced whole, since the web server's thread reads them.
        self.lag: Mapping[Any, int] = {}  # by topic and partition
        self.unread_seconds: Mapping[Any, float] = {}
        self.shards: Iterable[int] = ()
        self.failed_shards: Mapping[int, int] = {}  # the offset at which each failed
        self.backlog: str | None = None  # one of BACKLOG_STATES
        self.shard_count = 0
        self.stream_time_ms: Callable[[], int] = lambda: 0
        self.registry.register(self)

    def _counter(self, name: str, documentation: str, *labels: str) -> Counter:
        return Counter(name, documentation, labels, **self._options)

    def _histogram(self, name: str, documentation: str) -> Histogram:
        return Histogram(name, documentation, buckets=SECONDS, **self._options)

    def note_decided(self, batches: list[Decided], seconds: float) -> None:
        self._decision.observe(seconds)
        now_ms = time.time() * 1000
        self._decided += [(now_ms, decided) for decided in batches]

    def tally(self) -> None:
        """Count the batches noted so far. Counting many at once costs far less than each alone."""
        batches, self._decided = self._decided, []
        if not batches:
            return
        reasons = np.concatenate([decided.decisions["reason"] for _, decided in batches])
        counts = np.bincount(reasons, minlength=len(Reason)).tolist()
        for counter, count in zip(self._impressions, counts, strict=False):
            counter.inc(count)
        self._waits.inc(counts[Reason.UNDECIDED])
        waits_ms = np.concatenate(
            [now_ms - decided.batch.impressions["published_ms"] for now_ms, decided in batches]
        )
        seconds = np.maximum(waits_ms[reasons < Reason.UNDECIDED], 0) / 1000
        self._latency_counts = self._latency_counts + np.bincount(
            np.searchsorted(SECONDS, seconds), minlength=len(SECONDS) + 1
        )
        self._latency_sum += float(seconds.sum())

    def note_foreign(self, place: tuple[str, int], offset: int) -> None:
        self._foreign.inc()
        log.warning(
            "Skipped offset %d of %s, partition %d: something other than dualpace wrote it.", offset, *place
        )

    def note_lost_inputs(self, records: int) -> None:
        self._lost_inputs.inc(records)
        self._lost_at.set_to_current_time()

    def note_checkpoint(self, checkpoint: Checkpoint, seconds: float) -> None:
        self._checkpoint.observe(seconds)
        self._checkpoint_bytes.inc(sum(len(value or b"") for stage in checkpoint for value in stage.values()))

    def note_advice(self, seconds: float, gap: float, clock_ms: int) -> None:
        self._solve.observe(seconds)
        self._advice = seconds, gap, clock_ms, time.monotonic()

    def note_planning_moved(self) -> None:
        self._advice = None

    def collect(self) -> Iterator[Metric]:
        yield HistogramMetricFamily(
            "dualpace_answer_latency_seconds",
            "From an impression's Kafka timestamp until its answer is sent.",
            list(zip([*map(str, SECONDS), "+Inf"], self._latency_counts.cumsum().tolist(), strict=True)),
            self._latency_sum,
        )
        yield _by_partition("dualpace_lag_records", "Records not yet read.", self.lag)
        yield _by_partition(
            "dualpace_unread_seconds", "How long inputs have waited with none taken.", self.unread_seconds
        )
        owned = GaugeMetricFamily(
            "dualpace_shard_owned", "1 for each shard of this worker.", labels=["shard"]
        )
        for shard in self.shards:
            owned.add_metric([str(shard)], 1)
        yield owned
        failed = GaugeMetricFamily(
            "dualpace_shard_failed_offset", "The entry that a shard cannot apply.", labels=["shard"]
        )
        for shard, offset in self.failed_shards.items():
            failed.add_metric([str(shard)], offset)
        yield failed
        backlog = GaugeMetricFamily(
            "dualpace_catching_up",
            "1 for what this worker's backlog is doing or waits for.",
            labels=["state"],
        )
        for state in BACKLOG_STATES:
            backlog.add_metric([state], state == self.backlog)
        yield backlog
        yield GaugeMetricFamily("dualpace_shards", "Shards in the whole system.", self.shard_count)
        if advice := self._advice:
            seconds, gap, clock_ms, made_at = advice
            yield GaugeMetricFamily("dualpace_last_solve_seconds", "Time to make the last plan.", seconds)
            yield GaugeMetricFamily("dualpace_solve_gap_ratio", "The last plan's certified gap.", gap)
            yield GaugeMetricFamily(
                "dualpace_prices_age_seconds", "Wall time since the last plan.", time.monotonic() - made_at
            )
            yield GaugeMetricFamily(
                "dualpace_prices_stream_age_seconds",
                "Event time since the last plan.",
                max(0, self.stream_time_ms() - clock_ms) / 1000,
            )


def _by_partition(name: str, documentation: str, values: Mapping[tuple[str, int], float]) -> Metric:
    gauge = GaugeMetricFamily(name, documentation, labels=["topic", "partition"])
    for (topic, partition), value in values.items():
        gauge.add_metric([topic.rpartition(".")[2], str(partition)], value)
    return gauge
