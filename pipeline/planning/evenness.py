"""Keeping a limit in step with its campaign's traffic, as far as delivering it in full allows.

Left alone, the LP would put all of a budget in whichever slice is a little cheaper. If it strays so in the
present slice, the limit's row is split into one for each slice, each close to its even share. If some of
those then cannot be filled, as when a takeover is booked, what they leave is shared among the others.
"""

import numpy as np

from pipeline.planning.rows import Limit

LEEWAY = 0.4  # A slice may get this much more or less than its even share.
FULL = 0.99  # A limit that is used this far is delivered in full.


def evened(limit: Limit, prices: np.ndarray, use: np.ndarray, even: np.ndarray, noise: np.ndarray) -> Limit:
    """The limit with the rows that stray split by slice, or the same limit if none strays.

    The LP's `prices` and `use` are by [slice, campaign]. So is `even`, which is in proportion to a campaign's
    traffic, or 0 if it is not to be spread. `noise` is what one drawn win uses in the first slice.
    """
    slices = np.arange(len(use))[:, None]
    is_present = np.broadcast_to(limit.period == 0, use.shape)
    binds, use, even = prices[0] > -limit.penalty, use * is_present, even * is_present
    total = np.where(is_present & binds, limit.amount, 0).sum(axis=0)
    use, even = (each / np.maximum(each.sum(axis=0), 1e-300) * total for each in (use, even))
    strays = np.abs(use[0] - even[0]) > LEEWAY * even[0] + 2 * np.sqrt(even[0] * noise)
    strays &= even[0] > 0
    if not strays.any():
        return limit
    amount = use
    for _ in range(3):
        amount = np.clip(amount, (1 - LEEWAY) * even, (1 + LEEWAY) * even)
        amount += (total - amount.sum(axis=0)) * even / np.maximum(even.sum(axis=0), 1e-300)
    is_split = strays & is_present
    period = np.where(is_split, slices, np.where(is_present, 0, len(slices) - 1))
    return limit._replace(amount=np.where(is_split, amount, limit.amount), period=period)


def refilled(whole: Limit, split: Limit, prices: np.ndarray, use: np.ndarray) -> Limit:
    """The split limit, with what some slices could not use given to the others."""
    is_present = np.broadcast_to(whole.period == 0, use.shape)
    is_split = is_present & ((split.period > 0) & is_present).any(axis=0)
    amount, use = np.where(is_split, split.amount, 0), use * is_split
    is_filled = prices > -split.penalty
    filled, lost = amount * is_filled, ((amount - use) * ~is_filled).sum(axis=0)
    is_short = (lost > (1 - FULL) * amount.sum(axis=0)) & (filled[0] > 0)
    amount += is_short * lost * filled / np.maximum(filled.sum(axis=0), 1e-300)
    return split._replace(amount=np.where(is_split, amount, split.amount))
