"""Where the processor's time goes, with each stage in a process of its own."""

import numpy as np
import psutil

from tests.benchmarks.reporting import medians
from tests.benchmarks.rig import Rig, cpu_seconds, first, market
from tests.live import eventually

STAGES = "Admit", "Allocate and Sample", "solver", "Kafka"


def _costs(broker, folder, generator, count, arrow):
    """Microseconds of processor time for each impression, from when a tenth of a backlog is answered."""
    with Rig(broker, folder, generator) as rig:
        rig.publish(first(generator, count), arrow=arrow)
        allocate = psutil.Process(rig.start("--role", "allocate").ready().process.pid)
        intake = psutil.Process(rig.start("--role", "intake").process.pid)
        partitions = rig.partitions(rig.topics.allocations)

        def reading(answers):
            eventually(lambda: rig.stored(partitions) >= answers, seconds=300)
            families = [intake], [allocate], allocate.children(), [psutil.Process(broker.pid)]
            seconds = [cpu_seconds(family) for family in families]
            return np.array([rig.stored(partitions), *seconds])

        before = reading(count / 10)
        answered, *seconds = reading(count) - before
        return 1e6 * np.array(seconds) / answered


def stage_costs(broker, folder):
    for work, *load in (
        ("JSON, 10 bids", market(campaigns=100, bids=10), 800_000, False),
        ("Arrow, 200 bids", market(campaigns=700, bids=200), 400_000, True),
    ):
        costs = medians(lambda load=load: _costs(broker, folder, *load))
        figures = ", ".join(f"{stage} {cost:.1f} µs" for stage, cost in zip(STAGES, costs, strict=True))
        print(f"Processor time for each impression: {work}\n    {figures}", flush=True)
