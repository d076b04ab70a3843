"""A weighted sample of impressions, taken by user so that repeats survive in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import mix
from pipeline.engine.compiling import allocating_kernel, kernel

SAMPLED = np.dtype(
    [
        ("time_ms", "i8"),
        ("audience", "i8"),  # batch.audience_hash
        ("weight", "f4"),  # how many impressions it stands for
        ("number", "i4"),  # its place among all the impressions that its report counts
        ("bids", "i4"),
        ("has_user", "i4"),
    ]
)
# Single precision is ample for learning prices, and keeps a cost that equals its value equal.
BID = np.dtype([("key", "i8"), ("value", "f4"), ("cost", "f4")])

_SALT = 0x5851F42D4C957F2D


class Sample(NamedTuple):
    """Each row's bids follow those of the row before."""

    rows: np.ndarray  # SAMPLED
    bids: np.ndarray  # BID

    @classmethod
    def empty(cls) -> "Sample":
        return cls(np.empty(0, SAMPLED), np.empty(0, BID))

    @classmethod
    def from_bytes(cls, rows: bytearray, bids: bytearray) -> "Sample":
        return cls(np.frombuffer(rows, SAMPLED), np.frombuffer(bids, BID))

    @property
    def size(self) -> int:
        """What bounds count. An impression with no bids takes room too."""
        return len(self.rows) + len(self.bids)

    def where(self, kept: np.ndarray) -> "Sample":
        return Sample(self.rows.compress(kept), self.bids.compress(kept.repeat(self.rows["bids"])))


def join(samples: Sequence[Sample]) -> Sample:
    if len(samples) <= 1:
        return samples[0] if samples else Sample.empty()
    # As bytes, since numpy copies records field by field.
    rows, bids = (
        np.concatenate([part.view(np.uint8) for part in parts]) for parts in zip(*samples, strict=True)
    )
    return Sample(rows.view(SAMPLED), bids.view(BID))


@kernel
def ticket(audience: int) -> float:
    """A user's place in [0, 1), unrelated to their shard. A sample at rate r has the tickets below r."""
    return ((mix(audience ^ _SALT) >> 11) & ((1 << 53) - 1)) / (1 << 53)


@allocating_kernel
def tickets(rows: np.ndarray) -> np.ndarray:
    found = np.empty(len(rows))
    for j in range(len(rows)):
        found[j] = ticket(rows[j].audience)
    return found


def thin(sample: Sample, size: int) -> Sample:
    """The users with the lowest tickets that fit in `size`, standing for as many impressions as before."""
    if sample.size <= size:
        return sample
    drawn = tickets(sample.rows)
    order = drawn.argsort(kind="stable")
    count = max(1, int((sample.rows["bids"][order] + 1).cumsum().searchsorted(size, "right")))
    kept = np.zeros(len(order), bool)
    kept[order[:count]] = True
    thinned = sample.where(kept)
    weight = np.maximum(thinned.rows["weight"], 1 / max(drawn[order[min(count, len(order) - 1)]], 1e-9))
    thinned.rows["weight"] = weight * (sample.rows["weight"].sum(dtype=float) / weight.sum(dtype=float))
    return thinned
