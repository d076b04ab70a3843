"""Weights that make the sample of past traffic look like the traffic to come.

An audience is a cluster of impressions that the same campaigns bid on. Looking far back gives each audience
many impressions to learn its bids from. Looking a short way back shows which audiences are growing.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS
from pipeline.engine.compiling import kernel
from pipeline.planning.pool import PricingSample

AUDIENCES = 64
TREND = 1.2  # how much of an audience's latest growth is expected again

_DIMENSIONS, _TRAINING_IMPRESSIONS, _ROUNDS = 24, 4000, 3


class LookBack(NamedTuple):
    """How far back to look: an impression's weight falls by a factor of e over this distance."""

    horizon_share: float  # the distance, as a share of the time being planned for
    least_impressions: int  # the distance grows if it would hold fewer impressions than this


BASE, EARLIER, RECENT = LookBack(2.0, 8000), LookBack(0.3, 4000), LookBack(0.08, 1000)


class _Mix(NamedTuple):
    shares: np.ndarray  # each audience's share of the traffic
    effective_impressions: float  # how many impressions of equal weight would tell as much


def coming_traffic(
    sample: PricingSample, horizon_ms: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each sampled impression's audience, and the share of the next `horizon_ms` that it stands for."""
    audience = _cluster(sample, rng)
    ages_ms = sample.impressions["time_ms"].max() - sample.impressions["time_ms"]
    in_order_ms, stands_for = np.sort(ages_ms), sample.impressions["weight"].astype(float)

    def fade_ms(look: LookBack) -> float:
        least_ms = in_order_ms[min(look.least_impressions, len(ages_ms) - 1)]
        return max(look.horizon_share * horizon_ms, least_ms, 1)

    def faded(look: LookBack, from_ms: int = 0) -> np.ndarray:
        return stands_for * (ages_ms >= from_ms) * np.exp(-np.abs(ages_ms - from_ms) / fade_ms(look))

    def mix(weights: np.ndarray) -> _Mix:
        total = max(weights.sum(), 1e-150)
        effective_impressions = total**2 / max((weights**2).sum(), 1e-300)
        return _Mix(np.bincount(audience, weights, AUDIENCES) / total, effective_impressions)

    weights = faded(BASE)
    base, recent = mix(weights), mix(faded(RECENT))
    growth = _growth(recent, base)
    change = growth + TREND * _growth(recent, mix(faded(EARLIER)))
    if in_order_ms[-1] > DAY_MS:
        # If yesterday at this hour looked like the present, expect the hours that followed it again.
        yesterday = _growth(mix(faded(RECENT, DAY_MS)), base)
        spread = (base.shares * yesterday**2).sum()
        likeness = np.clip((base.shares * yesterday * growth).sum() / max(spread, 1e-12), 0, 1)
        same_hours = mix(stands_for * (ages_ms > 0) * (-ages_ms % DAY_MS <= horizon_ms))
        change += likeness * (_growth(same_hours, base) - change)
    weights *= np.exp(change)[audience]
    return audience, weights / weights.sum()


def _growth(new: _Mix, old: _Mix) -> np.ndarray:
    """The log of each audience's growth, shrunk towards 0 by as much as chance could explain."""
    expected = old.shares * new.effective_impressions
    growth = np.log((new.shares * new.effective_impressions + 1) / (expected + 1))
    chance = 1 / (expected + 1)
    real = max((old.shares * (growth**2 - chance)).sum(), 0.0)
    return growth * real / (real + chance)


@kernel
def _project(first: np.ndarray, campaign: np.ndarray, signs: np.ndarray, points: np.ndarray) -> None:
    for j in range(len(points)):
        for b in range(first[j], first[j + 1]):
            for axis in range(_DIMENSIONS):
                points[j, axis] += signs[campaign[b], axis]


def _cluster(sample: PricingSample, rng: np.random.Generator) -> np.ndarray:
    """Cluster by k-means. An impression lies at the sum of its bidders' directions, taken from their keys."""
    signs = (sample.keys[:, None] >> np.arange(_DIMENSIONS) & 1).astype(np.float32) * 2 - 1
    points = np.zeros((len(sample.impressions), _DIMENSIONS), np.float32)
    _project(sample.first, sample.campaign, signs, points)
    training = points[rng.integers(len(points), size=min(len(points), _TRAINING_IMPRESSIONS))]
    centres = _spread_out(training, rng)
    for _ in range(_ROUNDS):
        nearest = _nearest(training, centres)
        sums = np.stack([np.bincount(nearest, axis, len(centres)) for axis in training.T], axis=1)
        members = np.bincount(nearest, minlength=len(centres))
        centres = (sums[members > 0] / members[members > 0, None]).astype(np.float32)
    return _nearest(points, centres)


def _spread_out(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The starting centres of k-means++."""
    centres, distances = [points[0]], ((points - points[0]) ** 2).sum(axis=1, dtype=float)
    while len(centres) < AUDIENCES and distances.any():
        centres.append(points[distances.cumsum().searchsorted(rng.random() * distances.sum())])
        distances = np.minimum(distances, ((points - centres[-1]) ** 2).sum(axis=1))
    return np.array(centres)


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    halves = (centres**2).sum(axis=1) / 2
    parts = np.array_split(points, len(points) // 4096 + 1)
    return np.concatenate([(np.einsum("ja,ca->jc", part, centres) - halves).argmax(axis=1) for part in parts])
