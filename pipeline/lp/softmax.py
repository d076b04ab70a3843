"""The LP's dual with each impression's max made soft: its value, slope and curvature.

At temperature T a bid wins the share exp((margin - level) / (T * scale)) of its impression, where
`level` makes the shares sum to 1. Going unsold counts as a bid with no margin and the impression's
least scale. That is log-sum-exp when scales are equal. Because each bid is softened in proportion to
its own scale, T means the same to a campaign that bids micros and to a rival that bids millions.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.lp.newton import Hessian, add_product, conjugate_gradients
from pipeline.lp.program import COUNT, MONEY, Allocation, Bids, Program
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
    unit: np.ndarray  # the price at which a row's marginal bids pay their whole scale


class SoftDual:
    """Evaluates the soft dual. The allocation and the Newton step are those of the last evaluation."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.rows_overlap = np.bincount(program.meter // 2).max(initial=0) > 1  # in any campaign
        impressions, bids, meters = len(program.bids.weight), len(program.bids.value), 2 * program.campaigns
        # A share is ignored below exp(-depth), which must be small even beside a tiny budget.
        self.depth = np.maximum(12.0, 7 + np.log(np.maximum(program.demand / program.limit, 1)))
        self._campaign_depth = -program.least_of_rows(-self.depth, -12.0).min(axis=1)
        # Sized for the worst case; pages that are never written take no memory.
        self._shares = Allocation(np.empty(bids, np.int32), np.empty(bids, np.int64), np.empty(bids))
        self._hessian = Hessian(
            first=np.zeros(impressions + 1, np.int64),
            total_rate=np.empty(impressions),
            campaign=np.empty(bids, np.int32),
            cost=np.empty(bids),
            rate=np.empty(bids),
            diagonal=np.empty(meters),
            coupling=np.empty(program.campaigns),
            row_first=program.row.searchsorted(np.arange(len(program.limit) + 1)),
            meter=program.meter,
        )
        self._scratch = np.empty((3, np.diff(program.bids.first).max(initial=0)))
        self._by_meter = np.empty((2, meters))
        self._share_count = self._contested = 0
        self._shortlist: Shortlist | None = None
        self._last: Point | None = None

    def evaluate(self, prices: np.ndarray, temperature: float, stride: int) -> Point:
        """The soft dual at these prices. With a `stride` above 1, one impression in that many is used."""
        program = self.program
        for sums in (self._by_meter, self._hessian.diagonal, self._hessian.coupling):
            sums.fill(0)
        self._shortlist = self._shortlist_for(prices, temperature)
        earned, self._share_count, self._contested = _share_out(
            self._shortlist.bids if self._shortlist else program.bids,
            program.tariffs(prices),
            temperature,
            stride,
            self._campaign_depth,
            self._scratch,
            self._shares,
            self._hessian,
            self._by_meter,
        )
        use, stiffness = map(program.by_row, self._by_meter)
        unit = np.divide(use, stiffness, out=program.goal_scale.copy(), where=stiffness > 0)
        objective = earned + float((program.limit * prices).sum())
        self._last = Point(prices, objective, program.limit - use, np.maximum(unit, np.abs(prices)))
        return self._last

    def _shortlist_for(self, prices: np.ndarray, temperature: float) -> Shortlist | None:
        program, lag, last = self.program, self._campaign_depth * temperature, self._last
        if self._shortlist and self._shortlist.covers(prices, lag):
            return self._shortlist
        crowded = len(program.bids.value) >= SHORTLISTED_FROM_BIDS * len(program.bids.weight)
        if last is None or not crowded or temperature >= SHORTLISTED_BELOW_TEMPERATURE:
            return None
        leeway = PRICE_LEEWAY * last.unit
        if (np.abs(prices - last.prices) > leeway / 2).any():
            return None  # prices still move too fast for a shortlist to repay its cost
        return Shortlist(program, np.maximum(prices - leeway, program.lowest), prices + leeway, lag)

    def allocation(self) -> Allocation:
        shares = Allocation._make(column[: self._share_count].copy() for column in self._shares)
        return shares._replace(bids=self._shortlist.indexes[shares.bids]) if self._shortlist else shares

    def newton_step(self, slack: np.ndarray, damping: np.ndarray, forced: np.ndarray) -> np.ndarray:
        """Roughly solve (Hessian + damping) step = -slack. A row whose damping is inf moves as forced."""
        slack = slack.copy()
        if forced.any():
            add_product(self._hessian, self._contested, forced, slack, self._by_meter)
        return forced + conjugate_gradients(self._hessian, self._contested, slack, damping, self._by_meter)


@kernel
def _share_out(
    offered: Bids,
    tariffs: np.ndarray,
    temperature: float,
    stride: int,
    depth: np.ndarray,
    scratch: np.ndarray,
    shares: Allocation,
    hessian: Hessian,
    by_meter: np.ndarray,
) -> tuple[float, int, int]:
    """Share out each impression. Returns the soft margins' sum, and how many shares and contests it wrote."""
    first, weights, least_scale, campaign, value, cost, scale = offered
    use, stiffness = by_meter[0], by_meter[1]
    margin, sharpness, cutoff = scratch[0], scratch[1], scratch[2]
    earned, at, contested, curved = 0.0, 0, 0, 0
    for j in range(0, len(weights), stride):
        start, weight = first[j], weights[j] * stride
        # Unsigned indexes spare the hottest loops numba's test for negative ones.
        level, size = 0.0, np.uint64(first[j + 1] - start)
        for k in range(size):
            b = np.uint64(start) + np.uint64(k)
            c = np.uint32(campaign[b])
            left = value[b] - cost[b] * tariffs[2 * c + MONEY] - tariffs[2 * c + COUNT]
            margin[k], cutoff[k] = left, left + depth[c] * temperature * scale[b]
            level = max(level, left)
        bids, share, count = shares.bids[at:], shares.share[at:], 0
        for k in range(size):
            if cutoff[k] > level:
                bids[count], margin[count], cutoff[count] = start + np.int64(k), margin[k], cutoff[k]
                sharpness[count] = 1 / (temperature * scale[bids[count]])
                count += 1
        unsold_sharpness = 1 / (temperature * least_scale[j])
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
            money, wins = 2 * campaign[bid] + MONEY, 2 * campaign[bid] + COUNT
            soft_max += share[i] * temperature * scale[bid]
            share[i] *= max(0.0, 1 - rest * sharpness[i])
            shares.impression[at + i] = j
            amount = share[i] * weight
            rate = amount * sharpness[i]
            use[money] += amount * cost[bid]
            stiffness[money] += rate * temperature * cost[bid] * cost[bid]
            use[wins] += amount
            stiffness[wins] += rate * temperature
            if (cutoff[i] - level) * sharpness[i] > CURVED_DEPTH and rate > 0:
                hessian.campaign[curved] = campaign[bid]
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
            hessian.diagonal[2 * hessian.campaign[i] + MONEY] += own * hessian.cost[i] * hessian.cost[i]
            hessian.diagonal[2 * hessian.campaign[i] + COUNT] += own
            hessian.coupling[hessian.campaign[i]] += own * hessian.cost[i]
        hessian.total_rate[contested] = curved_rate
        contested += 1
        hessian.first[contested] = curved
    return earned, at, contested
