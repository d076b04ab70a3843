"""Drawing the traffic to come from the pool: a past impression, a future time, and how many it stands for."""

from typing import NamedTuple

import numpy as np

from pipeline.planning.habits import Habits
from pipeline.planning.pool import Pool
from pipeline.planning.slices import Slices
from pipeline.traffic.sample import tickets

# A price need not be much surer than the traffic that it will serve, so the draw grows with that traffic.
# An LP of several slices is solved up to three times, and errs more by its forecast than by its sample.
FOR_EACH_SERVED, WITH_SLICES = 8, 2
DRAWN_BIDS, MOST_DRAWN, FEWEST_DRAWN = 800_000, 30_000, 3_000
_LEAST_OF_DRAW = 0.05  # Each slice gets at least this share of the draw, and the first gets thrice that.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly over [0, 1).


class Draw(NamedTuple):
    """The drawn impressions, in order of their future times. One may be drawn for several slices."""

    source: np.ndarray  # an index into the pool
    time_ms: np.ndarray
    slice: np.ndarray
    weight: np.ndarray  # how many impressions it stands for


class Wanted(NamedTuple):
    """What the draw is to give a price for. The arrays have an entry for each campaign in play."""

    until_ms: np.ndarray  # the end of the period that it is paced over
    seen_from_ms: np.ndarray
    served: float  # the impressions that the prices will serve, before the next solve
    by_user: bool  # whether all of a user's impressions are to be drawn together


def draw(
    pool: Pool,
    weights: np.ndarray,
    audience: np.ndarray,
    habits: Habits,
    slices: Slices,
    wanted: Wanted,
    rng: np.random.Generator,
) -> Draw:
    """`weights` say how far each impression stands for the future, if the hour made no difference."""
    by_hour = np.bincount(habits.hour, weights, len(habits.hours)) / weights.sum()
    like = (habits.likeness(slices.hour, habits.hours) + 1e-12) * by_hour
    # For each [step, past hour], the impressions of that step that the hour stands for.
    stands_for = slices.traffic[:, None] * like / like.sum(axis=1, keepdims=True)
    in_hour, order = weights / np.maximum(by_hour[habits.hour], 1e-300), audience.argsort(kind="stable")
    newer = _Newness(pool, wanted.seen_from_ms)
    parts = []
    for number, size in enumerate(_sizes(pool, slices, wanted)):
        steps = np.flatnonzero(slices.slice == number)
        shares = in_hour * stands_for[steps].sum(axis=0)[habits.hour]
        chances = _chances(shares * newer.boost(shares), size)
        if wanted.by_user:
            kept = (
                tickets(pool.impressions) * pool.impressions["weight"]
                <= chances * pool.impressions["weight"].min()
            )
        else:  # Each audience gets its own part of the draw.
            kept = np.empty(len(order), bool)
            kept[order] = np.diff((np.append(0, chances[order].cumsum()) + rng.random()).astype(np.int64)) > 0
        kept[shares.argmax()] = True
        source = np.flatnonzero(kept & (chances > 0))
        weight = shares[source] / chances[source]
        weight *= slices.traffic[steps].sum() / weight.sum()
        time_ms = _times_ms(habits.hour[source], stands_for[steps], slices.steps_ms[steps[0] : steps[-1] + 2])
        by_time = time_ms.argsort(kind="stable")
        parts.append((source[by_time], time_ms[by_time], np.full(len(source), number), weight[by_time]))
    return Draw._make(map(np.concatenate, zip(*parts, strict=True)))


def _sizes(pool: Pool, slices: Slices, wanted: Wanted) -> np.ndarray:
    """How many to draw for each slice, so that the campaigns' prices have the least error on average."""
    most = min(DRAWN_BIDS * len(pool.impressions) / max(len(pool.bids), 1), MOST_DRAWN)
    traffic = np.bincount(slices.slice, slices.traffic)
    size = wanted.served * (FOR_EACH_SERVED if len(traffic) == 1 else WITH_SLICES)
    size = min(max(size, FEWEST_DRAWN, len(wanted.until_ms)), most)
    is_inside = wanted.until_ms > slices.edges_ms[:-1, None]
    error = traffic * np.sqrt((is_inside / np.maximum(traffic @ is_inside, 1e-9) ** 2).sum(axis=1)) + 1e-300
    shares = np.maximum(error / error.sum(), _LEAST_OF_DRAW * np.where(np.arange(len(error)), 1, 3))
    return size * shares / shares.sum()


class _Newness:
    """Favours the latest impressions, so that a new campaign has as many of its own in the draw as any."""

    def __init__(self, pool: Pool, seen_from_ms: np.ndarray) -> None:
        times_ms, self._campaigns = np.unique(np.append(seen_from_ms, 0), return_counts=True)
        self._era = times_ms.searchsorted(pool.impressions["time_ms"], "right") - 1

    def boost(self, shares: np.ndarray) -> np.ndarray:
        since = np.bincount(self._era, shares, len(self._campaigns))[::-1].cumsum()[::-1] / shares.sum()
        return np.sqrt((self._campaigns / np.maximum(since, 1e-6)).cumsum())[self._era]


def _chances(claims: np.ndarray, size: float) -> np.ndarray:
    if size >= len(claims):
        return (claims > 1e-9 * claims.max()).astype(float)
    return np.minimum(claims * size / claims.sum(), 1)


def _times_ms(hour: np.ndarray, stands_for: np.ndarray, steps_ms: np.ndarray) -> np.ndarray:
    """A time for an impression of each of these past hours, in the steps that its hour stands for."""
    ends = (stands_for / np.maximum(stands_for.sum(axis=0), 1e-300)).cumsum(axis=0).T
    places = np.c_[np.zeros(len(ends)), ends] + 2 * np.arange(len(ends))[:, None]
    drawn = 2 * hour + (np.arange(len(hour)) + 0.5) * _GOLDEN % 1
    times_ms = np.interp(drawn, places.ravel(), np.tile(steps_ms - steps_ms[0], len(ends)))
    return np.minimum(steps_ms[0] + times_ms.astype(np.int64), steps_ms[-1] - 1)
