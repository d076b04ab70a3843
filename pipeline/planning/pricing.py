"""From the sample and the money to be spent on each impression, a price for each campaign."""

from typing import Literal, NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.planning import lp
from pipeline.planning.audiences import coming_traffic
from pipeline.planning.capping import quantile_groups, without_refused
from pipeline.planning.pool import Pool, draw, draw_by_user, presence

GAP = 1e-3  # far below the error of the sample

Caps = Literal["measured", "quantiles", "none"]


class Demand(NamedTuple):
    """By roster row."""

    micros_per_impression: np.ndarray  # of all traffic while the campaign is open
    refused_share: np.ndarray  # of the impressions that it would have won but for its frequency cap
    last_prices: np.ndarray
    terms: np.ndarray


class Estimate(NamedTuple):
    """By roster row. Nothing is known of a campaign with no bids."""

    prices: np.ndarray
    soft_prices: np.ndarray
    headroom: np.ndarray  # how much higher its price could be, on average, and its wins still be won
    bids: np.ndarray  # in the draw
    micros_per_impression: np.ndarray  # that it can spend at these prices
    mean_cost: np.ndarray
    value_per_cost: np.ndarray
    rows: float  # as many equal impressions would tell as much as the draw
    seconds: float
    gap: float


def estimate(
    pool: Pool, demand: Demand, horizon_ms: float | None, caps: Caps, seed: int, time_limit_s: float | None
) -> Estimate:
    """For the traffic expected over `horizon_ms`, or with None for the sample as it is."""
    rng = np.random.default_rng(seed)
    if horizon_ms is None:
        audience, shares = np.zeros(len(pool.rows), np.int64), pool.rows["weight"].astype(float)
    else:
        audience, shares = coming_traffic(pool, horizon_ms, rng)
    drawn = draw_by_user(pool, shares) if caps == "quantiles" else draw(pool, shares, audience, rng)
    present, pool = presence(drawn), drawn.pool
    bids, value, cost = pool.by_campaign(), pool.by_campaign(pool.value), pool.by_campaign(pool.cost)

    groups = quantile_groups(drawn, demand.terms) if caps == "quantiles" else (None, None)
    pool = without_refused(pool, demand.refused_share, rng)
    # Scaled to one impression for each row, since CBC's tolerances are absolute.
    rows = len(pool.rows)
    problem = lp.Problem(
        *(pool.first, pool.campaign, pool.value, pool.cost),
        budget=demand.micros_per_impression * present * rows,
        weight=drawn.shares * rows,
        group=groups[0],
        group_limit=None if groups[1] is None else groups[1] * rows,
    )
    solution = lp.solve(problem, start=demand.last_prices, time_limit_s=time_limit_s, gap=GAP)
    leads = np.zeros((2, len(bids)))
    _sum_leads(
        pool.first, pool.campaign, pool.value.astype(float), pool.cost.astype(float), solution.prices, leads
    )
    return Estimate(
        prices=solution.prices,
        soft_prices=solution.soft_prices,
        headroom=leads[0] / np.maximum(leads[1], 1e-300),
        bids=bids,
        micros_per_impression=solution.spend / (present * rows),
        mean_cost=cost / np.maximum(bids, 1),
        value_per_cost=np.where(cost > 0, value / np.maximum(cost, 1), 1),
        rows=drawn.effective_rows,
        seconds=solution.seconds,
        gap=solution.gap,
    )


@kernel
def _sum_leads(
    first: np.ndarray,
    campaign: np.ndarray,
    value: np.ndarray,
    cost: np.ndarray,
    prices: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add up each campaign's wins: their lead over the runner-up in sums[0], and their cost in sums[1]."""
    for j in range(len(first) - 1):
        winner, best, second = -1, 0.0, 0.0
        for b in range(first[j], first[j + 1]):
            score = value[b] - cost[b] * prices[campaign[b]]
            second = max(second, min(score, best))
            if score > best:
                winner, best = b, score
        if winner >= 0 and cost[winner] > 0:
            sums[0, campaign[winner]] += best - second
            sums[1, campaign[winner]] += cost[winner]
