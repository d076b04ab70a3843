"""The planner in a process of its own, where a slow, hung or crashed solve cannot hold up an answer."""

import asyncio
import os
import pickle
import signal
import struct
import sys
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

from pipeline.engine.roster import Listing
from pipeline.lp.cbc import warn_if_cbc_cannot_run
from pipeline.monitor.logs import set_up_logging
from pipeline.planning.planner import Advice, Planner, PlannerSettings
from pipeline.prefix.price_list import PriceList, PriceUpdates
from pipeline.prefix.reported import Reported
from pipeline.streaming.solver_feed import News, ShardNews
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
    """It follows the news of the campaigns and the shards."""

    changes: TrafficChanges
    clock_ms: int


class Planned(NamedTuple):
    advice: Advice | None  # without its projections. None if every campaign has ended.
    prices: PriceList  # as published, for the campaigns of the plan
    records: dict[str, bytes]  # to publish now, by campaign


class Solver:
    """The worker's handle on the solver's process. After a failure, start a new one."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process

    @classmethod
    async def start(cls, settings: PlannerSettings, shards: int, generation: int) -> "Solver":
        pipe = asyncio.subprocess.PIPE
        code = f"from {__name__} import serve; serve()"
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        solver = cls(
            await asyncio.create_subprocess_exec(
                sys.executable, "-P", "-c", code, stdin=pipe, stdout=pipe, env=environment
            )
        )
        await solver._call([(settings, shards, generation)], _STARTUP_S)
        return solver

    @property
    def has_exited(self) -> bool:
        return self._process.returncode is not None

    async def plan(self, news: Iterable[News], request: PlanRequest) -> Planned | None:
        """A new plan, if the planner finds that one is due."""
        return await self._call(chain(news, [request]), _HUNG_S)

    def stop(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()

    async def _call(self, messages: Iterable[object], timeout_s: float) -> Planned | None:
        assert self._process.stdin and self._process.stdout
        try:
            async with asyncio.timeout(timeout_s):
                for message in messages:
                    self._process.stdin.write(_frame(message))
                    await self._process.stdin.drain()  # After a large message, this lets answers go on.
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


class Adviser:
    """What the solver's process knows, and its answers."""

    def __init__(self, settings: PlannerSettings, shards: int, generation: int) -> None:
        self._planner, self._traffic = Planner(settings, shards), Traffic()
        self._reported, self._updates = Reported(generation), PriceUpdates()
        self._by_row: dict[int, Listing] = {}
        self._listings: list[Listing] | None = None  # in the order of their rows, or None after an edit

    def take(self, news: News) -> None:
        if isinstance(news, ShardNews):
            self._reported.take(*news)
            return
        self._listings = None
        for row, listing in news.listings.items():
            if listing is None:
                del self._by_row[row]
            else:
                self._by_row[row] = listing

    def plan(self, request: PlanRequest) -> Planned | None:
        self._traffic.load(request.changes)
        if (listings := self._listings) is None:
            listings = self._listings = [self._by_row[row] for row in sorted(self._by_row)]
        if not listings and self._updates.prices:
            records = self._updates.of_plan({}, {}, request.clock_ms)
            return Planned(None, self._updates.prices, records)
        # Whether a plan is due does not depend on the lines, which are costly to copy.
        if not self._planner.due(
            listings, [each.newest for each in self._reported.shards.values()], self._traffic
        ):
            return None
        advice = self._planner.plan(listings, self._reported.statements(), self._traffic, TIME_LIMIT_S)
        book = {listing.campaign.id: listing.campaign for listing in listings}
        records = self._updates.of_plan(advice.projections, book, advice.clock_ms)
        return Planned(advice._replace(projections={}), self._updates.prices, records)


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

    def reply(planned: Planned | None) -> None:
        replies.write(_frame(planned))
        replies.flush()

    settings, shards, generation = receive()
    set_up_logging(verbose=False)  # This process shares the worker's log.
    warn_if_cbc_cannot_run()
    warm_planner(settings)
    os.nice(10)
    adviser = Adviser(settings, shards, generation)
    reply(None)
    while True:
        if isinstance(message := receive(), PlanRequest):
            reply(adviser.plan(message))
        else:
            adviser.take(message)
