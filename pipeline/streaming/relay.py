"""Following the campaigns topic: passing its edits on to the shards, and noticing an upgrade in it."""

import asyncio
import logging
from contextlib import suppress

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError
from pipeline.kafka.fetcher import Run
from pipeline.prefix.catalogue import Catalogue
from pipeline.storage.envelope import Kind, is_foreign, kind_of
from pipeline.storage.log import decode_entry
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.progress import Progress

log = logging.getLogger(__name__)


async def relay(run: Run, catalogue: Catalogue, outlets: Outlets) -> None:
    """Append stored edits and upgrades to every log again, in case the command died before it had done so."""
    while catalogue.version <= run.records[-1].offset:
        try:
            await asyncio.to_thread(catalogue.refresh)
        except DualpaceError:  # The broker is away.
            await asyncio.sleep(1)
    values = (record.value for record in run.records if not is_foreign(record.value))
    upgrades = [decode_entry(value) for value in values if kind_of(value) == Kind.UPGRADE]
    for entry in (*upgrades, *catalogue.edits(since=run.records[0].offset)):
        for shard in range(outlets.topics.shards):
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
