"""The readers of the schemas that a worker has asked its registry for."""

import asyncio
import logging
import time
from collections.abc import Collection
from typing import NamedTuple

from pipeline.formats.registry.frames import MAX_SCHEMA_ID, Reader, UnusableSchema, refusing
from pipeline.kafka.registry import NotRegistered, Registry, RegistryAway, RegistrySettings, connect

log = logging.getLogger(__name__)

_MAX_SCHEMAS, _MAX_UNKNOWN_IDS = 1_000, 10_000
_REQUESTS_AT_ONCE = 8
# A schema never changes, but an id that is unknown now may be given to the next schema that is registered.
_UNKNOWN_S = 5.0
# One of a registry's servers may not yet have a schema that another took a moment ago.
_SECOND_TRY_S = 0.2


class _Unknown(NamedTuple):
    reader: Reader
    until: float


class SchemaCache:
    def __init__(self, settings: RegistrySettings) -> None:
        from pipeline.formats.registry.readers import reader_of  # The libraries behind it are optional.

        self._settings, self._reader_of = settings, reader_of
        self._readers: dict[int, Reader] = {}  # Both are in the order in which they were fetched.
        self._unknown: dict[int, _Unknown] = {}

    def get(self, schema_id: int) -> Reader | None:
        """None if the registry must be asked. For an id that it lacks, the reader rejects every record."""
        if reader := self._readers.get(schema_id):
            return reader
        if schema_id > MAX_SCHEMA_ID:
            return _refusing(schema_id, "is too large to be in any registry")
        unknown = self._unknown.get(schema_id)
        return unknown.reader if unknown and time.monotonic() < unknown.until else None

    async def fetch(self, ids: Collection[int]) -> dict[int, Reader]:
        """A reader for each of the ids. Raises DualpaceError if the registry does not answer for them all."""
        new = {schema_id for schema_id in ids if schema_id not in self._unknown}
        async with connect(self._settings) as registry:
            readers = await self._fetch_all(registry, ids, tentative=new)
            if doubted := new - readers.keys():
                await asyncio.sleep(_SECOND_TRY_S)
                readers |= await self._fetch_all(registry, doubted, tentative=())
        return readers

    async def _fetch_all(
        self, registry: Registry, ids: Collection[int], *, tentative: Collection[int]
    ) -> dict[int, Reader]:
        """If the registry lacks one of the `tentative` ids, that is neither returned nor remembered."""
        readers, left = {}, list(ids)

        async def work() -> None:
            while left:
                schema_id = left.pop()
                try:
                    readers[schema_id] = self.get(schema_id) or await self._fetch_one(registry, schema_id)
                except NotRegistered as error:
                    if schema_id not in tentative:
                        readers[schema_id] = self._note_unknown(schema_id, error)

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(min(len(left), _REQUESTS_AT_ONCE)):
                    group.create_task(work())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return readers

    async def _fetch_one(self, registry: Registry, schema_id: int) -> Reader:
        try:
            reader = await asyncio.to_thread(self._reader_of, await registry.schema(schema_id))
        except UnusableSchema as error:
            cause = f": {str(error.__cause__)[:500]!r}" if error.__cause__ else "."
            log.error("Records are rejected, since the schema with id %d %s%s", schema_id, error, cause)
            reader = _refusing(schema_id, str(error))
        except OSError as error:
            raise RegistryAway(f"cannot prepare the schema with id {schema_id}: {error}") from None
        self._readers[schema_id] = reader
        if len(self._readers) > _MAX_SCHEMAS:
            del self._readers[next(iter(self._readers))]
        return reader

    def _note_unknown(self, schema_id: int, error: NotRegistered) -> Reader:
        log.warning("Records are rejected, since the schema with id %d %s.", schema_id, error)
        reader = _refusing(schema_id, str(error))
        self._unknown[schema_id] = _Unknown(reader, until=time.monotonic() + _UNKNOWN_S)
        if len(self._unknown) > _MAX_UNKNOWN_IDS:
            del self._unknown[next(iter(self._unknown))]
        return reader


def _refusing(schema_id: int, fault: str) -> Reader:
    return refusing(f"the record names the schema id {schema_id}, which {fault}")
