"""How far a shard has come in each input partition, so that it drops what Admit sends a second time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import audience_hashes, outcome_audiences, route
from pipeline.engine.entries import NO_EPOCH, Source, Span

_BEFORE_ALL, _AFTER_ALL = (-1, 0), (1 << 62, 0)


class Position(NamedTuple):
    """Of the last input that was taken. An Arrow record has many rows at one offset."""

    offset: int
    row: int
    leader_epoch: int = NO_EPOCH


Positions = dict[tuple[str, int, str], Position]  # by `Source.without_epoch`


class EarlierShards(NamedTuple):
    """How far each shard of an earlier generation had come when it was sealed."""

    generation: int
    positions: list[Positions]
    settlements: list[int]  # the number that each one's next settlement would have had
    sealed_at: list[int]  # the offset of each one's Seal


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


def pass_over(
    positions: Positions, earlier: list[EarlierShards], impressions: np.ndarray, spans: Iterable[Span]
) -> Iterator[np.ndarray]:
    """Move the positions past a batch. Gives the indexes of any impressions that have been taken before."""
    offsets, rows = impressions["offset"], impressions["row"]
    for source, start, end in spans:
        if start == end:
            continue
        span, (offset, row) = slice(start, end), seen_until(positions, source)
        if offsets.item(start) <= offset:
            yield start + np.flatnonzero(~_is_after(offsets[span], rows[span], offset, row))
        if earlier and may_be_seen_earlier(earlier, source, offsets.item(start)):
            unseen = unseen_earlier(
                earlier, source, audience_hashes(impressions[span]), offsets[span], rows[span]
            )
            yield np.delete(np.arange(start, end), unseen)
        note_seen(positions, source, offsets.item(end - 1), rows.item(end - 1))


def unseen_outcomes(
    positions: Positions, earlier: list[EarlierShards], source: Source, outcomes: np.ndarray
) -> np.ndarray:
    """Those that have not been taken before. The position moves past them."""
    fresh = outcomes[outcomes["offset"] > seen_until(positions, source)[0]]
    if len(fresh) and may_be_seen_earlier(earlier, source, fresh["offset"][0]):
        audiences, rows = outcome_audiences(fresh), np.zeros(len(fresh))
        fresh = fresh[unseen_earlier(earlier, source, audiences, fresh["offset"], rows)]
    if len(fresh):
        note_seen(positions, source, fresh["offset"].item(-1))
    return fresh


def _is_after(offsets: np.ndarray, rows: np.ndarray, offset: int, row: int) -> np.ndarray:
    return (offsets > offset) | ((offsets == offset) & (rows > row))


def may_be_seen_earlier(earlier: list[EarlierShards], source: Source, first_offset: int) -> bool:
    return any(seen_until(each, source)[0] >= first_offset for shards in earlier for each in shards.positions)


def unseen_earlier(
    earlier: list[EarlierShards], source: Source, audiences: np.ndarray, offsets: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The indexes of the inputs that no shard of an earlier generation has taken."""
    is_new = np.ones(len(audiences), bool)
    for generation, positions, *_ in earlier:
        for shard, picked in route(audiences, len(positions), generation).items():
            is_new[picked] &= _is_after(offsets[picked], rows[picked], *seen_until(positions[shard], source))
    return np.flatnonzero(is_new)
