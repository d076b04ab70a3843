"""Telling a worker that is stuck, which must end, from one that is waiting out a broker's outage."""

import faulthandler
import threading
import time
from collections.abc import Callable, Mapping

from pipeline.errors import DualpaceError

_TICK_S = 0.5


class Watchdog:
    """Each sign is a value that keeps changing while its part works, or None while the part has no work.

    Half of `stall_s` without a change fails the health check, and all of it ends the process. Time is
    counted in this thread's own ticks, so a process that was stopped and continued is not blamed.
    """

    def __init__(
        self,
        stall_s: float,
        local_signs: Mapping[str, Callable[[], object]],
        broker_signs: Mapping[str, Callable[[], object]],
        broker_answers: Callable[[], bool],
        fail: Callable[[BaseException], None],
    ) -> None:
        self._stall_s, self._broker_answers, self._fail = stall_s, broker_answers, fail
        self._signs, self._need_broker = {**local_signs, **broker_signs}, set(broker_signs)
        self.problem: str | None = None

    def start(self) -> None:
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def _watch(self) -> None:
        last: dict[str, object] = {}
        stalled_s = dict.fromkeys(self._signs, 0.0)
        while True:
            # Compiled code that never returned would keep even this thread from running.
            faulthandler.dump_traceback_later(max(10 * self._stall_s, 600), exit=True)
            time.sleep(_TICK_S)
            for name, sign in self._signs.items():
                value = sign()
                stalled_s[name] = (
                    stalled_s[name] + _TICK_S if value is not None and value == last.get(name) else 0
                )
                last[name] = value
            if any(stalled_s[name] > 1 for name in self._need_broker) and not self._broker_answers():
                stalled_s |= dict.fromkeys(self._need_broker, 1.0)
            name, seconds = max(stalled_s.items(), key=lambda item: item[1])
            self.problem = (
                f"{name} has made no progress for {seconds:.0f} s" if seconds > self._stall_s / 2 else None
            )
            if seconds > self._stall_s:
                self._fail(DualpaceError(f"Stopping, since {self.problem}."))
