"""Which generation of shards a prefix has, as told by the records of its layout topic.

A reshard claims a new generation's number with one record, and commits to it with another. Only the newest
claim can be committed, and no number is claimed twice. So two commands that race, or one that is run again
after a crash, never write to the same topics, and at most one of them takes effect.
"""

from typing import NamedTuple

from msgspec import Struct

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.storage.envelope import Kind, is_foreign, seal, unseal

BY_GENERATION = ("log", "ledger", "journal")  # Each generation has its own topics of these names.


class Generation(NamedTuple):
    number: int
    shards: int


class Move(Struct, frozen=True, array_like=True):
    """A record of the layout topic."""

    old: Generation
    new: Generation
    is_done: bool = False

    def encode(self) -> bytes:
        return seal(Kind.LAYOUT, self, FORMAT_VERSION)


class Layout(NamedTuple):
    """The default is that of a prefix that was never resharded."""

    done: tuple[Move, ...] = ()
    moving: Move | None = None  # While there is one, no worker serves.
    claimed_at: int = -1  # the offset of the newest claim
    records: int = 0  # the end of the topic when it was read

    @property
    def generation(self) -> int:
        return self.done[-1].new.number if self.done else 0

    @property
    def newest_claim(self) -> int:
        return self.moving.new.number if self.moving else self.generation

    def after(self, move: Move, offset: int) -> "Layout":
        if move.is_done and self.moving == Move(move.old, move.new):
            return self._replace(done=(*self.done, move), moving=None)
        if not move.is_done and move.old.number == self.generation and move.new.number > self.newest_claim:
            return self._replace(moving=move, claimed_at=offset)
        return self


def read_layout(cluster: Cluster) -> Layout:
    layout = Layout()
    for message in read_topic(cluster, cluster.topic("layout")):
        offset = message.offset() or 0
        if not is_foreign(record := message.value() or b""):
            layout = layout.after(unseal(record, Move), offset)
        layout = layout._replace(records=offset + 1)
    return layout


def unfinished_reshard(shards: int) -> str:
    return (
        f"A reshard to {shards} shard(s) has begun, and no worker serves until it has finished. "
        f"If it is no longer running, run it again: dualpace reshard --shards {shards}"
    )


def topic_of(cluster: Cluster, name: str, generation: int) -> str:
    return cluster.topic(f"{name}.{generation}" if generation and name in BY_GENERATION else name)
