"""The paper's way to tell the LP that frequency caps will refuse some of a campaign's bids."""

import numpy as np

QUANTILES, NO_GROUP = 10, -1


def quantile_groups(
    owners: np.ndarray, weight: np.ndarray, campaign: np.ndarray, value: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bid's group, and how many impressions each group may win.

    The arrays are by bid. `owners` has its sampled impression, and `weight` what that stands for. A capped
    campaign's bids are split into groups by value. A group may win at most the cap from each user in each of
    the cap's periods.
    """
    group = np.full(len(campaign), NO_GROUP, np.int32)
    bids = np.flatnonzero(terms["cap_count"][campaign])
    bids = bids[np.lexsort((value[bids], campaign[bids]))]
    campaign, owners = campaign[bids], owners[bids]
    number, sizes = np.unique(campaign, return_inverse=True, return_counts=True)[1:]
    rank = np.arange(len(bids)) - campaign.searchsorted(campaign)  # by value, among its campaign's bids
    group[bids] = number * QUANTILES + rank * QUANTILES // sizes[number]

    period = (owners["time_ms"].max(initial=0) - owners["time_ms"]) // terms["cap_period_ms"][campaign]
    user = owners["audience_hash"] + (period * len(sizes) * QUANTILES + group[bids]) * 0x9E3779B9
    visitor, visits = np.unique(user, return_inverse=True, return_counts=True)[1:]
    allowed = np.minimum(terms["cap_count"][campaign] / visits[visitor], 1) * owners["has_user"]
    return group, np.bincount(group[bids], allowed * weight[bids], len(sizes) * QUANTILES).astype(float)
