"""Value as a share of the hindsight bound: `rolling` beside the published rules at their best.

    python -m tests.benchmarks.revenue [FOLDER...] [--shards 8] [--caps]

A folder holds campaigns.csv, impressions.jsonl and perhaps history.jsonl. With none, it generates markets.
`exponential` and `mirror` each get the best of several kappas, chosen in hindsight for each market.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from pipeline.engine.rules import Rule
from pipeline.formats.campaigns import ReadOptions, read_campaigns
from pipeline.formats.files import ImpressionFile
from pipeline.offline.hindsight import hindsight_of
from pipeline.offline.replay import Replay
from pipeline.planning.planner import PlannerSettings

KAPPAS = (0.3, 1, 3, 10, 30, 100)
MARKETS = {
    "plain": (),
    "churn": ("--churn", "--flight", "4d", "--campaigns", "100", "--bids", "25", "--load", "0.3"),
    "staggered": ("--staggered",),
    "frequency-capped": ("--frequency-cap", "2/24h"),
}


def batches_of(path):
    if not path.exists():
        return []
    with ImpressionFile(path) as file:
        return [batch for batch, _ in file.batches()]


def shares_of_bound(folder, shards, with_caps):
    campaigns = read_campaigns(folder / "campaigns.csv", ReadOptions())
    stream, history = batches_of(folder / "impressions.jsonl"), batches_of(folder / "history.jsonl")
    bound = hindsight_of(campaigns, stream).solve().bound

    def share(rule, shards=1, **settings):
        replay = Replay(campaigns, PlannerSettings(rule, **settings), shards)
        replay.seed(history)
        return 100 * replay.run(stream).value_micros / bound

    shares = {"greedy": share(Rule.GREEDY)}
    for rule in (Rule.EXPONENTIAL, Rule.MIRROR):
        shares[rule.name.lower()] = max(share(rule, kappa=kappa) for kappa in KAPPAS)
    shares["rolling"] = share(Rule.ROLLING)
    if shards:
        shares[f"{shards} shards"] = share(Rule.ROLLING, shards)
    for caps in ("quantiles", "none") if with_caps else ():
        shares[f"--caps {caps}"] = share(Rule.ROLLING, caps=caps)
    return shares


def generated(parent):
    for name, options in MARKETS.items():
        command = [sys.executable, "-m", "pipeline", "generate", parent / name, *options]
        subprocess.run(command, check=True, capture_output=True)
        yield parent / name


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--shards", type=int, help="also run rolling on so many shards")
    parser.add_argument("--caps", action="store_true", help="also run rolling with each other --caps")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as parent:
        for folder in options.folders or generated(Path(parent)):
            shares = shares_of_bound(folder, options.shards, options.caps)
            figures = ", ".join(f"{name} {share:.2f}%" for name, share in shares.items())
            print(f"{folder.name}: {figures}", flush=True)


if __name__ == "__main__":
    main()
