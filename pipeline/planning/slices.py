"""Cutting the horizon into a few slices of time, where what is booked or who is bid for changes."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import HOUR_MS
from pipeline.planning.habits import Habits
from pipeline.planning.horizon import Horizons
from pipeline.planning.periods import LOOK_AHEAD_MS
from pipeline.planning.timing import next_edge_ms
from pipeline.traffic.forecast import Curve
from pipeline.traffic.local_time import LocalTime

MOST_SLICES = 8
_MOST_PARTS = 20_000  # The LP's cost grows with slices times campaigns, so a long book gets fewer slices.


class Slices(NamedTuple):
    """Slice k runs from edges_ms[k] to edges_ms[k + 1]. It is made of steps, each within one local hour."""

    edges_ms: np.ndarray
    steps_ms: np.ndarray  # the edges of the steps
    # The rest are by step.
    slice: np.ndarray
    hour: np.ndarray  # local, since 1970
    traffic: np.ndarray

    @classmethod
    def between(cls, edges_ms: np.ndarray, curve: Curve, local: LocalTime) -> "Slices":
        steps_ms = np.union1d(edges_ms, _hours_ms(int(edges_ms[0]), int(edges_ms[-1]), local))
        traffic = np.maximum(curve.between(steps_ms[:-1], steps_ms[1:]), 1e-9)
        starts_ms = steps_ms[:-1]
        return cls(
            edges_ms,
            steps_ms,
            edges_ms.searchsorted(starts_ms, "right") - 1,
            local(starts_ms) // HOUR_MS,
            traffic,
        )


def _hours_ms(from_ms: int, until_ms: int, local: LocalTime) -> np.ndarray:
    """The starts of the local hours in a span, but for one at its very start."""
    return np.arange(from_ms + HOUR_MS - local(np.array([from_ms]))[0] % HOUR_MS, until_ms, HOUR_MS)


def edges_of(
    terms: np.ndarray, horizons: Horizons, habits: Habits, local: LocalTime, now_ms: int
) -> np.ndarray:
    """The edges of the slices. All of the first is like the present, so its plan can be followed evenly."""
    alive = horizons.is_alive
    end_ms = int(
        np.clip(horizons.flight["until_ms"][alive].max(initial=0), now_ms + 1, now_ms + LOOK_AHEAD_MS)
    )
    most = min(MOST_SLICES, _MOST_PARTS // max(int(alive.sum()), 1))
    if most < 3:
        return np.array([now_ms, end_ms])
    hours_ms = _hours_ms(now_ms, end_ms, local)
    is_like_now = habits.likeness(local(np.array([now_ms])) // HOUR_MS, local(hours_ms) // HOUR_MS)[0] > 0.5

    has_dayparts = terms["dayparts_first"] < terms["dayparts_end"]
    changes_ms = np.concatenate(
        [
            terms["start_ms"][alive],
            horizons.edge_ms[alive & has_dayparts],
            horizons.periods["until_ms"][:, alive].ravel(),
        ]
    )
    is_ahead = (next_edge_ms(horizons) <= changes_ms) & (now_ms < changes_ms) & (changes_ms < end_ms)
    times_ms, votes = np.unique(changes_ms[is_ahead], return_counts=True)
    if len(times_ms) > most - 2:
        # Keep the time that most campaigns share in each of some spans, which widen with their distance.
        nearest_ms = times_ms[0] - now_ms
        spans = np.log((times_ms - now_ms) / nearest_ms) / np.log((end_ms - now_ms) / nearest_ms)
        order = np.argsort(-votes[::-1], kind="stable")
        firsts = np.unique((spans[::-1][order] * (most - 2)).astype(int), return_index=True)[1]
        times_ms = times_ms[::-1][order][firsts]
    return np.unique(np.concatenate([[now_ms, end_ms], times_ms, hours_ms[~is_like_now][:1]]))
