"""Small streams in files, and the commands on them in this process."""

import json
import os
import random
from pathlib import Path

import pytest
from click.testing import CliRunner

from pipeline.cli.main import dualpace
from tests.scenario import HOUR, START, impression

FLIGHT = "2026-03-02T00:00Z,2026-03-02T01:00Z"
BUDGETS = {"a": 60_000, "b": 150_000, "c": 300_000, "d": 10**9}


def hour_of_traffic(count=1500, start=START, seed=1):
    """Greedy does badly on it: the small budgets are spent early, on impressions of any worth."""
    rng = random.Random(seed)

    def bid(name):
        return rng.randint(1, 300 if name == "d" else 2000), rng.randint(400, 600)

    return [
        impression(
            start + j * HOUR // count,
            f"u{rng.randrange(300)}",
            f"{start}-{j}",
            **{name: bid(name) for name in rng.sample(sorted(BUDGETS), 3)},
        )
        for j in range(count)
    ]


def write_lines(path, records):
    path.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    return path


def write_campaigns(path, budgets=BUDGETS, **columns):
    """Each further column has one cell for all campaigns."""
    rows = [
        ",".join([name, f"{micros / 10**6:.6f}", FLIGHT, *columns.values()])
        for name, micros in budgets.items()
    ]
    path.write_text("\n".join([",".join(["id,budget,start,end", *columns]), *rows]), encoding="utf-8")
    return path


def write_files(folder, records=None, budgets=BUDGETS, **columns):
    records = hour_of_traffic() if records is None else records
    campaigns = write_campaigns(folder / "campaigns.csv", budgets, **columns)
    return campaigns, write_lines(folder / "impressions.jsonl", records)


def invoke(*arguments, status=0):
    """An exception that would reach the user as a traceback is raised."""
    unset = {name: None for name in os.environ if name.startswith("DUALPACE_")}
    result = CliRunner().invoke(dualpace, list(map(str, arguments)), env=unset, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def as_json(*arguments):
    return json.loads(invoke(*arguments, "--json").stdout)


def instance(name):
    """The campaigns and impressions of a benchmark instance. Their licences keep them out of the project."""
    folder = Path(os.environ.get("DUALPACE_INSTANCES", ""), name)
    if "DUALPACE_INSTANCES" not in os.environ or not folder.is_dir():
        pytest.skip(f"needs DUALPACE_INSTANCES to name a folder that holds {name}/campaigns.csv")
    return folder / "campaigns.csv", folder / "impressions.jsonl"
