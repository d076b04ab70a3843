"""The memory and the pauses of capped wins, beside the first release's: python -m tests.benchmarks.cap_memory

This file is also run as a script under each release, so `measure` uses only what both have.
"""

import gc
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

WINS, PAUSE_WINS, BATCH = 10_000_000, 1_000_000, 1000
START_MS, DAY_MS = 1_772_409_600_000, 86_400_000


def measure():
    """One shard, on which every impression is a new user's win under a cap of 5/7d, at 1,000 a second."""
    from pipeline.engine.batch import IMPRESSION, Batch
    from pipeline.engine.campaign import Campaign, FrequencyCap, campaign_key
    from pipeline.engine.rules import Rule
    from pipeline.offline.network import Network

    try:
        from pipeline.storage.checkpoint import checkpoint_of
    except ImportError:
        from pipeline.formats.checkpoint import checkpoint_of

    network, rng = Network(1, Rule.GREEDY, lambda *_: None), np.random.default_rng(1)
    flight = {"start_ms": START_MS, "end_ms": START_MS + 30 * DAY_MS}
    cap = FrequencyCap(5, 7 * DAY_MS)
    network.edit([Campaign(id="a", budget_micros=10**15, frequency_cap=cap, pacing="asap", **flight)])

    def pause_of_batch(first):
        rows, numbers = np.zeros(BATCH, IMPRESSION), np.arange(BATCH + 1)
        rows["offset"] = first + numbers[:-1]
        rows["time_ms"] = rows["published_ms"] = START_MS + rows["offset"]
        rows["id_hash"], rows["user_hash"] = rng.integers(-(2**63), 2**63, (2, BATCH))
        bids = np.array([campaign_key("a")]), np.zeros(BATCH, np.int32), *np.ones((2, BATCH), np.int64)
        batch = Batch(rows, np.zeros(0, np.uint8), 0 * numbers, numbers, *bids)
        started = time.thread_time()
        network.send_impressions(batch)
        return time.thread_time() - started

    for first in range(0, 20 * BATCH, BATCH):  # These load every kernel.
        pause_of_batch(first)
    gc.freeze()  # as a worker does
    before, pauses, each_win = psutil.Process().memory_info().rss, [], []
    for first in range(20 * BATCH, WINS, BATCH):
        pauses.append(pause_of_batch(first))
        if first >= 0.9 * WINS:
            each_win.append((psutil.Process().memory_info().rss - before) / first)
    (shard,) = network.shards
    assert len(shard.wins) == WINS
    pages = [page for key, page in checkpoint_of(shard, ()).pages.items() if key.part == "wins"]
    view = next(each for each in vars(shard.wins).values() if isinstance(each, tuple))
    return {
        "arrays": sum(array.nbytes for array in view) / WINS,
        "resident": float(np.mean(each_win)),
        "pages": sum(map(len, pages)) / WINS,
        "early_pause_ms": 1000 * max(pauses[: PAUSE_WINS // BATCH]),
        "pause_ms": 1000 * max(pauses),
    }


def measured_in(folder):
    command, options = [sys.executable, "-P", __file__, "measure"], {"stdout": subprocess.PIPE, "check": True}
    return json.loads(subprocess.run(command, env=os.environ | {"PYTHONPATH": str(folder)}, **options).stdout)


def main():
    from tests.benchmarks.reporting import report
    from tests.commands import ROOT
    from tests.faults.test_upgrade import FORMAT_1_COMMIT

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", FORMAT_1_COMMIT, "pipeline"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        ours, old = measured_in(ROOT), measured_in(Path(folder))
    for each in (ours, old):
        each["worker"] = each["resident"] + each["pages"]
    for name, work in {
        "arrays": "Bytes for each of ten million capped wins: the journal's arrays",
        "resident": "The same: the growth of the shard's resident memory",
        "worker": "The same: with the checkpoint's pages, which a worker's table also holds",
    }.items():
        figures = f"{ours[name]:.1f}; the first release {old[name]:.1f}"
        report(work, figures, ours[name] / old[name], at_most=0.5)
    figures = f"the first release {old['early_pause_ms']:.0f} ms"
    figures += f". Up to ten million: {ours['pause_ms']:.0f} ms; the first release {old['pause_ms']:.0f} ms"
    report("The longest pause up to a million wins", figures, ours["early_pause_ms"], " ms", at_most=50)


if __name__ == "__main__":
    print(json.dumps(measure())) if sys.argv[1:] == ["measure"] else main()
