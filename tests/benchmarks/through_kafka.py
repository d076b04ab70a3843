"""Revenue on an instance through real Kafka from a cold start, with confluent-kafka and no keys.

python -m tests.benchmarks.through_kafka FOLDER [--rate N] [--rule R] [--shards N] [--kill]

FOLDER has campaigns.csv and impressions.jsonl. --kill ends the worker with SIGKILL halfway.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

from pipeline.kafka.cluster import Cluster
from pipeline.local.broker import LocalBroker
from tests.live import Deployment

_STEP = 15


def measure(deployment, folder, rate, rule, kill):
    deployment.command("campaigns", "apply", folder / "campaigns.csv")
    lines = (folder / "impressions.jsonl").read_bytes().splitlines()
    worker = deployment.start("--rule", rule).ready()
    started = time.monotonic()
    for at in range(0, len(lines), _STEP):
        time.sleep(max(0, started + at / rate - time.monotonic()))
        deployment.send(lines[at : at + _STEP], flush=False)
        if kill and at <= len(lines) // 2 < at + _STEP:
            worker.process.kill()
            deployment.start("--rule", rule)
    deployment.send([])
    answers = deployment.answers(len(lines))
    assert answers.keys() == {json.loads(line)["id"] for line in lines}
    audit = deployment.audit()
    assert sum(each["spend_micros"] for each in deployment.status().values()) == audit["cost_micros"]
    return sum(answer["value_micros"] for answer in answers.values()), audit


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rate", type=float, default=1500)
    parser.add_argument("--rule", default="rolling")
    parser.add_argument("--shards", type=int, default=4)
    parser.add_argument("--kill", action="store_true")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalBroker(Path(scratch) / "kafka") as broker,
        Deployment(Cluster(broker.address, shards=options.shards), Path(scratch)) as deployment,
    ):
        value, audit = measure(deployment, options.folder, options.rate, options.rule, options.kill)
        files = options.folder / "campaigns.csv", options.folder / "impressions.jsonl"
        bound = json.loads(deployment.command("prices", *files, "--json").stdout)["bound_micros"]
    print(
        f"{options.folder.name}: {value:,} micros, {value / bound:.2%} of the LP bound; "
        f"{audit['answers']:,} answers, {audit['repeats']:,} identical repeats, no finding"
    )


if __name__ == "__main__":
    main()
