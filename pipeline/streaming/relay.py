"""Following the campaigns topic: passing its edits on to the shards, and noticing an upgrade in it."""

import asyncio
import logging
from contextlib import suppress

from pipeline.engine.entries import FORMAT_VERSION, Edit
from pipeline.errors import DualpaceError
from pipeline.kafka.fetcher import Run
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.logged_edits import lacking_edits
from pipeline.storage.envelope import Kind, is_foreign, kind_of
from pipeline.storage.log import decode_entry
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.progress import Progress

log = logging.getLogger(__name__)

_in_turn = asyncio.Lock()  # Runs finish in order, so that no offset is committed past one that is unfinished.


async def relay(run: Run, catalogue: Catalogue, outlets: Outlets) -> None:
    """Append stored edits and upgrades to the logs again, in case the command died before it had done so."""
    first, end = run.records[0].offset, run.records[-1].offset + 1

    def find_edits() -> list[list[Edit]]:
        edits = catalogue.edits(since=first, until=end)
        return lacking_edits(catalogue.cluster, outlets.topics, edits, backlog=catalogue.version - first)

    async with _in_turn:
        while catalogue.version < end:
            try:
                await asyncio.to_thread(catalogue.refresh)
            except DualpaceError:  # The broker is away.
                await asyncio.sleep(1)
        values = (record.value for record in run.records if not is_foreign(record.value))
        upgrades = [decode_entry(value) for value in values if kind_of(value) == Kind.UPGRADE]
        for shard, edits in enumerate(await asyncio.to_thread(find_edits)):
            for entry in (*upgrades, *edits):
                outlets.append(shard, entry, catalogue.format)


async def follow_format(catalogue: Catalogue, outlets: Outlets, progress: Progress) -> None:
    """Wait until the prefix is in the newest format, and then start using what that format adds."""
    if catalogue.format < FORMAT_VERSION:
        log.info("This prefix is in an older format. Once all workers are new, run: dualpace upgrade")
        while catalogue.format < FORMAT_VERSION:
            await asyncio.sleep(2)
            with suppress(DualpaceError):  # The broker is away.
                await asyncio.to_thread(catalogue.refresh)
        log.info("The prefix has been upgraded to format %d.", FORMAT_VERSION)
    outlets.format = FORMAT_VERSION
    progress.start()
