"""The smooth solve: damped Newton's method on the soft dual of softmax.py, at falling temperatures."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.lp.program import Allocation, Program
from pipeline.lp.softmax import Point, SoftDual

COLD_START_TEMPERATURE = 0.25
WARM_START_TEMPERATURE = 0.016
COOLING = 0.25
MAX_NEWTON_STEPS = 100  # at one temperature
MAX_BACKTRACKS = 12
MAX_PINNINGS = 2

# A hot stage needs only rough prices and is slow, as most bids contend in it. So it works on a sample.
SAMPLED_ABOVE_TEMPERATURE = 0.02
SAMPLED_BIDS = 100_000
SAMPLED_IMPRESSIONS_PER_ROW = 4
THINNED_ABOVE_TEMPERATURE, THINNED_TIMES_THE_SAMPLE = 0.01, 5


class Stage(NamedTuple):
    """The soft dual's optimum at one temperature, or the last point reached if the deadline came first."""

    temperature: float
    prices: np.ndarray
    unit: np.ndarray  # a row's price is uncertain by a few times temperature * unit
    allocation: Allocation


def cool(
    program: Program, prices: np.ndarray, hottest: float, coldest: float, deadline: float
) -> Iterator[Stage]:
    """Yield ever colder stages. The last is at `coldest`, or at the `time.monotonic()` of `deadline`."""
    dual = SoftDual(program)
    rows = max(1, int(np.count_nonzero(program.can_fill)))
    sample_stride = min(
        len(program.bids.value) // SAMPLED_BIDS,
        len(program.bids.weight) // (SAMPLED_IMPRESSIONS_PER_ROW * rows),
    )
    temperature, drift = max(hottest, coldest), np.zeros(len(prices))
    last: Stage | None = None
    last_stride = 0
    while True:
        rough = temperature > max(SAMPLED_ABOVE_TEMPERATURE, coldest)
        if rough:
            stride = max(1, sample_stride)
        elif temperature > max(THINNED_ABOVE_TEMPERATURE, coldest):
            stride = max(1, sample_stride // THINNED_TIMES_THE_SAMPLE)
        else:
            stride = 1
        if last is not None:
            prices = last.prices + drift * (temperature - last.temperature)
        tolerance = 0.1 if rough else 0.02
        point = _minimise(dual, prices, temperature, stride, tolerance=tolerance, deadline=deadline)
        if last is not None and stride == last_stride:
            # On the same impressions, the optimum moves almost in a line with the temperature.
            drift = (point.prices - last.prices) / (temperature - last.temperature)
        last, last_stride = Stage(temperature, point.prices, point.unit, dual.allocation()), stride
        yield last
        if temperature <= coldest or time.monotonic() >= deadline:
            return
        temperature = max(temperature * COOLING, coldest)


def _minimise(
    dual: SoftDual, prices: np.ndarray, temperature: float, stride: int, *, tolerance: float, deadline: float
) -> Point:
    """Minimise the soft dual at one temperature. The result is the point that `dual` evaluated last."""
    program, lowest = dual.program, dual.program.lowest
    highest = np.where(program.can_fill, program.ceiling * (1 + dual.depth * temperature), lowest)
    point = dual.evaluate(np.clip(prices, lowest, highest), temperature, stride)
    # How far each price may move, in temperatures. One radius for all would let the most awkward
    # row hold back thousands of others.
    radius = np.full(len(prices), 2.0)
    for _ in range(MAX_NEWTON_STEPS):
        if _is_settled(program, point, temperature, tolerance) or time.monotonic() >= deadline:
            break
        step = _step(dual, point, _damping(point, lowest, radius * temperature))
        for _ in range(MAX_BACKTRACKS):
            trial = dual.evaluate(np.clip(point.prices + step, lowest, highest), temperature, stride)
            # The dual is convex, so a slope that is still downhill proves a descent that rounding may hide.
            downhill = (trial.slack * (trial.prices - point.prices)).sum() <= 0
            if trial.objective < point.objective or downhill or time.monotonic() >= deadline:
                break
            step *= 0.3
            radius *= np.where(trial.slack * point.slack < 0, 0.3, 1.0)
        else:
            return trial
        left = np.divide(trial.slack, point.slack, out=np.zeros(len(prices)), where=point.slack != 0)
        radius *= np.where(left > 0.5, 2.0, np.where(left < -0.5, 0.4, 1.0))
        np.clip(radius, 1, max(1, 4 / temperature), out=radius)
        point = trial
    return point


def _step(dual: SoftDual, point: Point, damping: np.ndarray) -> np.ndarray:
    """A Newton step that leaves prices at their lowest or above, or nearly."""
    program, forced = dual.program, np.zeros(len(damping))
    free = step = dual.newton_step(point.slack, damping, forced)
    # The prices of rows that share a campaign trade off, so stopping one at its lowest changes the rest.
    for _ in range(MAX_PINNINGS if dual.rows_overlap else 0):
        below = point.prices + step < program.lowest
        if not below.any():
            break
        forced, damping = (
            np.where(below, program.lowest - point.prices, forced),
            np.where(below, np.inf, damping),
        )
        step = dual.newton_step(point.slack, damping, forced)
    return step if (step * point.slack).sum() < 0 else free


def _damping(point: Point, lowest: np.ndarray, relative_radius: np.ndarray) -> np.ndarray:
    """Curvature to add, so that a row with none of its own moves by its radius and no further."""
    radius = relative_radius * point.unit
    radius = np.where(point.slack > 0, np.minimum(radius, 2 * (point.prices - lowest)), radius)
    return np.divide(np.abs(point.slack), radius, out=np.full(len(radius), np.inf), where=radius > 0)


def _is_settled(program: Program, point: Point, temperature: float, tolerance: float) -> bool:
    """Whether use is close enough to the limits, both weighted by money and with all rows counted alike."""
    may_fall = point.prices - program.lowest
    at_stake = np.abs(point.slack) * np.minimum(np.where(point.slack > 0, may_fall, np.inf), point.unit)
    if at_stake.sum() > tolerance * temperature * max(abs(point.objective), program.promised):
        return False
    priced = at_stake > 0
    missed = at_stake[priced] / (point.unit * program.limit)[priced]
    return bool(missed.sum() <= 10 * tolerance * max(temperature, 1e-3) * len(missed))
