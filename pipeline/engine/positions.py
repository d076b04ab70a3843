"""How far a shard has come in each input partition, so that it drops what Admit sends a second time."""

from typing import NamedTuple

from pipeline.engine.entries import NO_EPOCH, Source

_BEFORE_ALL, _AFTER_ALL = (-1, 0), (1 << 62, 0)


class Position(NamedTuple):
    """Of the last input that was taken. An Arrow record has many rows at one offset."""

    offset: int
    row: int
    leader_epoch: int = NO_EPOCH


Positions = dict[tuple[str, int, str], Position]  # by `Source.without_epoch`


def seen_until(positions: Positions, source: Source) -> tuple[int, int]:
    """The offset and row up to which the inputs of this source are repeats."""
    last = positions.get(source.without_epoch)
    if last is None:
        return _BEFORE_ALL
    if last.leader_epoch == source.leader_epoch or NO_EPOCH in (last.leader_epoch, source.leader_epoch):
        return last.offset, last.row
    return _BEFORE_ALL if source.leader_epoch > last.leader_epoch else _AFTER_ALL


def note_seen(positions: Positions, source: Source, offset: int, row: int = 0) -> None:
    if (offset, row) > seen_until(positions, source):
        positions[source.without_epoch] = Position(offset, row, source.leader_epoch)
