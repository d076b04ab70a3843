"""Finding each campaign's price from the sample and from how fast the campaign has to spend."""

from typing import Literal, NamedTuple

import numpy as np

from pipeline import lp
from pipeline.engine.compiling import kernel
from pipeline.planning.audiences import coming_traffic
from pipeline.planning.capping import quantile_groups, without_refused
from pipeline.planning.pool import PricingSample, draw, draw_by_user, presence

GAP = 1e-3  # far below the error of the sample

Caps = Literal["measured", "quantiles", "none"]


class Demand(NamedTuple):
    """What the campaigns need from the traffic. Arrays are indexed by campaign."""

    micros_per_impression: np.ndarray  # to spend for each impression that arrives while the campaign is open
    refused_share: np.ndarray  # the share of its would-be wins that its frequency cap refuses
    terms: np.ndarray
    horizon_ms: float | None  # how far ahead to predict the traffic. None takes the sample as it is
    caps: Caps


class Estimate(NamedTuple):
    """What the LP says of each campaign index. The figures of a campaign with no bids mean nothing."""

    solution: lp.Solution
    headroom: np.ndarray  # how far its price could rise, on average, before it lost its wins
    bids: np.ndarray  # how many it has in the draw
    micros_per_impression: np.ndarray  # what it can spend at these prices
    mean_cost: np.ndarray
    value_per_cost: np.ndarray
    effective_impressions: float  # how many impressions of equal weight would tell as much as the draw


def estimate(
    sample: PricingSample, demand: Demand, *, start: np.ndarray, seed: int, time_limit_s: float | None
) -> Estimate:
    """Draw from the sample and solve its LP, starting from the prices in `start`."""
    rng = np.random.default_rng(seed)
    if demand.horizon_ms is None:
        audience, shares = (
            np.zeros(len(sample.impressions), np.int64),
            sample.impressions["weight"].astype(float),
        )
    else:
        audience, shares = coming_traffic(sample, demand.horizon_ms, rng)
    drawn = (
        draw_by_user(sample, shares) if demand.caps == "quantiles" else draw(sample, shares, audience, rng)
    )
    present, sample = presence(drawn), drawn.sample
    bids, value, cost = (
        sample.by_campaign(),
        sample.by_campaign(sample.value),
        sample.by_campaign(sample.cost),
    )

    sample = without_refused(sample, demand.refused_share, rng)
    sample = sample._replace(value=sample.value.astype(float), cost=sample.cost.astype(float))
    # CBC's tolerances are absolute, so scale the problem until the mean impression has a weight of 1.
    size = len(sample.impressions)
    budget, weight = demand.micros_per_impression * present * size, drawn.shares * size
    problem = lp.Problem(
        sample.first, sample.campaign, sample.value, sample.cost, budget=budget, weight=weight
    )
    if demand.caps == "quantiles":
        group, group_share = quantile_groups(drawn, demand.terms)
        problem = problem._replace(group=group, group_limit=group_share * size)
    solution = lp.solve(problem, start=start, time_limit_s=time_limit_s, gap=GAP)
    lead, won_cost = np.zeros((2, len(bids)))
    _sum_wins(sample, solution.prices, lead, won_cost)
    return Estimate(
        solution=solution,
        headroom=lead / np.maximum(won_cost, 1e-300),
        bids=bids,
        micros_per_impression=solution.spend / (present * size),
        mean_cost=cost / np.maximum(bids, 1),
        value_per_cost=np.where(cost > 0, value / np.maximum(cost, 1), 1),
        effective_impressions=1 / (drawn.shares**2).sum(),
    )


@kernel
def _sum_wins(sample: PricingSample, prices: np.ndarray, lead: np.ndarray, won_cost: np.ndarray) -> None:
    """Over each campaign's wins at these prices, add up their lead over the runner-up and their cost."""
    first, campaign, value, cost = sample.first, sample.campaign, sample.value, sample.cost
    for j in range(len(first) - 1):
        winner, best, second = -1, 0.0, 0.0
        for b in range(first[j], first[j + 1]):
            score = value[b] - cost[b] * prices[campaign[b]]
            second = max(second, min(score, best))
            if score > best:
                winner, best = b, score
        if winner >= 0 and cost[winner] > 0:
            lead[campaign[winner]] += best - second
            won_cost[campaign[winner]] += cost[winner]
