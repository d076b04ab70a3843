"""From when each impression was due to be published until its answer is received, through whole flights."""

import threading
import time
from typing import NamedTuple

import numpy as np
import psutil
from confluent_kafka import Consumer, Producer

from pipeline.formats.json.writing import encode_json
from tests.benchmarks.reporting import medians, report
from tests.benchmarks.rig import Rig, cpu_seconds, flight, has_quix
from tests.live import eventually

FLIGHT_S = 30
_GREETING = '{"id":"%s","time":%d,"bids":[]}'


class Flown(NamedTuple):
    p50_ms: float
    p99_ms: float
    cores: float  # of the processes that answer, without a solver


class Traffic:
    """A flight in real time, dated now. Each record has a key, so every fetch may touch every partition."""

    def __init__(self, rate, seconds=FLIGHT_S):
        dates = {"start_ms": int(time.time()) * 1000, "flight_ms": seconds * 1000}
        self.rate, self.generator = rate, flight(rate * seconds, **dates)
        self._records = [record for batch in self.generator.batches() for record in encode_json(batch)]

    def latencies(self, rig, inputs, outputs, on_start=lambda: None):
        """In seconds, for each record. A generated id ends in the impression's number."""
        settings, records = rig.cluster.librdkafka_settings(), self._records
        producer = Producer({**settings, "linger.ms": 1, "enable.idempotence": True})
        consumer = Consumer({**settings, "group.id": "unused", "enable.auto.commit": False})
        self._greet(rig, producer, inputs, outputs)
        for partition in (partitions := rig.partitions(outputs)):
            partition.offset = rig.stored([partition])
        consumer.assign(partitions)
        consumer.poll(1)
        on_start()
        received, sent, started = {}, 0, time.perf_counter()
        while len(received) < len(records):
            elapsed = time.perf_counter() - started
            assert elapsed < len(records) / self.rate + 120, f"{len(received):,} were answered"
            due = min(int(elapsed * self.rate) + 1, len(records))
            for number in range(sent, due):
                producer.produce(inputs, records[number], b"%d" % number)
            sent = due
            producer.poll(0)
            messages = consumer.consume(10_000, 0.001)
            now = time.perf_counter() - started
            for message in messages:
                received.setdefault(message.key(), now)
        consumer.close()
        numbers = np.array([int(key.rpartition(b"-")[2]) for key in received])
        return (np.array(list(received.values())) - numbers / self.rate)[numbers.argsort()]

    def _greet(self, rig, producer, inputs, outputs):
        """Have an impression with no bids answered from each partition, so that every connection is open."""
        for each in (partitions := rig.partitions(inputs)):
            greeting = _GREETING % (f"hello{each.partition}", self.generator.shape.start_ms)
            producer.produce(inputs, greeting.encode(), partition=each.partition)
        assert not producer.flush(30)
        eventually(lambda: rig.stored(rig.partitions(outputs)) >= len(partitions))

    def through(self, rig, inputs, outputs, processes):
        processes, before = [psutil.Process(each.pid) for each in processes], []
        latencies = self.latencies(
            rig, inputs, outputs, lambda: before.extend([cpu_seconds(processes), time.perf_counter()])
        )
        cores = (cpu_seconds(processes) - before[0]) / (time.perf_counter() - before[1])
        return Flown(*1000 * np.percentile(latencies, [50, 99]), cores)

    def through_baseline(self, rig, name):
        inputs = rig.new_topic(f"{name}-inputs")
        with rig.baseline(name, inputs) as (outputs, process):
            return self.through(rig, inputs, outputs, [process])

    def through_workers(self, rig, count):
        processes = [worker.process for worker in start_workers(rig, count)]
        return self.through(rig, rig.topics.impressions, rig.topics.allocations, processes)


def start_workers(rig, count):
    workers = [rig.start() for _ in range(count)]
    shares = [rig.topics.shards // count] * count
    eventually(lambda: [each.ready().metric("dualpace_shard_owned") for each in workers] == shares)
    return [each.ready() for each in workers]


def warm_up(broker, folder):
    """A new broker is several times slower until its JVM has compiled what it runs most."""
    traffic = Traffic(5000, seconds=15)
    with Rig(broker, folder, traffic.generator) as rig:
        traffic.through_baseline(rig, "plain")
        traffic.through_workers(rig, 1)


def publish_to_answer(broker, folder):
    def measure():
        traffic = Traffic(5000)
        with Rig(broker, folder, traffic.generator) as rig:
            plain = traffic.through_baseline(rig, "plain")
            quix = traffic.through_baseline(rig, "quix") if has_quix() else (0, 0)
            one = traffic.through_workers(rig, 1)
        with Rig(broker, folder, traffic.generator) as rig:
            two = traffic.through_workers(rig, 2)
        return (figure for flown in (one, two, plain, quix) for figure in flown[:2])

    p50, p99, p50_of_two, p99_of_two, plain_p50, plain_p99, quix_p50, quix_p99 = medians(measure)
    work = "Publish to answer, 5,000 a second"
    report(f"{work}, p50", f"{p50:.1f} ms; plain {plain_p50:.1f} ms", p50 / plain_p50, at_most=2)
    report(f"{work}, p99", f"{p99:.1f} ms; plain {plain_p99:.1f} ms", p99 / plain_p99, at_most=4)
    figures = f"{p50_of_two:.1f} ms, and p99 {p99_of_two:.1f} ms"
    report(f"{work}, two workers, p50", figures, p50_of_two / plain_p50, at_most=3)
    if has_quix():
        print(f"{work}, Quix Streams\n    p50 {quix_p50:.1f} ms, p99 {quix_p99:.1f} ms", flush=True)


def light_load(broker, folder):
    def measure():
        traffic = Traffic(500)
        with Rig(broker, folder, traffic.generator) as rig:
            return *traffic.through_baseline(rig, "plain"), *traffic.through_workers(rig, 1)

    plain, ours = (Flown(*(figures := medians(measure))[:3]), Flown(*figures[3:]))
    figures = "; plain ".join(
        f"{each.cores:.0%} of a core, p50 {each.p50_ms:.1f} ms" for each in (ours, plain)
    )
    report("Processor time at 500 a second", figures, ours.cores / plain.cores, at_most=1.5)


def _waits_through(broker, folder, upset, seconds):
    """The longest wait for an answer, and the share of answers that took over 100 ms."""

    def measure():
        traffic = Traffic(1000, seconds)
        with Rig(broker, folder, traffic.generator) as rig:
            thread = threading.Timer(3, upset, [rig, start_workers(rig, 2)])
            latencies = traffic.latencies(rig, rig.topics.impressions, rig.topics.allocations, thread.start)
            assert not thread.is_alive(), "the flight ended first"
            return latencies.max(), np.mean(latencies > 0.1)

    longest, slow = medians(measure)
    return f"the longest wait for an answer; {slow:.1%} took over 100 ms", longest, " s"


def failover(broker, folder):
    found = _waits_through(broker, folder, lambda _, workers: workers[0].process.kill(), seconds=12)
    report("kill -9 of one of two workers", *found, at_most=10)


def rolling_restart(broker, folder):
    def restart_each(rig, workers):
        for worker in workers:
            assert worker.stop() == 0
            rig.start().ready()

    found = _waits_through(broker, folder, restart_each, seconds=FLIGHT_S)
    report("Restarting each of two workers in turn", *found, at_most=1)
