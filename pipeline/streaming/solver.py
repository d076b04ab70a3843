"""The planner in a process of its own, where a slow, hung or crashed solve cannot hold up an answer."""

import asyncio
import os
import pickle
import signal
import struct
import sys
from contextlib import suppress
from typing import Any, NamedTuple

from pipeline.engine.roster import Listing
from pipeline.engine.statement import Statement
from pipeline.lp.cbc import warn_if_cbc_cannot_run
from pipeline.monitor.logs import set_up_logging
from pipeline.planning.planner import Advice, Planner, PlannerSettings
from pipeline.streaming.warming import warm_planner
from pipeline.traffic.past import Traffic

TIME_LIMIT_S = 15.0
_HUNG_S = 4 * TIME_LIMIT_S
_STARTUP_S = 600.0  # The first start after an install compiles the kernels.
_LENGTH = struct.Struct("<Q")

TrafficChanges = dict[tuple[str, int], bytes | None]


class SolverFailed(Exception):
    pass


class PlanRequest(NamedTuple):
    """Only what has changed since the last request."""

    listings: dict[int, Listing | None]  # by a number that gives their order. None removes one.
    statements: list[Statement]
    changes: TrafficChanges


class Solver:
    """The worker's handle on the solver's process. After a failure, start a new one."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process

    @classmethod
    async def start(cls, settings: PlannerSettings, shards: int) -> "Solver":
        pipe = asyncio.subprocess.PIPE
        code = f"from {__name__} import serve; serve()"
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        solver = cls(
            await asyncio.create_subprocess_exec(
                sys.executable, "-P", "-c", code, stdin=pipe, stdout=pipe, env=environment
            )
        )
        await solver._call((settings, shards), _STARTUP_S)
        return solver

    @property
    def has_exited(self) -> bool:
        return self._process.returncode is not None

    async def plan(self, request: PlanRequest) -> Advice | None:
        """New advice, if the planner finds that it is due."""
        return await self._call(request, _HUNG_S)

    def stop(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()

    async def _call(self, request: object, timeout_s: float) -> Advice | None:
        assert self._process.stdin and self._process.stdout
        try:
            async with asyncio.timeout(timeout_s):
                self._process.stdin.write(_frame(request))
                await self._process.stdin.drain()
                (length,) = _LENGTH.unpack(await self._process.stdout.readexactly(_LENGTH.size))
                return pickle.loads(await self._process.stdout.readexactly(length))
        except BaseException as error:
            self.stop()
            if isinstance(error, TimeoutError):
                raise SolverFailed(f"it gave no answer in {timeout_s:.0f} s") from None
            if isinstance(error, EOFError | OSError | RuntimeError):
                raise SolverFailed("its process ended") from None
            raise


def _frame(message: object) -> bytes:
    data = pickle.dumps(message)
    return _LENGTH.pack(len(data)) + data


def serve() -> None:
    """The solver's process. It ends when the worker's end of the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints goes to standard error, so that it cannot corrupt a reply.

    def receive() -> Any:
        if len(header := requests.read(_LENGTH.size)) < _LENGTH.size:
            os._exit(0)
        return pickle.loads(requests.read(_LENGTH.unpack(header)[0]))

    def reply(advice: Advice | None) -> None:
        replies.write(_frame(advice))
        replies.flush()

    settings, shards = receive()
    set_up_logging(verbose=False)  # This process shares the worker's log.
    warn_if_cbc_cannot_run()
    warm_planner(settings)
    os.nice(5)
    planner, traffic = Planner(settings, shards), Traffic()
    numbered: dict[int, Listing] = {}
    by_shard: dict[int, Statement] = {}
    listings: list[Listing] = []
    reply(None)
    while isinstance(request := receive(), PlanRequest):
        if request.listings:
            numbered = {
                number: each for number, each in sorted((numbered | request.listings).items()) if each
            }
            listings = list(numbered.values())
        by_shard |= {statement.shard: statement for statement in request.statements}
        statements = list(by_shard.values())
        traffic.load(request.changes)
        is_due = planner.due(listings, statements, traffic)
        reply(planner.plan(listings, statements, traffic, TIME_LIMIT_S) if is_due else None)
