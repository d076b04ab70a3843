"""From when each impression was due to be published until its answer is received."""

import time

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer

from pipeline.formats.json.writing import encode_json
from tests.benchmarks.reporting import medians, report
from tests.benchmarks.rig import Rig, first, market
from tests.live import eventually


def latencies(rig, records, rate, inputs, outputs, midway=lambda: None):
    """In seconds, for each record. A generated id ends in the impression's number."""
    settings = rig.cluster.librdkafka_settings()
    producer = Producer({**settings, "linger.ms": 1, "enable.idempotence": True})
    consumer = Consumer({**settings, "group.id": "unused", "enable.auto.commit": False})
    partitions = rig.partitions(outputs)
    for partition in partitions:
        partition.offset = OFFSET_BEGINNING
    consumer.assign(partitions)
    received, sent, started = {}, 0, time.perf_counter()
    while len(received) < len(records):
        elapsed = time.perf_counter() - started
        assert elapsed < len(records) / rate + 120, f"{len(received):,} of {len(records):,} were answered"
        due = min(int(elapsed * rate) + 1, len(records))
        for record in records[sent:due]:
            producer.produce(inputs, record)
        if sent <= len(records) // 2 < due:
            midway()
        sent = due
        producer.poll(0)
        messages = consumer.consume(10_000, 0.001)
        now = time.perf_counter() - started
        for message in messages:
            received.setdefault(message.key(), now)
    consumer.close()
    numbers = np.array([int(key.rpartition(b"-")[2]) for key in received])
    return (np.array(list(received.values())) - numbers / rate)[numbers.argsort()]


def _records(generator, count):
    return [record for batch in first(generator, count) for record in encode_json(batch)]


def publish_to_answer(broker, folder):
    rate, warm_up_s, measured_s = 5000, 4, 12
    generator = market(campaigns=100, bids=10, rate=rate)
    records = _records(generator, rate * (warm_up_s + measured_s))

    def percentiles(rig, inputs, outputs):
        return 1000 * np.percentile(
            latencies(rig, records, rate, inputs, outputs)[rate * warm_up_s :], [50, 99]
        )

    def measure():
        with Rig(broker, folder, generator) as rig:
            inputs = rig.new_topic("plain-inputs")
            with rig.baseline("plain", inputs) as outputs:
                plain = percentiles(rig, inputs, outputs)
            rig.start().ready()
            return *percentiles(rig, rig.topics.impressions, rig.topics.allocations), *plain

    figures = medians(measure)
    for name, ours, plain in zip(("p50", "p99"), figures[:2], figures[2:], strict=True):
        work = f"Publish to answer, 5,000 a second, {name}"
        report(work, f"{ours:.1f} ms; plain {plain:.1f} ms", ours / plain, at_most=3)


def failover(broker, folder):
    rate = 1000
    generator = market(campaigns=100, bids=10, rate=rate)
    records = _records(generator, 6 * rate)

    def measure():
        with Rig(broker, folder, generator) as rig:
            workers = rig.start(), rig.start()
            eventually(lambda: [each.ready().metric("dualpace_shard_owned") for each in workers] == [2, 2])
            topics = rig.topics.impressions, rig.topics.allocations
            return (latencies(rig, records, rate, *topics, midway=workers[0].process.kill).max(),)

    (longest,) = medians(measure)
    report("kill -9 of one of two workers", "the longest wait for an answer", longest, " s", at_most=10)
