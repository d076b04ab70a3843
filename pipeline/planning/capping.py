"""Two ways to tell the LP that frequency caps will refuse some of a campaign's bids."""

import numpy as np

from pipeline.planning.pool import Draw, PricingSample

QUANTILES, NO_GROUP = 10, -1


def without_refused(
    sample: PricingSample, refused_share: np.ndarray, rng: np.random.Generator
) -> PricingSample:
    """Drop the share of each campaign's bids that its cap has lately been refusing."""
    if not refused_share.any():
        return sample
    return sample.with_bids(rng.random(len(sample.campaign)) >= refused_share[sample.campaign])


def quantile_groups(drawn: Draw, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's cap constraints: each bid's group, and the share of all traffic that each group may win.

    A capped campaign's bids are split into groups by value. A group may win at most the cap from each user in
    each of the cap's periods.
    """
    sample = drawn.sample
    group = np.full(len(sample.campaign), NO_GROUP, np.int32)
    bids = np.flatnonzero(terms["cap_count"][sample.campaign])
    bids = bids[np.lexsort((sample.value[bids], sample.campaign[bids]))]
    campaign, impression = sample.campaign[bids], sample.for_bids(np.arange(len(sample.impressions)))[bids]
    number, sizes = np.unique(campaign, return_inverse=True, return_counts=True)[1:]
    rank = np.arange(len(bids)) - campaign.searchsorted(campaign)  # by value, among its campaign's bids
    group[bids] = number * QUANTILES + rank * QUANTILES // sizes[number]

    owners = sample.impressions[impression]
    period = (sample.impressions["time_ms"].max() - owners["time_ms"]) // terms["cap_period_ms"][campaign]
    user = owners["audience_hash"] + (period * len(sizes) * QUANTILES + group[bids]) * 0x9E3779B9
    visitor, visits = np.unique(user, return_inverse=True, return_counts=True)[1:]
    allowed = np.minimum(terms["cap_count"][campaign] / visits[visitor], 1) * owners["has_user"]
    return group, np.bincount(group[bids], allowed * drawn.shares[impression], len(sizes) * QUANTILES)
