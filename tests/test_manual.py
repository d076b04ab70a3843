"""The manual stays true: its links lead somewhere, and its walk-through prints what it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.kafka.cluster import Cluster
from pipeline.local.broker import LocalBroker
from tests.commands import ROOT, environment
from tests.deploy.stack import needs
from tests.live import Deployment, eventually

README, FIRST_HOUR = ROOT / "README.md", ROOT / "docs/first-hour.md"
PAGES = [README, ROOT / "examples/README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WORKER = re.compile(r"^dualpace worker(?: --prefix (\w+) --metrics-port \d+)? &\n", re.MULTILINE)
READING = ("dualpace delivery", "kcat")  # Blocks that start so change nothing, and can be run again.
DAY_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d{13}")


def links_of(page):
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text()))


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    def is_sound(path, anchor):
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors_of(target))

    assert [link for link in links_of(page) if not is_sound(*link)] == []


def test_the_readme_links_every_page():
    assert set(PAGES) - {ROOT / path for path, _ in links_of(README)} == {README}


class Reader:
    """Types a page's blocks into a shell. Only the ports differ, as the usual ones may be taken."""

    def __init__(self, deployment):
        self._deployment, self._script, self._output = deployment, "", ""

    def follow(self, page):
        """Returns how many outputs were compared."""
        compared = 0
        for language, text in BLOCK.findall(page.read_text()):
            if language == "python":
                patient = text.replace("timeout_s=2,", "timeout_s=60,")  # The machine may be busy.
                (self._deployment.folder / "ask.py").write_text(patient)
            elif language != "sh":
                self._expect(text)
                compared += 1
            elif not text.startswith("make ") and "dualpace broker &" not in text:
                self._type(text)
        return compared

    def _type(self, text):
        before, *rest = WORKER.split(text)
        self._run(before)
        if rest:
            prefix, after = rest
            self._deployment.start("--prefix", prefix or "dualpace").ready()
            self._run(after)

    def _run(self, script):
        cluster = self._deployment.cluster
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        result = subprocess.run(
            ["bash", "-e", "-o", "pipefail", "-c", script.replace("127.0.0.1:9092", cluster.servers)],
            cwd=self._deployment.folder,
            env=environment(cluster, {"PATH": path}),
            capture_output=True,
            text=True,
            timeout=180,
        )
        assert result.returncode == 0, script + result.stderr
        self._script, self._output = script, result.stdout

    def _expect(self, shown):
        def is_shown():
            if DAY_OR_TIME.sub("", self._output).endswith(DAY_OR_TIME.sub("", shown)):
                return True
            print(self._output)
            assert self._script.startswith(READING), f"the page shows: {shown}"
            self._run(self._script)  # It may have come before the shards' checkpoints.

        eventually(is_shown, seconds=30, step=1)


@pytest.mark.slow
@needs("kcat")
@needs("jq")
def test_the_readme_and_the_first_hour_print_what_they_show(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    with LocalBroker(tmp_path / "kafka") as kafka, Deployment(Cluster(kafka.address), tmp_path) as deployment:
        reader = Reader(deployment)
        assert reader.follow(README) == 1
        assert reader.follow(FIRST_HOUR) == 3
