"""An invented market: audience segments, the campaigns that target them, and what they bid.

The segments lie on a ring, with similar ones side by side. Each campaign targets one arc of the ring, so
neighbours compete. A wave of interest travels round the ring, and moves the traffic between them.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pipeline.offline.shape import Shape

TYPICAL_RATE_MICROS = 2000
_LEAST_SEGMENTS = 48
_TURNOUT = 0.8  # how often a campaign bids on an impression that it targets
_DRIFT_RADIANS = 2.0  # how far the wave moves in a period, so that the last period is similar but not equal

# A lookup is several times faster than a log-normal draw for each bid.
_NOISE = np.exp(0.4 * np.array([NormalDist().inv_cdf((i + 0.5) / 4096) for i in range(4096)]))


class Bids(NamedTuple):
    """Impression j has the bids first[j]:first[j + 1]. Amounts are micros."""

    first: np.ndarray
    campaign: np.ndarray
    value: np.ndarray
    cost: np.ndarray


class Market:
    def __init__(self, shape: Shape, rng: np.random.Generator) -> None:
        self.segments = max(_LEAST_SEGMENTS, int(4 * shape.campaigns / shape.bids))
        self.size = rng.gamma(2.0, size=self.segments) + 0.1
        self.size /= self.size.sum()
        self._drift = shape.drift
        self._phase = np.linspace(0, 4 * np.pi, self.segments, endpoint=False)
        self._phase += rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.7, self.segments)

        share = np.mean([self._mix(at) for at in np.linspace(0.05, 0.95, 10)], axis=0)
        starts = rng.integers(self.segments, size=shape.campaigns)
        lengths = _arc_lengths(starts, rng.lognormal(0, 0.9, shape.campaigns), share, shape.bids / _TURNOUT)
        self.targeted_share = _covered(starts, lengths, share)
        self._turnout = shape.bids / self.targeted_share.sum()

        # A target is one campaign's interest in one segment. They are kept in order of segment.
        campaign = np.repeat(np.arange(shape.campaigns, dtype=np.int32), lengths)
        segment = _ranges(starts, lengths) % self.segments
        order = segment.argsort(kind="stable")
        self._campaign = campaign[order]
        self._first_target = segment[order].searchsorted(np.arange(self.segments + 1))

        self.rate = TYPICAL_RATE_MICROS * rng.lognormal(0, 0.55, shape.campaigns)
        self._worth = self.rate[self._campaign] * rng.lognormal(0, 0.3, len(order))
        is_flat = rng.permutation(shape.campaigns) < round(shape.flat_rate_share * shape.campaigns)
        self._flat_cost = np.where(is_flat, np.ceil(self.rate), 0).astype(np.int64)

    def _mix(self, at: float) -> np.ndarray:
        weight = self.size * np.exp(self._drift * np.sin(self._phase + _DRIFT_RADIANS * at))
        return weight / weight.sum()

    def audiences(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a segment for an impression at each of the rising times `at`, measured in periods."""
        steps = np.array_split(at, min(len(at), 1 + int(100 * (at[-1] - at[0]))))
        return np.concatenate([rng.choice(self.segments, len(s), p=self._mix(s.mean())) for s in steps])

    def bids(self, segment: np.ndarray, rng: np.random.Generator) -> Bids:
        starts = self._first_target[segment]
        counts = self._first_target[segment + 1] - starts
        bidding = np.flatnonzero(rng.random(counts.sum(), np.float32) < self._turnout)
        before = np.append(0, counts.cumsum())
        first = bidding.searchsorted(before)
        target = bidding + np.repeat(starts - before[:-1], np.diff(first))

        worth = np.repeat(rng.lognormal(0, 0.5, len(segment)), np.diff(first))
        worth *= self._worth[target]
        worth *= _NOISE[rng.integers(len(_NOISE), size=len(target))]
        campaign, value = self._campaign[target], worth.astype(np.int64) + 1
        flat_cost = self._flat_cost[campaign]
        return Bids(first, campaign, value, np.where(flat_cost > 0, flat_cost, value))


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.arange(lengths.sum()) + np.repeat(starts - (lengths.cumsum() - lengths), lengths)


def _covered(starts: np.ndarray, lengths: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The share of traffic on each arc."""
    before = np.r_[0, np.tile(share, 2).cumsum()]
    return before[starts + lengths] - before[starts]


def _arc_lengths(starts: np.ndarray, breadth: np.ndarray, share: np.ndarray, overlap: float) -> np.ndarray:
    """Lengths in proportion to `breadth`, such that `overlap` arcs cover the average impression."""

    def lengths(log_scale: float) -> np.ndarray:
        return np.clip(breadth * np.exp(log_scale), 1, len(share)).astype(np.int64)

    low, high = -10.0, 25.0
    for _ in range(30):
        middle = (low + high) / 2
        is_short = _covered(starts, lengths(middle), share).sum() < overlap
        low, high = (middle, high) if is_short else (low, middle)
    return lengths(high)
