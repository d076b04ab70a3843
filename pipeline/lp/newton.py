"""The soft dual's curvature, and the Newton step that conjugate gradients find from it."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.lp.program import COUNT, MONEY


class Hessian(NamedTuple):
    """For each contested impression, the bids that would lose share if their charge rose."""

    first: np.ndarray
    total_rate: np.ndarray  # the sum of the rates of an impression's bids and of going unsold
    campaign: np.ndarray
    cost: np.ndarray
    rate: np.ndarray  # impressions lost for each unit of charge
    # What a meter loses when its own tariff rises, by meter, and when its twin's does, by campaign.
    diagonal: np.ndarray
    coupling: np.ndarray
    # Row r counts the meters meter[row_first[r]:row_first[r + 1]].
    row_first: np.ndarray
    meter: np.ndarray


@kernel
def add_product(
    hessian: Hessian, contested: int, move: np.ndarray, product: np.ndarray, scratch: np.ndarray
) -> None:
    """Add what each row loses when prices rise by `move`. `scratch` has two numbers for each meter."""
    first, total_rate, campaign, cost, rate = hessian[:5]
    tariffs, lost = scratch[0], scratch[1]
    scratch[:] = 0
    for r in range(len(move)):
        for k in range(hessian.row_first[r], hessian.row_first[r + 1]):
            tariffs[hessian.meter[k]] += move[r]
    for j in range(contested):
        start, end = np.uint64(first[j]), np.uint64(first[j + 1])
        mean = 0.0
        for i in range(start, end):
            c = np.uint32(campaign[i])
            mean += rate[i] * (cost[i] * tariffs[2 * c + MONEY] + tariffs[2 * c + COUNT])
        mean /= total_rate[j]
        for i in range(start, end):
            c = np.uint32(campaign[i])
            wins = rate[i] * (cost[i] * tariffs[2 * c + MONEY] + tariffs[2 * c + COUNT] - mean)
            lost[2 * c + MONEY] += wins * cost[i]
            lost[2 * c + COUNT] += wins
    for r in range(len(move)):
        for k in range(hessian.row_first[r], hessian.row_first[r + 1]):
            product[r] += lost[hessian.meter[k]]


@kernel
def _precondition(
    hessian: Hessian,
    inverse: np.ndarray,
    damping: np.ndarray,
    residual: np.ndarray,
    guess: np.ndarray,
    lost: np.ndarray,
) -> float:
    """A sweep of Gauss-Seidel and one back. It allows for rows that share campaigns, but not for rivals."""
    rows = len(guess)
    guess[:], lost[:] = 0, 0
    for turn in range(2 * rows):
        r = turn if turn < rows else 2 * rows - 1 - turn
        if inverse[r] == 0:
            continue
        change = residual[r] - damping[r] * guess[r]
        for k in range(hessian.row_first[r], hessian.row_first[r + 1]):
            change -= lost[hessian.meter[k]]
        change *= inverse[r]
        guess[r] += change
        for k in range(hessian.row_first[r], hessian.row_first[r + 1]):
            meter = hessian.meter[k]
            lost[meter] += change * hessian.diagonal[meter]
            lost[meter ^ 1] += change * hessian.coupling[meter >> 1]
    size = 0.0
    for r in range(rows):
        size += residual[r] * guess[r]
    return size


@allocating_kernel
def conjugate_gradients(
    hessian: Hessian, contested: int, slack: np.ndarray, damping: np.ndarray, scratch: np.ndarray
) -> np.ndarray:
    """Roughly solve (Hessian + damping) step = -slack. A row whose damping is inf does not move."""
    rows = len(slack)
    step, residual, inverse = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    guess, move, product = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    for r in range(rows):
        pivot = damping[r]
        for k in range(hessian.row_first[r], hessian.row_first[r + 1]):
            pivot += hessian.diagonal[hessian.meter[k]]
        if 0 < pivot < np.inf:
            inverse[r], residual[r] = 1 / pivot, -slack[r]
    size = last = _precondition(hessian, inverse, damping, residual, guess, scratch[0])
    enough = size * 1e-3
    for _ in range(100):
        for r in range(rows):
            move[r] = guess[r] + size / last * move[r]
            product[r] = damping[r] * move[r] if inverse[r] > 0 else 0.0
        add_product(hessian, contested, move, product, scratch)
        curvature = 0.0
        for r in range(rows):
            curvature += move[r] * product[r]
        if not curvature > 0:
            break
        for r in range(rows):
            step[r] += size / curvature * move[r]
            residual[r] -= size / curvature * product[r]
        last, size = size, _precondition(hessian, inverse, damping, residual, guess, scratch[0])
        if size <= enough:
            break
    return step
