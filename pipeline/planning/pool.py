"""The sample as one plan uses it: the bids of campaigns that are in play, and a draw that fits the LP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.roster import Roster
from pipeline.planning.accounts import rows_of
from pipeline.planning.sample import Sample, join, tickets

DRAWN_BIDS, DRAWN_ROWS = 800_000, 40_000
_SLICES = 24
_SURELY_ABSENT = 8  # a slice of time with none of so many expected bids had no bidder for the campaign


class Pool(NamedTuple):
    """Row j has the bids first[j]:first[j + 1]."""

    rows: np.ndarray  # SAMPLED
    first: np.ndarray
    campaign: np.ndarray  # int32, a roster row
    value: np.ndarray
    cost: np.ndarray
    keys: np.ndarray  # by roster row

    @classmethod
    def of(cls, pieces: Sequence[Sample], roster: Roster, in_play: np.ndarray) -> "Pool":
        rows, bids = join(pieces)
        campaign = rows_of(roster, bids["key"]).astype(np.int32)
        first = np.append(0, rows["bids"].cumsum())
        pool = cls(rows, first, campaign, bids["value"], bids["cost"], roster.terms["key"])
        return pool.with_bids(in_play[campaign])

    def with_bids(self, kept: np.ndarray) -> "Pool":
        if kept.all():
            return self
        first = np.append(0, kept.cumsum())[self.first]
        return Pool(self.rows, first, self.campaign[kept], self.value[kept], self.cost[kept], self.keys)

    def with_rows(self, kept: np.ndarray) -> "Pool":
        pool = self.with_bids(self.for_bids(kept))
        return pool._replace(rows=self.rows[kept], first=np.append(0, pool.first[1:][kept]))

    def for_bids(self, by_row: np.ndarray) -> np.ndarray:
        return by_row.repeat(np.diff(self.first))

    def by_campaign(self, by_bid: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.campaign, by_bid, len(self.keys))


class Draw(NamedTuple):
    pool: Pool
    shares: np.ndarray  # of the traffic, for each row

    @property
    def effective_rows(self) -> float:
        return 1 / (self.shares**2).sum()


def draw(pool: Pool, shares: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> Draw:
    """Rows in proportion to their shares, and from each stratum its due."""
    chances = _chances(pool, shares)
    order = strata.argsort(kind="stable")
    kept = np.empty(len(order), bool)
    kept[order] = np.diff((np.append(0, chances[order].cumsum()) + rng.random()).astype(np.int64)) > 0
    return _drawn(pool, shares, chances, kept)


def draw_by_user(pool: Pool, shares: np.ndarray) -> Draw:
    """The users with the lowest tickets, so that their repeats are drawn with them."""
    chances = np.minimum(_chances(pool, shares * pool.rows["weight"].min() / pool.rows["weight"]), 1)
    return _drawn(pool, shares, chances, tickets(pool.rows) * pool.rows["weight"] <= chances)


def _chances(pool: Pool, shares: np.ndarray) -> np.ndarray:
    mean_bids = max((shares * np.diff(pool.first)).sum() / shares.sum(), 1)
    wanted = min(DRAWN_BIDS / mean_bids, DRAWN_ROWS)
    if wanted >= len(shares):
        return (shares > 1e-6 * shares.max()).astype(float)
    return np.minimum(shares * wanted / shares.sum(), 1)


def _drawn(pool: Pool, shares: np.ndarray, chances: np.ndarray, kept: np.ndarray) -> Draw:
    kept[shares.argmax()] = True
    shares = shares[kept] / chances[kept]
    return Draw(pool.with_rows(kept), shares / shares.sum())


def presence(drawn: Draw) -> np.ndarray:
    """For each campaign, the share of the draw that dates from times when it was being bid for.

    Nobody may have bid for it before its flight or outside its dayparts, and that is no lack of supply.
    """
    pool, campaigns = drawn.pool, len(drawn.pool.keys)
    newer = (-pool.rows["time_ms"]).argsort(kind="stable").argsort()
    slices = (np.sqrt(newer / len(newer)) * _SLICES).astype(np.int64)  # the newest are the thinnest
    rows, shares = np.bincount(slices, minlength=_SLICES), np.bincount(slices, drawn.shares, _SLICES)
    cells = pool.campaign.astype(np.int64) * _SLICES + pool.for_bids(slices)
    bids = np.bincount(cells, minlength=campaigns * _SLICES).reshape(campaigns, _SLICES)
    rate = bids.sum(axis=1) / np.maximum(((bids > 0) * rows).sum(axis=1), 1)
    absent = (bids == 0) & (rate[:, None] * rows >= _SURELY_ABSENT)
    return 1 - (absent * shares).sum(axis=1)
