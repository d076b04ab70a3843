"""The demo's own latency beside that of the first release, and how many of its impressions wait for money."""

import re
import tempfile
from urllib.parse import urlsplit

from pipeline.local.demo import Demo
from pipeline.local.demo_services import services
from tests.benchmarks.reporting import medians, report
from tests.commands import first_release_in, run
from tests.live import Page


def _latencies_ms(**release):
    result = run("demo", timeout=600, check=True, **release)
    return map(int, re.search(r"p50 (\d+) ms, p99 (\d+) ms", result.stdout).groups())


def _share_that_waits():
    """The command stops its worker at the end, so this runs the same demo itself."""
    with services(lambda _: None) as running:
        demo = Demo(running, seconds=40)
        page = Page(urlsplit(running.wait_for_worker()).port)
        demo.run(lambda _: None)
        return page.metric("dualpace_waits_total") / demo.shape.impressions


def against_the_first_release():
    with tempfile.TemporaryDirectory() as folder:
        release = first_release_in(folder)
        p50, p99, old_p50, old_p99, waits = medians(
            lambda: (*_latencies_ms(), *_latencies_ms(**release), _share_that_waits())
        )
    figures = f"{p99} ms, with p50 {p50} ms; the first release {old_p99} ms, with p50 {old_p50} ms"
    report("The demo's p99", figures, p99 / old_p99, at_most=0.2)
    report("The demo", "impressions that waited for money", 100 * waits, "%", at_most=0.5)
