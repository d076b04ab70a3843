import faulthandler
import itertools
import queue
import sys

import pytest

from pipeline.monitor import watchdog
from pipeline.monitor.watchdog import Watchdog


@pytest.fixture
def watch(monkeypatch):
    """Runs the watchdog in this thread for 100 s of its own ticks, and gives the problems that it saw."""
    monkeypatch.setattr(faulthandler, "dump_traceback_later", lambda *_, **__: None)

    def run(loop_runs, sending, broker_answers):
        problems, failures = [], queue.SimpleQueue()

        def tick(seconds):
            problems.append(dog.problem)
            if loop_runs:
                dog.note_tick(sending=sending(), fetching=None)
            if len(problems) > 200:
                sys.exit()

        def fail(error):
            failures.put(str(error))
            sys.exit()

        monkeypatch.setattr(watchdog.time, "sleep", tick)
        dog = Watchdog(20, broker_answers=lambda: broker_answers, fail=fail)
        with pytest.raises(SystemExit):
            dog._watch()
        return sum(problem is not None for problem in problems), None if failures.empty() else failures.get()

    return run


def moving():
    return itertools.count().__next__


def test_an_idle_or_working_worker_is_healthy(watch):
    assert watch(True, lambda: None, True) == watch(True, moving(), True) == (0, None)


def test_an_outage_is_not_the_workers_fault(watch):
    assert watch(True, lambda: 7, False) == (0, None)


def test_a_stuck_part_fails_the_health_check_and_then_ends_the_worker(watch):
    assert watch(True, lambda: 7, True) == (20, "Stopping, since sending has made no progress for 20 s.")
    assert watch(False, moving(), False) == (
        20,
        "Stopping, since the event loop has made no progress for 20 s.",
    )
