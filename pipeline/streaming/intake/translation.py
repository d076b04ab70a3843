"""The step before Admit, which turns Schema Registry records into JSON. With no registry it does nothing.

A partition's records must reach Admit in order, so while one waits for its schema, those behind it wait too.
Other partitions go on. Admit has not seen a record that waits here. So it is not committed, it counts as lag,
and it can be dropped whenever its partition is to be fetched again.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from faust.types import TP

from pipeline.errors import DualpaceError
from pipeline.formats.records import is_marked_as_arrow
from pipeline.formats.registry.frames import Reader, schema_id_of, to_json
from pipeline.formats.rejects import Fault
from pipeline.kafka.fetcher import Run
from pipeline.streaming.intake.schema_cache import SchemaCache

log = logging.getLogger(__name__)

_TURN_S = 0.02  # After this long, what has been translated is passed on and the event loop is given back.
_RETRY_S = 1.0


class _JsonRecord(NamedTuple):
    """Takes the place of a framed Kafka record."""

    value: bytes
    offset: int
    timestamp: int
    headers: tuple[()] = ()


@dataclass
class _Lane:
    """The runs of one partition that Admit has yet to get, and the task that works through them."""

    runs: deque[Run]
    task: asyncio.Task[None]
    problem: str | None = None


class Translation:
    def __init__(
        self,
        schemas: SchemaCache | None,
        *,
        fail: Callable[[BaseException], None],
        release: Callable[[Run], None],
        on_room: Callable[[], None],
    ) -> None:
        """`release` gets the records in order, in runs that may be shorter than those that were fetched.

        `on_room` is called after any release that does not come from within `add`.
        """
        self._schemas, self._fail, self._release, self._on_room = schemas, fail, release, on_room
        self._lanes: dict[TP, _Lane] = {}

    def is_full(self, tp: TP) -> bool:
        """Whether not to fetch the partition now. One run may be fetched while another is translated."""
        return tp in self._lanes and len(self._lanes[tp].runs) > 1

    @property
    def problem(self) -> str | None:
        """Why some records are waiting for the registry, if any are. Thread-safe."""
        return next((problem for lane in self._lanes.copy().values() if (problem := lane.problem)), None)

    def add(self, run: Run) -> None:
        if run.tp in self._lanes:
            self._lanes[run.tp].runs.append(run)
        elif self._schemas and any(schema_id_of(record.value) is not None for record in run.records):
            task = asyncio.create_task(self._work_through(run.tp))
            task.add_done_callback(self._on_done)
            self._lanes[run.tp] = _Lane(deque([run]), task)
        else:
            self._release(run)

    def drop(self, tps: Iterable[TP]) -> None:
        """Forget what waits of these partitions."""
        for tp in self._lanes.keys() & tps:
            self._lanes.pop(tp).task.cancel()

    def _on_done(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    async def _work_through(self, tp: TP) -> None:
        lane = self._lanes[tp]
        # The first run's readers are kept here, since the cache may forget one before it has been used.
        readers: dict[int, Reader] = {}
        while lane.runs:
            run = lane.runs[0]
            if run.records and not self._can_read(_schema_id(run.records[0]), readers):
                readers |= await self._wait_for_schemas(lane, run.records, readers)
            done, rest = self._translate_some(run, readers)
            if rest:
                lane.runs[0] = rest
            else:
                lane.runs.popleft()
                readers = {}
            self._release(done)
            self._on_room()
            await asyncio.sleep(0)  # If releasing has led to `drop`, the task ends here.
        del self._lanes[tp]

    def _can_read(self, schema_id: int | None, readers: dict[int, Reader]) -> bool:
        """Whether a record needs nothing from the registry. Its reader is added to `readers`."""
        if schema_id is None or schema_id in readers:
            return True
        if self._schemas and (reader := self._schemas.get(schema_id)):
            readers[schema_id] = reader
        return schema_id in readers

    async def _wait_for_schemas(
        self, lane: _Lane, records: Sequence[Any], readers: dict[int, Reader]
    ) -> Mapping[int, Reader]:
        assert self._schemas
        ids = [i for i in set(map(_schema_id, records)) if i is not None and not self._can_read(i, readers)]
        place = f"partition {lane.runs[0].tp.partition} of {lane.runs[0].tp.topic}"
        while True:
            try:
                fetched = await self._schemas.fetch(ids)
                break
            except DualpaceError as error:
                lane.problem = f"{place} waits for a schema: {error}"
                log.warning("Nothing is lost, but %s", lane.problem)
                await asyncio.sleep(_RETRY_S)
        if lane.problem:
            log.info("The schema registry answers again, and %s goes on.", place)
            lane.problem = None
        return fetched

    def _translate_some(self, run: Run, readers: dict[int, Reader]) -> tuple[Run, Run | None]:
        """Split a run into its first records, translated, and the rest if there are any."""
        records: list[Any] = []
        rejects, until = list(run.unreadable), time.monotonic() + _TURN_S
        for count, record in enumerate(run.records):
            schema_id = _schema_id(record)
            if not self._can_read(schema_id, readers) or (count and time.monotonic() > until):
                rest = replace(run, start=record.offset, records=run.records[count:], unreadable=[])
                return replace(run, end=record.offset, records=records, unreadable=rejects), rest
            if schema_id is None:
                records.append(record)
                continue
            try:
                value = to_json(record.value, readers[schema_id])
                records.append(_JsonRecord(value, record.offset, record.timestamp))
            except Fault as fault:
                rejects.append(fault.at(record.offset))
        return replace(run, records=records, unreadable=rejects), None


def _schema_id(record: Any) -> int | None:
    """An old Arrow stream can start with a zero byte too."""
    return None if record.headers and is_marked_as_arrow(record.headers) else schema_id_of(record.value)
