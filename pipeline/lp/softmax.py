"""The LP's dual with each impression's max made soft: its value, slope and curvature.

At temperature T a bid wins the share exp((margin - level) / (T * value)) of its impression, where
`level` makes the shares sum to 1. Going unsold counts as a bid with no margin and the impression's
least value. That is log-sum-exp when values are equal. Because each bid is softened in proportion to
its own value, T means the same to a campaign that bids micros and to a rival that bids millions.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.lp.program import NO_GROUP, Allocation, Program
from pipeline.lp.shortlist import Shortlist

UNSOLD_DEPTH = 14.0  # the unsold share is ignored below exp(-UNSOLD_DEPTH)
CURVED_DEPTH = 4.0  # a share within this many e-folds of being ignored is left out of the Hessian
SHORTLISTED_BELOW_TEMPERATURE = 0.01
SHORTLISTED_FROM_BIDS = 16  # a shortlist pays only if the mean impression has this many bids
PRICE_LEEWAY = 0.05  # how far a price may move before the shortlist is made again, in its units


class Point(NamedTuple):
    """The soft dual at some prices."""

    prices: np.ndarray
    objective: float
    slack: np.ndarray  # limit less use, which is the gradient
    unit: np.ndarray  # the price at which a row's marginal bids pay their whole value


class Hessian(NamedTuple):
    """For each contested impression, the bids that would lose share if their charge rose."""

    first: np.ndarray
    total_rate: np.ndarray  # the sum of the rates of an impression's bids and of going unsold
    campaign: np.ndarray
    group: np.ndarray
    cost: np.ndarray
    rate: np.ndarray  # impressions lost for each unit of charge
    diagonal: np.ndarray
    owner: np.ndarray  # for a group's row, a campaign that has bids in it
    coupling: np.ndarray  # for a group's row, its entry in its owner's column


class SoftDual:
    """Evaluates the soft dual. The allocation and the Newton step are those of the last evaluation."""

    def __init__(self, program: Program) -> None:
        self.program = program
        impressions, bids, rows = len(program.weight), len(program.value), len(program.limit)
        # A share is ignored below exp(-depth), which must be small even beside a tiny budget.
        self.depth = np.maximum(12.0, 7 + np.log(np.maximum(program.demand / program.limit, 1)))
        # Sized for the worst case; pages that are never written take no memory.
        self._shares = Allocation(np.empty(bids, np.int32), np.empty(bids, np.int64), np.empty(bids))
        self._hessian = Hessian(
            first=np.zeros(impressions + 1, np.int64),
            total_rate=np.empty(impressions),
            campaign=np.empty(bids, np.int32),
            group=np.empty(bids, np.int32),
            cost=np.empty(bids),
            rate=np.empty(bids),
            diagonal=np.empty(rows),
            owner=np.zeros(rows + 1, np.int32),  # the last entry is for NO_GROUP
            coupling=np.empty(rows),
        )
        if len(program.group):
            self._hessian.owner[program.group] = program.campaign
        self._scratch = np.empty((3, np.diff(program.first).max(initial=0)))
        self._share_count = self._contested = 0
        self._shortlist: Shortlist | None = None
        self._last: Point | None = None

    def evaluate(self, prices: np.ndarray, temperature: float, stride: int) -> Point:
        """The soft dual at these prices. With a `stride` above 1, one impression in that many is used."""
        use, stiffness = np.zeros(len(prices)), np.zeros(len(prices))
        self._hessian.diagonal.fill(0)
        self._hessian.coupling.fill(0)
        self._shortlist = self._shortlist_for(prices, temperature)
        earned, self._share_count, self._contested = _share_out(
            self._shortlist.program if self._shortlist else self.program,
            prices,
            temperature,
            stride,
            self.depth,
            self._scratch,
            self._shares,
            self._hessian,
            use,
            stiffness,
        )
        unit = np.divide(use, stiffness, out=np.zeros(len(use)), where=stiffness > 0)
        limit = self.program.limit
        objective = earned + float((limit * prices).sum())
        self._last = Point(prices, objective, limit - use, np.maximum(unit, prices))
        return self._last

    def _shortlist_for(self, prices: np.ndarray, temperature: float) -> Shortlist | None:
        lag, last = self.depth * temperature, self._last
        if self._shortlist and self._shortlist.covers(prices, lag):
            return self._shortlist
        crowded = len(self.program.value) >= SHORTLISTED_FROM_BIDS * len(self.program.weight)
        if last is None or not crowded or temperature >= SHORTLISTED_BELOW_TEMPERATURE:
            return None
        leeway = PRICE_LEEWAY * last.unit
        if (np.abs(prices - last.prices) > leeway / 2).any():
            return None  # prices still move too fast for a shortlist to repay its cost
        return Shortlist(self.program, np.maximum(prices - leeway, 0), prices + leeway, lag)

    def allocation(self) -> Allocation:
        shares = Allocation._make(column[: self._share_count].copy() for column in self._shares)
        return shares._replace(bids=self._shortlist.bids[shares.bids]) if self._shortlist else shares

    def newton_step(self, slack: np.ndarray, damping: np.ndarray, forced: np.ndarray) -> np.ndarray:
        """Roughly solve (Hessian + damping) step = -slack. A row whose damping is inf moves as forced."""
        slack = slack.copy()
        if forced.any():
            _add_product(self._hessian, self._contested, forced, slack)
        return forced + _conjugate_gradients(self._hessian, self._contested, slack, damping)


@kernel
def _share_out(
    program: Program,
    prices: np.ndarray,
    temperature: float,
    stride: int,
    depth: np.ndarray,
    scratch: np.ndarray,
    shares: Allocation,
    hessian: Hessian,
    use: np.ndarray,
    stiffness: np.ndarray,
) -> tuple[float, int, int]:
    """Share out each impression. Returns the soft margins' sum, and how many shares and contests it wrote."""
    first, campaign, group = program.first, program.campaign, program.group
    value, cost = program.value, program.cost
    margin, sharpness, cutoff = scratch[0], scratch[1], scratch[2]
    grouped = len(group) > 0
    earned, at, contested, curved = 0.0, 0, 0, 0
    for j in range(0, len(program.weight), stride):
        start, weight = first[j], program.weight[j] * stride
        # Unsigned indexes spare the hottest loops numba's test for negative ones.
        level, size = 0.0, np.uint64(first[j + 1] - start)
        for k in range(size):
            b = np.uint64(start) + np.uint64(k)
            c = np.uint32(campaign[b])
            left, deep = value[b] - cost[b] * prices[c], depth[c]
            if grouped and group[b] != NO_GROUP:
                left, deep = left - prices[group[b]], max(deep, depth[group[b]])
            margin[k], cutoff[k] = left, left + deep * temperature * value[b]
            level = max(level, left)
        bids, share, count = shares.bids[at:], shares.share[at:], 0
        for k in range(size):
            if cutoff[k] > level:
                bids[count], margin[count], cutoff[count] = start + np.int64(k), margin[k], cutoff[k]
                sharpness[count] = 1 / (temperature * value[bids[count]])
                count += 1
        unsold_sharpness = 1 / (temperature * program.least_value[j])
        may_go_unsold = level * unsold_sharpness < UNSOLD_DEPTH

        # The log of the shares' sum is convex and falling, so Newton's method climbs to its root.
        unsold = total = total_rate = 1.0
        for _ in range(60):
            unsold = math.exp(-level * unsold_sharpness) if may_go_unsold else 0.0
            total, total_rate = unsold, unsold * unsold_sharpness
            for i in range(count):
                share[i] = math.exp((margin[i] - level) * sharpness[i])
                total += share[i]
                total_rate += share[i] * sharpness[i]
            if total < 1 + 1e-4:
                break
            level += math.log(total) * total / total_rate
        rest = (total - 1) / total_rate
        soft_max = level + unsold / unsold_sharpness - rest * (total - 1) / 2

        curved_rate = unsold * unsold_sharpness * weight
        for i in range(count):
            bid = bids[i]
            row, group_row = campaign[bid], group[bid] if grouped else NO_GROUP
            soft_max += share[i] * temperature * value[bid]
            share[i] *= max(0.0, 1 - rest * sharpness[i])
            shares.impression[at + i] = j
            amount = share[i] * weight
            rate = amount * sharpness[i]
            use[row] += amount * cost[bid]
            stiffness[row] += rate * temperature * cost[bid] * cost[bid]
            if group_row != NO_GROUP:
                use[group_row] += amount
                stiffness[group_row] += rate * temperature
            if (cutoff[i] - level) * sharpness[i] > CURVED_DEPTH and rate > 0:
                hessian.campaign[curved], hessian.group[curved] = row, group_row
                hessian.cost[curved], hessian.rate[curved] = cost[bid], rate
                curved_rate += rate
                curved += 1
        earned += soft_max * weight
        at += count

        if curved - hessian.first[contested] < (1 if may_go_unsold else 2):
            curved = hessian.first[contested]
            continue
        for i in range(hessian.first[contested], curved):
            own = hessian.rate[i] * (1 - hessian.rate[i] / curved_rate)
            hessian.diagonal[hessian.campaign[i]] += own * hessian.cost[i] * hessian.cost[i]
            if hessian.group[i] != NO_GROUP:
                hessian.diagonal[hessian.group[i]] += own
                if hessian.owner[hessian.group[i]] == hessian.campaign[i]:
                    hessian.coupling[hessian.group[i]] += own * hessian.cost[i]
        hessian.total_rate[contested] = curved_rate
        contested += 1
        hessian.first[contested] = curved
    return earned, at, contested


@kernel
def _add_product(hessian: Hessian, contested: int, move: np.ndarray, product: np.ndarray) -> None:
    first, total_rate, campaign, group, cost, rate = hessian[:6]
    for j in range(contested):
        start, end = np.uint64(first[j]), np.uint64(first[j + 1])
        mean = 0.0
        for i in range(start, end):
            charge = cost[i] * move[np.uint32(campaign[i])]
            mean += rate[i] * (charge if group[i] == NO_GROUP else charge + move[group[i]])
        mean /= total_rate[j]
        for i in range(start, end):
            c = np.uint32(campaign[i])
            lost = rate[i] * (cost[i] * move[c] - mean)
            if group[i] != NO_GROUP:
                lost += rate[i] * move[group[i]]
                product[group[i]] += lost
            product[c] += lost * cost[i]


@kernel
def _precondition(hessian: Hessian, inverse: np.ndarray, residual: np.ndarray, guess: np.ndarray) -> float:
    """Solve for each campaign and its groups together, as their rows are alike, and ignore the others."""
    owner, coupling = hessian.owner, hessian.coupling
    for r in range(len(guess)):
        guess[r] = residual[r] * inverse[r]
    for r in range(len(guess)):
        if coupling[r] > 0:
            guess[owner[r]] -= coupling[r] * guess[r] * inverse[owner[r]]
    size = 0.0
    for r in range(len(guess)):
        if coupling[r] > 0:
            guess[r] -= coupling[r] * guess[owner[r]] * inverse[r]
        size += residual[r] * guess[r]
    return size


@allocating_kernel
def _conjugate_gradients(
    hessian: Hessian, contested: int, slack: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    rows = len(slack)
    step, residual, inverse = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    guess, move, product = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    eliminated = np.zeros(rows)
    # Backwards, because groups come after the campaigns whose pivots they reduce.
    for r in range(rows - 1, -1, -1):
        pivot = hessian.diagonal[r] + damping[r]
        if 0 < pivot < np.inf:
            inverse[r], residual[r] = 1 / max(pivot - eliminated[r], 1e-9 * pivot), -slack[r]
            eliminated[hessian.owner[r]] += hessian.coupling[r] * hessian.coupling[r] * inverse[r]
    size = last = _precondition(hessian, inverse, residual, guess)
    enough = size * 1e-3
    for _ in range(100):
        for r in range(rows):
            move[r] = guess[r] + size / last * move[r]
            product[r] = damping[r] * move[r] if inverse[r] > 0 else 0.0
        _add_product(hessian, contested, move, product)
        curvature = 0.0
        for r in range(rows):
            curvature += move[r] * product[r]
        if not curvature > 0:
            break
        for r in range(rows):
            step[r] += size / curvature * move[r]
            residual[r] -= size / curvature * product[r]
        last, size = size, _precondition(hessian, inverse, residual, guess)
        if size <= enough:
            break
    return step
