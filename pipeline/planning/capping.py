"""Two ways to tell the LP that frequency caps will refuse some of a campaign's bids."""

import numpy as np

from pipeline.planning.lp import NO_GROUP
from pipeline.planning.pool import Draw, Pool

QUANTILES = 10


def without_refused(pool: Pool, refused_share: np.ndarray, rng: np.random.Generator) -> Pool:
    """Drop the share of each campaign's bids that its cap has lately been refusing."""
    if not refused_share.any():
        return pool
    return pool.with_bids(rng.random(len(pool.campaign)) >= refused_share[pool.campaign])


def quantile_groups(drawn: Draw, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's rows: the group of each bid, and the share of all traffic that each group may win.

    A capped campaign's bids are split by value. A group may win at most the cap from each user in each
    of the cap's periods.
    """
    pool = drawn.pool
    group = np.full(len(pool.campaign), NO_GROUP, np.int32)
    bids = np.flatnonzero(terms["cap_count"][pool.campaign])
    bids = bids[np.lexsort((pool.value[bids], pool.campaign[bids]))]
    campaign, row = pool.campaign[bids], pool.for_bids(np.arange(len(pool.rows)))[bids]
    _, starts, number, sizes = np.unique(campaign, True, True, True)
    group[bids] = number * QUANTILES + (np.arange(len(bids)) - starts[number]) * QUANTILES // sizes[number]

    period = (pool.rows["time_ms"].max() - pool.rows["time_ms"][row]) // terms["cap_period_ms"][campaign]
    user = pool.rows["audience"][row] + (period * len(sizes) * QUANTILES + group[bids]) * 0x9E3779B9
    _, visitor, visits = np.unique(user, return_inverse=True, return_counts=True)
    allowed = np.minimum(terms["cap_count"][campaign] / visits[visitor], 1) * pool.rows["has_user"][row]
    return group, np.bincount(group[bids], allowed * drawn.shares[row], len(sizes) * QUANTILES)
