"""Telling a worker that is stuck, which must end, from one that is waiting out a broker's outage."""

import faulthandler
import threading
import time
from collections.abc import Callable

from pipeline.errors import DualpaceError

_TICK_S = 0.5
_LOOP = "the event loop"


class Watchdog:
    """Watches three signs of progress: the event loop, sending and fetching.

    A sign is a value that keeps changing while its part works, or None while the part has no work. Half of
    `stall_s` without a change fails the health check, and all of it ends the process. Time is counted in
    this thread's own ticks, so a process that was stopped and continued does not count as stuck.
    """

    def __init__(
        self, stall_s: float, *, broker_answers: Callable[[], bool], fail: Callable[[BaseException], None]
    ) -> None:
        self._stall_s, self._broker_answers, self._fail = stall_s, broker_answers, fail
        self._signs: dict[str, int | None] = {_LOOP: 0, "sending": None, "fetching": None}
        self.problem: str | None = None

    def note_tick(self, *, sending: int | None, fetching: int | None) -> None:
        self._signs = {_LOOP: time.monotonic_ns(), "sending": sending, "fetching": fetching}

    def start(self) -> None:
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def _watch(self) -> None:
        last: dict[str, int | None] = {}
        stalled_s = dict.fromkeys(self._signs, 0.0)
        while True:
            # Compiled code that never returns would block this thread too. faulthandler's timer still runs.
            faulthandler.dump_traceback_later(max(10 * self._stall_s, 600), exit=True)
            time.sleep(_TICK_S)
            for name, sign in (signs := self._signs).items():
                stalled_s[name] = (
                    stalled_s[name] + _TICK_S if sign is not None and sign == last.get(name) else 0
                )
            last = signs
            if max(stalled_s["sending"], stalled_s["fetching"]) > 1 and not self._broker_answers():
                stalled_s |= {"sending": 1.0, "fetching": 1.0}
            name, seconds = max(stalled_s.items(), key=lambda item: item[1])
            problem = f"{name} has made no progress for {seconds:.0f} s"
            self.problem = problem if seconds > self._stall_s / 2 else None
            if seconds > self._stall_s:
                self._fail(DualpaceError(f"Stopping, since {self.problem}."))
