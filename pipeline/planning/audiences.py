"""Weights that make the sample of past traffic look like the traffic to come.

An audience is a cluster of impressions that the same campaigns bid on. Looking far back gives each audience
many impressions to learn its bids from. Looking a short way back shows which audiences are growing.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import allocating_kernel
from pipeline.planning.pool import Pool

AUDIENCES = 64
TREND = 1.2  # how much of an audience's latest growth is expected again

_DIMENSIONS, _TRAINING_IMPRESSIONS, _ROUNDS = 24, 4000, 3
_OLDEST_WEIGHT = 1e-4  # However old an impression is, it may be the only one from its hour of the week.


class LookBack(NamedTuple):
    """How far back to look: an impression's weight falls by a factor of e over this distance."""

    horizon_share: float  # the distance, as a share of the time being planned for
    least_impressions: int  # the distance grows if it would hold fewer impressions than this


BASE, EARLIER, RECENT = LookBack(2.0, 8000), LookBack(0.3, 4000), LookBack(0.08, 1000)


class _Mix(NamedTuple):
    shares: np.ndarray  # each audience's share of the traffic
    effective_impressions: float  # how many impressions of equal weight would tell as much


def coming_traffic(
    pool: Pool, keys: np.ndarray, horizon_ms: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each impression's audience, and its weight in the next `horizon_ms`.

    `keys` has the key of each campaign that is to tell audiences apart, and 0 for the others.
    """
    audience, in_order_ms = _cluster(pool, keys, rng), pool.in_order_ms
    ages_ms = in_order_ms[-1] - pool.impressions["time_ms"]
    stands_for = pool.impressions["weight"].astype(float)

    def fading(look: LookBack) -> np.ndarray:
        least_ms = in_order_ms[-1] - in_order_ms[-min(look.least_impressions + 1, len(ages_ms))]
        return np.exp(ages_ms * (-1 / max(look.horizon_share * horizon_ms, least_ms, 1)))

    def mix(weights: np.ndarray) -> _Mix:
        total = max(weights.sum(), 1e-150)
        effective_impressions = total**2 / max((weights**2).sum(), 1e-300)
        return _Mix(np.bincount(audience, weights, AUDIENCES) / total, effective_impressions)

    weights = stands_for * np.maximum(fading(BASE), _OLDEST_WEIGHT)
    recent, earlier = (mix(stands_for * fading(look)) for look in (RECENT, EARLIER))
    change = _growth(recent, mix(weights)) + TREND * _growth(recent, earlier)
    return audience, weights * np.exp(change)[audience]


def _growth(new: _Mix, old: _Mix) -> np.ndarray:
    """The log of each audience's growth, shrunk towards 0 by as much as chance could explain."""
    expected = old.shares * new.effective_impressions
    growth = np.log((new.shares * new.effective_impressions + 1) / (expected + 1))
    chance = 1 / (expected + 1)
    real = max((old.shares * (growth**2 - chance)).sum(), 0.0)
    return growth * real / (real + chance)


def _cluster(pool: Pool, keys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cluster by k-means. An impression lies at the sum of its bidders' directions, taken from their keys."""
    signs = ((keys[:, None] >> np.arange(_DIMENSIONS) & 1) * 2 - 1) * (keys != 0)[:, None]
    points = _project(pool.first, pool.campaign, signs.astype(np.float32))
    training = points[rng.integers(len(points), size=min(len(points), _TRAINING_IMPRESSIONS))]
    centres = _spread_out(training, rng.random(AUDIENCES))
    for _ in range(_ROUNDS):
        nearest = _nearest(training, centres)
        sums = np.stack([np.bincount(nearest, axis, len(centres)) for axis in training.T], axis=1)
        members = np.bincount(nearest, minlength=len(centres))
        centres = (sums[members > 0] / members[members > 0, None]).astype(np.float32)
    return _nearest(points, centres).astype(np.uint8)


@allocating_kernel
def _project(first: np.ndarray, campaign: np.ndarray, signs: np.ndarray) -> np.ndarray:
    points, point = np.empty((len(first) - 1, _DIMENSIONS), np.float32), np.empty(_DIMENSIONS, np.float32)
    for j in range(len(points)):
        point[:] = 0
        for b in range(first[j], first[j + 1]):
            for axis in range(_DIMENSIONS):
                point[axis] += signs[np.uint64(campaign[b]), axis]
        for axis in range(_DIMENSIONS):
            points[j, axis] = point[axis]
    return points


def _spread_out(points: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """The starting centres of k-means++. Coordinates are small whole numbers, so distances are exact."""
    squares, chosen, distances = (points**2).sum(axis=1), [0], np.full(len(points), np.inf)
    for drawn in luck[1:]:
        distances = np.minimum(distances, squares - 2 * (points @ points[chosen[-1]]) + squares[chosen[-1]])
        if not distances.any():
            break
        chosen.append(int(distances.cumsum().searchsorted(drawn * distances.sum())))
    return points[chosen]


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    # Centres are rounded to sixteenths. Products are then exact, and so the same on any host.
    centres = np.round(centres * 16) / 16
    halves = (centres**2).sum(axis=1) / 2
    # Parts this small stay in the cache, and BLAS starts no threads for them.
    parts = (points[at : at + 160] for at in range(0, len(points), 160))
    return np.concatenate([(part @ centres.T - halves).argmax(axis=1) for part in parts])
