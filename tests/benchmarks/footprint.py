"""Memory, idle CPU and start-up."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from pipeline.engine.campaign import FrequencyCap
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from tests.benchmarks.reporting import medians, report, seconds_of
from tests.benchmarks.rig import Rig, cpu_seconds, first, market
from tests.scenario import DAY, HOUR


def _family(pid):
    return [parent := psutil.Process(pid), *parent.children(recursive=True)]


def _resident_mb(pid):
    total = 0
    for process in _family(pid):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def worker_memory(broker, folder):
    """Users are so many that nearly every win is a new one's."""
    generator = market(campaigns=700, bids=40, rate=450, users=10**9, load=1.5)
    count = generator.shape.impressions
    with Rig(broker, folder, generator) as rig:
        rig.publish(first(generator, count), arrow=True)
        worker, peak = rig.start().ready(), 0
        partitions, pid = rig.partitions(rig.topics.allocations), worker.process.pid
        while rig.stored(partitions) < count:
            peak = max(peak, _resident_mb(pid))
            time.sleep(0.05)
        for _ in range(100):  # the last plan and checkpoints
            peak = max(peak, _resident_mb(pid))
            time.sleep(0.05)
        wins = sum(campaign["wins"] for campaign in rig.status().values())
        assert wins >= 10**6, wins
        figures = f"the peak of a worker, its planner and CBC, with 700 campaigns and {wins:,} capped wins"
        report("Memory", figures, peak / 1000, " GB", at_most=1)

        def idle_share():
            before = cpu_seconds(_family(pid))
            time.sleep(5)
            return (100 * (cpu_seconds(_family(pid)) - before) / 5,)

        report("Idle CPU", "the same worker and planner, of one core", *medians(idle_share), "%", at_most=5)


def start_up():
    def run(*command):
        return seconds_of(lambda: subprocess.run(command, check=True, capture_output=True))

    def measure():
        return run(Path(sys.executable).with_name("dualpace"), "--help"), run(sys.executable, "-c", "pass")

    ours, bare = medians(measure)
    report("--help", f"{ours * 1000:.0f} ms; python -c pass {bare * 1000:.0f} ms", ours / bare, at_most=10)


def long_replay():
    """Ten million impressions over 40 days: longer than ids, caps, the sample and the counts are kept."""
    cap = FrequencyCap(2, 24 * HOUR)
    generator = Generator(
        Shape(campaigns=20, bids=4, impressions=10**7, flight_ms=40 * DAY, users=10**7, frequency_cap=cap)
    )
    resident = []

    def watched():
        for batch in generator.batches():
            resident.append(psutil.Process().memory_info().rss / 1e6)
            yield batch

    totals = Replay(generator.campaigns()).run(watched())
    assert totals.impressions == 10**7
    quarter = len(resident) // 4
    second, last = max(resident[quarter : 2 * quarter]), max(resident[-quarter:])
    figures = f"at most {last:.0f} MB in the last quarter; {second:.0f} MB in the second"
    report("Memory over a replay of ten million impressions", figures, last / second, at_most=1.1)
