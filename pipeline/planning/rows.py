"""Turning limits into rows of the LP.

The LP's campaigns are parts: a part is the bids of one real campaign in one slice of time, or in one of
the groups of capping.py. A row binds the parts of its owner, and of those below it, in some slices.
"""

from typing import NamedTuple

import numpy as np

from pipeline.lp.program import Rows
from pipeline.planning.lineage import Lineage


class Limit(NamedTuple):
    """One kind of limit, for every campaign. The arrays are by [slice, campaign].

    A campaign's slices with the same `period` share one row, whose limit is the sum of their `amount`.
    """

    unit: int
    amount: np.ndarray  # infinite for a campaign that has no such limit
    period: np.ndarray | int = 0  # from 0 to one less than the number of slices
    penalty: np.ndarray | float = 0.0  # by campaign


class Parts(NamedTuple):
    slice: np.ndarray
    campaign: np.ndarray


def rows_of(limit: Limit, parts: Parts, lineage: Lineage) -> tuple[Rows, np.ndarray]:
    """The rows, and for each [slice, campaign] the number of its own row, or -1."""
    campaigns = limit.amount.shape[1]
    cells = np.broadcast_to(limit.period * campaigns + np.arange(campaigns), limit.amount.shape)
    amounts = np.bincount(cells.ravel(), limit.amount.ravel(), cells.size)
    exists = (np.bincount(cells.ravel(), minlength=cells.size) > 0) & np.isfinite(amounts)
    numbers = np.where(exists, exists.cumsum() - 1, -1)[cells]
    numbers[:, 0] = -1
    bound_by = numbers[parts.slice, lineage.levels[:, parts.campaign]]
    level, member = np.nonzero(bound_by >= 0)
    owners = np.flatnonzero(exists) % campaigns
    rows = Rows(
        limit=amounts[exists],
        unit=np.full(len(owners), limit.unit),
        penalty=np.broadcast_to(limit.penalty, campaigns)[owners],
        row=bound_by[level, member],
        member=member,
    )
    return rows, numbers
