"""Changing the number of shards of a prefix.

Until the layout has the record that commits the move, the old generation's checkpoints and logs are the
truth, and a new attempt starts from them. After it, only deleting is left to do.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.engine.resharding import has_holds_from_format_1, reshard
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.kafka.sender import Sender
from pipeline.monitor.metrics import Metrics
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.layout import (
    BY_GENERATION,
    Generation,
    Layout,
    Move,
    read_layout,
    topic_of,
    unfinished_reshard,
)
from pipeline.prefix.topics import NAMES, Inventory, Topics, find_topics
from pipeline.prefix.upgrade import workers_that_stay
from pipeline.storage.checkpoint import JOURNALS, checkpoint_of
from pipeline.storage.pieces import cut_up
from pipeline.streaming.outlets import Outlets
from pipeline.streaming.sealing import OldShards

log = logging.getLogger(__name__)


def reshard_prefix(cluster: Cluster, shards: int, say: Callable[[str], None]) -> int | None:
    """Returns the number of shards that the prefix had, or None if there was nothing to move."""
    cluster = replace(cluster, shards=None)
    topics = find_topics(cluster)
    catalogue = Catalogue(cluster, topics).refresh()
    if catalogue.format < FORMAT_VERSION:
        raise DualpaceError(
            f"This prefix is in format {catalogue.format}, whose number of shards cannot change. "
            "Once all workers are new, run: dualpace upgrade"
        )
    Inventory(cluster, Admin(cluster)).create(NAMES)
    # An unfinished move may have sealed the shards, so it is finished even if the number stays the same.
    is_moving = topics.moving_to is not None or shards != topics.shards
    if is_moving:
        _refuse_if_workers_run(cluster)
        attempt = _Reshard(cluster, catalogue, say)
        try:
            asyncio.run(attempt.run(shards))
        except DualpaceError as error:
            raise attempt.explained(error) from None
    _delete_leftovers(cluster)
    return topics.shards if is_moving else None


def _refuse_if_workers_run(cluster: Cluster) -> None:
    if workers := workers_that_stay(cluster, lambda worker: True):
        raise DualpaceError(
            f"{len(workers)} worker(s) are running, at {', '.join(sorted({each.host for each in workers}))}. "
            "Stop them all, run this again, and then start them. Producers can go on, and their inputs are "
            "answered afterwards."
        )


class _Reshard:
    def __init__(self, cluster: Cluster, catalogue: Catalogue, say: Callable[[str], None]) -> None:
        self._cluster, self._catalogue, self._say = cluster, catalogue, say
        self._topics, self._admin = catalogue.topics, Admin(cluster)
        self._claimed: Move | None = None

    def explained(self, error: DualpaceError) -> DualpaceError:
        """A command that overtakes this one deletes its topics, which must not pass for lost data."""
        claimed = self._claimed
        with suppress(DualpaceError):
            layout = read_layout(self._cluster)
            if layout.generation != self._topics.generation or (claimed and layout.moving != claimed):
                is_own = claimed and layout.generation == claimed.new.number
                return error if is_own else _overtaken()
        return DualpaceError(f"{error}\n{unfinished_reshard(claimed.new.shards)}") if claimed else error

    async def run(self, shards: int) -> None:
        """Make the move. The sender reports a refused record from a callback, which must end this too."""
        loop = asyncio.get_running_loop()
        failure: asyncio.Future[None] = loop.create_future()

        def fail(error: BaseException) -> None:
            if not failure.done():
                failure.set_exception(error)

        loop.set_exception_handler(lambda _, fault: fail(fault.get("exception") or OSError(fault["message"])))
        self._sender = Sender(self._cluster, fail=fail, on_room=lambda: None)
        work = asyncio.create_task(self._move(shards))
        await asyncio.wait([failure, work], return_when=asyncio.FIRST_COMPLETED)
        (failure if failure.done() else work).result()

    async def _move(self, shards: int) -> None:
        self._say(f"Reading {self._topics.shards} shard(s), and answering what is left in their logs.")
        old = OldShards(self._cluster, self._outlets_to(self._topics))
        await old.run_until_quiet()
        if any(map(has_holds_from_format_1, old.shards)):
            raise DualpaceError(
                "Some holds from before the upgrade are still open, and name no user to move them by. The "
                "shards are unchanged. Start the workers, and try again after 30 minutes of traffic."
            )
        move = self._claimed = self._claim(shards)
        _refuse_if_workers_run(self._cluster)  # One may have joined before the claim, which now stops it.
        self._say("Sealing them. From here on no worker serves until this command has run to its end.")
        await old.seal()
        self._say(f"Writing {shards} shard(s).")
        new = reshard(old.shards, shards, move.new.number)
        Inventory(self._cluster, self._admin).create_generation(move.new)
        names = {name: topic_of(self._cluster, name, move.new.number) for name in BY_GENERATION}
        topics = replace(self._topics, **names)  # type: ignore[arg-type]
        for shard in new:
            await self._write_checkpoint(shard, topics)
        await self._pass_on_edits(self._outlets_to(topics), shards)
        layout, _ = self._record(Move(move.old, move.new, is_done=True))
        if layout.generation != move.new.number:
            raise _overtaken()

    def _outlets_to(self, topics: Topics) -> Outlets:
        return Outlets(topics, self._sender, Metrics(topics.shards), format=FORMAT_VERSION)

    def _claim(self, shards: int) -> Move:
        old = Generation(self._topics.generation, self._topics.shards)
        move = Move(old, Generation(read_layout(self._cluster).newest_claim + 1, shards))
        layout, offset = self._record(move)
        if layout.claimed_at != offset:
            raise _overtaken()
        return move

    def _record(self, move: Move) -> tuple[Layout, int]:
        with Publisher(self._cluster) as publisher:
            offset = publisher.store(self._topics.layout, move.encode())
        return read_layout(self._cluster), offset

    async def _write_checkpoint(self, shard: Shard, topics: Topics) -> None:
        checkpoint = checkpoint_of(shard, ())
        for key, value in (checkpoint.pages | checkpoint.root).items():
            topic = topics.journal if key.part in JOURNALS else topics.ledger
            for piece, record in enumerate(cut_up(value or b"", shard.format)):
                self._sender.send(topic, record, key=bytes(key._replace(piece=piece)), partition=key.shard)
        await self._sender.barrier()

    async def _pass_on_edits(self, outlets: Outlets, shards: int) -> None:
        """Workers would relay these too, but perhaps only after the inputs that have been waiting."""
        relayed = self._admin.committed(self._topics.group).get((self._topics.campaigns, 0), 0)
        for edit in self._catalogue.refresh().edits(since=relayed):
            for shard in range(shards):
                outlets.append(shard, edit)
        await self._sender.barrier()


def _overtaken() -> DualpaceError:
    return DualpaceError(
        "Another `dualpace reshard` has taken over from this one. Nothing is lost. "
        "Once that has ended, run this again if you still want this number of shards."
    )


def _delete_leftovers(cluster: Cluster) -> None:
    """Delete the tables of the generations that are over, and all the topics of attempts that failed."""
    layout, admin = read_layout(cluster), Admin(cluster)
    served = {move.old.number for move in layout.done}
    leftovers = [
        topic_of(cluster, name, number)
        for number in range(layout.generation)
        for name in BY_GENERATION
        if name != "log" or number not in served
    ]
    try:
        if found := leftovers and list(admin.describe(leftovers)):
            admin.delete(found)
    except DualpaceError as error:
        log.warning("Warning: old topics are left, which does no harm: %s. Run this again to retry.", error)
