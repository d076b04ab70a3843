"""Draining a backlog that was published before the worker or the baseline started."""

from tests.benchmarks.reporting import medians, report
from tests.benchmarks.rig import Rig, first, market


def _ours(rig, count):
    worker = rig.start()
    rate = rig.drain_rate(rig.topics.allocations, count)
    assert worker.metric("dualpace_rejects_total") == 0 and worker.stop() == 0
    return rate


def _baseline(rig, name, topic, count):
    with rig.baseline(name, topic) as answers:
        return rig.drain_rate(answers, count)


def json_backlog(broker, folder):
    generator, count = market(campaigns=100, bids=10), 800_000

    def measure():
        with Rig(broker, folder, generator) as rig:
            rig.publish(first(generator, count))
            plain = _baseline(rig, "plain", rig.topics.impressions, count // 3)
            return _ours(rig, count), plain, _baseline(rig, "faust", rig.topics.impressions, 15_000)

    ours, plain, faust = medians(measure)
    work = "Drain JSON, 10 bids an impression"
    report(work, f"{ours:,.0f} a second; plain {plain:,.0f}", ours / plain, at_least=1.5)
    report(work, f"{ours:,.0f} a second; textbook Faust {faust:,.0f}", ours / faust, at_least=20)


def arrow_backlog(broker, folder):
    generator, count = market(campaigns=700, bids=200), 400_000

    def measure():
        with Rig(broker, folder, generator) as rig:
            as_json = rig.new_topic("as-json")
            rig.publish(first(generator, count // 16), as_json)
            plain = _baseline(rig, "plain", as_json, count // 16)
            rig.publish(first(generator, count), arrow=True)
            return _ours(rig, count), plain

    ours, plain = medians(measure)
    figures = f"{ours:,.0f} a second; plain, on JSON, {plain:,.0f}"
    report("Drain Arrow, 700 campaigns and 200 bids an impression", figures, ours / plain, at_least=8)
