"""A weighted sample of impressions. It picks whole users, so that their repeat visits stay in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import mix
from pipeline.engine.compiling import allocating_kernel, kernel

SAMPLED = np.dtype(
    [
        ("time_ms", "i8"),
        ("audience_hash", "i8"),  # the hash of its user, or of its id if it has no user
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
    """Impressions and their bids. Each impression's bids follow those of the impression before."""

    impressions: np.ndarray  # SAMPLED
    bids: np.ndarray  # BID

    @classmethod
    def empty(cls) -> "Sample":
        return cls(np.empty(0, SAMPLED), np.empty(0, BID))

    @classmethod
    def from_bytes(cls, impressions: bytearray, bids: bytearray) -> "Sample":
        return cls(np.frombuffer(impressions, SAMPLED), np.frombuffer(bids, BID))

    @property
    def size(self) -> int:
        """The measure that limits on a sample use. It counts impressions too, as some have no bids."""
        return len(self.impressions) + len(self.bids)

    def where(self, kept: np.ndarray) -> "Sample":
        kept_bids = kept.repeat(self.impressions["bids"])
        return Sample(self.impressions.compress(kept), self.bids.compress(kept_bids))


def join(samples: Sequence[Sample]) -> Sample:
    if len(samples) <= 1:
        return samples[0] if samples else Sample.empty()
    # Join them as bytes, because numpy would copy records one field at a time.
    impressions = np.concatenate([sample.impressions.view(np.uint8) for sample in samples])
    bids = np.concatenate([sample.bids.view(np.uint8) for sample in samples])
    return Sample(impressions.view(SAMPLED), bids.view(BID))


@kernel
def ticket(audience_hash: int) -> float:
    """A user's fixed number in [0, 1), unrelated to their shard. Sampling at rate r keeps those below r."""
    return ((mix(audience_hash ^ _SALT) >> 11) & ((1 << 53) - 1)) / (1 << 53)


@allocating_kernel
def tickets(impressions: np.ndarray) -> np.ndarray:
    found = np.empty(len(impressions))
    for j in range(len(impressions)):
        found[j] = ticket(impressions[j].audience_hash)
    return found


def thin(sample: Sample, size: int) -> Sample:
    """Shrink a sample to `size` by keeping the users with the lowest tickets. Its total weight is kept."""
    if sample.size <= size:
        return sample
    drawn = tickets(sample.impressions)
    order = drawn.argsort(kind="stable")
    count = max(1, int((sample.impressions["bids"][order] + 1).cumsum().searchsorted(size, "right")))
    kept = np.zeros(len(order), bool)
    kept[order[:count]] = True
    thinned = sample.where(kept)
    rate = max(drawn[order[min(count, len(order) - 1)]], 1e-9)
    weight, total = (
        np.maximum(thinned.impressions["weight"], 1 / rate),
        sample.impressions["weight"].sum(dtype=float),
    )
    thinned.impressions["weight"] = weight * (total / weight.sum(dtype=float))
    return thinned
