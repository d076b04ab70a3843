"""Local Kafka and one worker for the demo, started as fast as a new install allows."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import NamedTuple

from pipeline.errors import DualpaceError
from pipeline.local.broker import HOST, LocalBroker
from pipeline.local.java import KAFKA_VERSION, java_command, require_local_extra
from pipeline.local.precompile import LANES
from pipeline.local.workplace import Job, Workplace

_READY_SECONDS = 600


class Services(NamedTuple):
    kafka: LocalBroker
    worker: Job

    def check(self) -> None:
        self.kafka.check()
        self.worker.check()

    def wait_for_worker(self) -> str:
        """The address of its live page, once it is ready."""
        deadline = time.monotonic() + _READY_SECONDS
        while time.monotonic() < deadline:
            self.check()
            found = re.search(rf"http://{re.escape(HOST)}:(\d+)/", self.worker.output())
            if found and _is_ready(int(found[1])):
                return found[0]
            time.sleep(0.1)
        raise DualpaceError(f"the worker was not ready after {_READY_SECONDS} s")


@contextmanager
def services(say: Callable[[str], None]) -> Iterator[Services]:
    """Start Kafka and a worker, which may not be ready yet. `say` is told what each wait is for."""
    require_local_extra()
    with ExitStack() as stack:
        place = stack.enter_context(Workplace())
        compilers = [place.start("compiler", "pipeline.local.precompile", lane) for lane in LANES]
        say(f"Finding Apache Kafka {KAFKA_VERSION} (the first run downloads 45 MB)")
        java_command()
        say("Starting Kafka")
        kafka = LocalBroker(place.folder / "kafka")
        stack.callback(kafka.kill)  # Its data is about to be deleted, so a clean shutdown would save nothing.
        kafka.start()
        if any(job.process.poll() is None for job in compilers):
            say("Compiling the kernels (about half a minute, on the first run only)")
        for job in compilers:
            job.process.wait()
        say("Starting a worker")
        worker = place.start("worker", "pipeline", "worker", f"--broker={kafka.address}", "--metrics-port=0")
        yield Services(kafka, worker)


def _is_ready(port: int) -> bool:
    try:
        with closing(HTTPConnection(HOST, port, timeout=5)) as connection:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == HTTPStatus.OK
    except (OSError, HTTPException):
        return False
