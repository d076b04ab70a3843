"""Every speed and memory figure of the manual, each beside its baseline in the same run."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

from pipeline.local.broker import LocalBroker
from pipeline.planning.planner import PlannerSettings
from pipeline.streaming.warming import warm_engine, warm_planner
from tests.benchmarks import demo, drain, engine, footprint, latency, registry, reporting, stages

IN_PROCESS = {
    "start-up": footprint.start_up,
    "api": engine.python_api,
    "kernel": engine.dense_kernel,
    "scaling": engine.scaling,
    "solver": engine.solver,
    "demo": demo.against_the_first_release,
}
ON_KAFKA = {
    "json": drain.json_backlog,
    "arrow": drain.arrow_backlog,
    "registry": registry.registry_backlog,
    "stages": stages.stage_costs,
    "latency": latency.publish_to_answer,
    "light-load": latency.light_load,
    "restart": latency.rolling_restart,
    "failover": latency.failover,
    "memory": footprint.worker_memory,
}
BY_NAME_ONLY = {"long-replay": footprint.long_replay}


def main():
    offline = IN_PROCESS | BY_NAME_ONLY
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(offline | ON_KAFKA)}")
    parser.add_argument("--rounds", type=int, default=reporting.ROUNDS)
    options = parser.parse_args()
    parts, reporting.ROUNDS = options.parts or [*IN_PROCESS, *ON_KAFKA], options.rounds
    if unknown := set(parts) - offline.keys() - ON_KAFKA.keys():
        parser.error(f"no such part: {', '.join(sorted(unknown))}")

    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, medians of {options.rounds} rounds")
    warm_engine()
    warm_planner(PlannerSettings())
    for name in filter(offline.__contains__, parts):
        offline[name]()
    if on_kafka := list(filter(ON_KAFKA.__contains__, parts)):
        with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "kafka")) as broker:
            latency.warm_up(broker, Path(folder))
            for name in on_kafka:
                ON_KAFKA[name](broker, Path(folder))


main()
