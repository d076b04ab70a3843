"""Draining a whole flight that was published before the worker or the baseline started."""

from tests.benchmarks.reporting import medians, report
from tests.benchmarks.rig import Rig, first, flight, has_quix

_JSON_FLIGHT = 1_000_000


def _ours(broker, folder, generator, arrow=False, **layout):
    """Answers a second, and the share of them that waited for money."""
    with Rig(broker, folder, generator, **layout) as rig:
        rig.publish(generator.batches(), arrow=arrow)
        worker, count = rig.start(), generator.shape.impressions
        rate = rig.drain_rate(rig.topics.allocations, count)
        waits = worker.metric("dualpace_waits_total")
        assert worker.metric("dualpace_rejects_total") == 0 and worker.stop() == 0
        return rate, waits / count


def _baselines(broker, folder, generator, counts):
    """These do the same work throughout a flight, so each is timed on only so many impressions."""
    with Rig(broker, folder, generator) as rig:
        rig.publish(first(generator, max(counts.values())))
        for name, count in counts.items():
            with rig.baseline(name, rig.topics.impressions) as (answers, _):
                yield rig.drain_rate(answers, count)


def json_backlog(broker, folder):
    generator = flight(_JSON_FLIGHT)
    counts = {"plain": 250_000, "faust": 15_000} | ({"quix": 150_000} if has_quix() else {})

    def measure():
        by_shards = [_ours(broker, folder, generator, shards=count, partitions=4)[0] for count in (4, 16)]
        return *by_shards, *_baselines(broker, folder, generator, counts)

    ours, with_16, plain, faust, *quix = medians(measure)
    work = "Drain JSON, 10 bids an impression"
    report(work, f"{ours:,.0f} a second; plain {plain:,.0f}", ours / plain, at_least=3)
    report(work, f"{ours:,.0f} a second; textbook Faust {faust:,.0f}", ours / faust, at_least=20)
    for rate in quix:
        report(work, f"{ours:,.0f} a second; Quix Streams {rate:,.0f}", ours / rate, at_least=1)
    report(f"{work}: the time with 16 shards", f"{with_16:,.0f} a second", ours / with_16, at_most=1.5)


def arrow_backlog(broker, folder):
    generator = flight(120_000, campaigns=700, bids=200)

    def measure():
        return *_ours(broker, folder, generator, arrow=True), *_baselines(
            broker, folder, generator, {"plain": 25_000}
        )

    ours, waits, plain = medians(measure)
    work = "Drain Arrow, 700 campaigns and 200 bids an impression"
    report(work, f"{ours:,.0f} a second; plain, on JSON, {plain:,.0f}", ours / plain, at_least=8)
    report(work, "impressions that waited for money", 100 * waits, "%", at_most=2)
