"""The metrics of one worker. Totals of the whole system are in ledger_metrics.py."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, disable_created_metrics
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from pipeline import __version__
from pipeline.engine.reasons import ANSWER_REASONS, Reason
from pipeline.engine.shard import Decided
from pipeline.formats.near_misses import MAX_SHOWN, NearMiss, NearMisses, describe
from pipeline.formats.rejects import RejectReason
from pipeline.planning.planner import Advice
from pipeline.storage.checkpoint import Checkpoint

log = logging.getLogger(__name__)

BACKLOG_STATES = ("admitting", "partition", "worker", "plan", "solver")
SECONDS = tuple(float(f"{digits}e{power}") for power in range(-4, 2) for digits in (1, 2.5, 5))


class Metrics:
    def __init__(self, shard_count: int) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        new_counter = partial(Counter, namespace="dualpace", registry=self.registry)
        new_gauge = partial(Gauge, namespace="dualpace", registry=self.registry)
        new_histogram = partial(Histogram, namespace="dualpace", registry=self.registry, buckets=SECONDS)
        self.rejects = new_counter("rejects", "Inputs that were not accepted.", ["reason"])
        for reason in RejectReason:
            self.rejects.labels(reason)
        self.near_misses = NearMisses()  # since the last tally
        self._near_misses = new_counter(
            "near_misses", "Inputs with an ignored field that resembles one that they lack.", ["meant"]
        )
        self._warned_of: set[NearMiss] = set()
        self.solve_failures = new_counter("solve_failures", "Solves that crashed or hung.")
        self._foreign = new_counter("foreign_records", "Records in internal topics that are not dualpace's.")
        self.input_rewinds = new_counter(
            "input_rewinds", "Times that an input partition was made anew or lost its newest records."
        )
        self._lost_inputs = new_counter("lost_inputs", "Input records that were removed unread.")
        self._lost_at = new_gauge("lost_inputs_timestamp_seconds", "When inputs were last found to be lost.")
        self.inputs_unreachable = new_gauge(
            "inputs_unreachable", "1 while an input partition cannot be read."
        )
        self.sign_in_refused = new_gauge("sign_in_refused", "1 while this worker cannot sign in.")
        self.rebalances = new_counter("rebalances", "Times that the group assigned its partitions again.")
        impressions = new_counter("impressions", "Impressions that this worker answered.", ["reason"])
        self._impressions = [impressions.labels(reason.name.lower()) for reason in ANSWER_REASONS]
        self.unacknowledged = new_gauge("unacknowledged_bytes", "Writes that Kafka has yet to confirm.")
        self._waits = new_counter("waits", "Impressions that waited for money from other shards.")
        self._checkpoint_bytes = new_counter("checkpoint_bytes", "Bytes written in checkpoints.")
        self._decision = new_histogram("decision_seconds", "Time to decide a batch.")
        self._checkpoint = new_histogram(
            "checkpoint_seconds", "Time from taking a checkpoint to its storage."
        )
        self._solve = new_histogram("solve_seconds", "Time to make a plan.")
        new_gauge("build_info", "The release.", ["version"]).labels(__version__).set(1)
        new_gauge("shards", "Shards in the whole system.").set(shard_count)

        self._decided: list[tuple[float, Decided]] = []
        self._latency_counts, self._latency_sum = np.zeros(len(SECONDS) + 1, np.int64), 0.0
        # The worker sets these. It replaces each whole, since the web server's thread reads them.
        self.lag: Mapping[Any, int] = {}  # by topic and partition
        self.unread_seconds: Mapping[Any, float] = {}
        self.shards: Iterable[int] = ()
        self.failed_shards: Mapping[int, int] = {}  # the offset at which each failed
        self.backlog: str | None = None  # one of BACKLOG_STATES
        self.last_advice: Advice | None = None
        self._advised_at = 0.0
        self.stream_time_ms: Callable[[], int] = lambda: 0
        self.registry.register(self)

    def note_decided(self, batches: list[Decided], seconds: float) -> None:
        self._decision.observe(seconds)
        now_ms = time.time() * 1000
        self._decided += [(now_ms, decided) for decided in batches]

    def tally(self) -> None:
        """Count the batches noted so far. Counting many at once costs far less than each alone."""
        self._tally_near_misses()
        batches, self._decided = self._decided, []
        if not batches:
            return
        reasons = np.concatenate([decided.decisions["reason"] for _, decided in batches])
        counts = np.bincount(reasons, minlength=len(Reason)).tolist()
        for counter, count in zip(self._impressions, counts, strict=False):
            counter.inc(count)
        again = (decided.decisions["reason"] for _, decided in batches if decided.has_waited)
        still_waiting = sum(np.count_nonzero(each == Reason.UNDECIDED) for each in again)
        self._waits.inc(counts[Reason.UNDECIDED] - still_waiting)
        waits_ms = np.concatenate(
            [now_ms - decided.batch.impressions["published_ms"] for now_ms, decided in batches]
        )
        seconds = np.maximum(waits_ms[reasons < Reason.UNDECIDED], 0) / 1000
        buckets = np.searchsorted(SECONDS, seconds)
        self._latency_counts = self._latency_counts + np.bincount(buckets, minlength=len(SECONDS) + 1)
        self._latency_sum += float(seconds.sum())

    def _tally_near_misses(self) -> None:
        for near_miss, count in self.near_misses.items():
            self._near_misses.labels(near_miss.meant).inc(count)
            if near_miss not in self._warned_of and len(self._warned_of) < MAX_SHOWN:
                self._warned_of.add(near_miss)
                log.warning(describe(near_miss, count))
        self.near_misses.clear()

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

    def note_advice(self, advice: Advice) -> None:
        self._solve.observe(advice.solve_seconds)
        self._advised_at, self.last_advice = time.monotonic(), advice._replace(plans={})

    def collect(self) -> Iterator[Metric]:
        yield HistogramMetricFamily(
            "dualpace_answer_latency_seconds",
            "From an impression's Kafka timestamp until its answer is sent.",
            list(zip([*map(str, SECONDS), "+Inf"], self._latency_counts.cumsum().tolist(), strict=True)),
            self._latency_sum,
        )
        yield _by_partition("lag_records", "Records not yet read.", self.lag)
        yield _by_partition(
            "unread_seconds", "How long inputs have waited with none taken.", self.unread_seconds
        )
        yield gauges(
            "shard_owned", "1 for each shard of this worker.", dict.fromkeys(self.shards, 1), "shard"
        )
        yield gauges(
            "shard_failed_offset", "The entry that a shard cannot apply.", self.failed_shards, "shard"
        )
        states = {state: state == self.backlog for state in BACKLOG_STATES}
        yield gauges("catching_up", "1 for the state of this worker's backlog.", states, "state")
        if advice := self.last_advice:
            age_s = time.monotonic() - self._advised_at
            stream_age_s = max(0, self.stream_time_ms() - advice.clock_ms) / 1000
            yield gauge("last_solve_seconds", "Time to make the last plan.", advice.solve_seconds)
            yield gauge("solve_gap_ratio", "The last plan's certified gap.", advice.gap)
            yield gauge("prices_age_seconds", "Wall time since the last plan.", age_s)
            yield gauge("prices_stream_age_seconds", "Event time since the last plan.", stream_age_s)


def gauge(name: str, documentation: str, value: float) -> Metric:
    return GaugeMetricFamily(f"dualpace_{name}", documentation, value)


def _labelled(kind: Any, name: str, documentation: str, series: Mapping[Any, float], *labels: str) -> Metric:
    """A metric with a series for each key. With several labels, a key is a tuple of their values."""
    family = kind(f"dualpace_{name}", documentation, labels=labels)
    for key, value in series.items():
        family.add_metric(list(map(str, key if len(labels) > 1 else [key])), value)
    return family


gauges, counters = partial(_labelled, GaugeMetricFamily), partial(_labelled, CounterMetricFamily)


def _by_partition(name: str, documentation: str, values: Mapping[tuple[str, int], float]) -> Metric:
    # The label is `log` in every generation, though the topic may be PREFIX.log.2.
    series = {
        (topic.rstrip(".0123456789").rpartition(".")[2], number): value
        for (topic, number), value in values.items()
    }
    return gauges(name, documentation, series, "topic", "partition")
