"""The sample as one plan uses it: only the bids of campaigns in play, drawn down to a size for the LP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.roster import Roster
from pipeline.traffic.sample import Sample, join, tickets

DRAWN_BIDS, DRAWN_IMPRESSIONS = 800_000, 40_000
_SLICES = 24
_SURELY_ABSENT = 8  # a campaign with no bids in a slice of time, where this many were due, was absent


class PricingSample(NamedTuple):
    """Impression j has the bids first[j]:first[j + 1]. `campaign`, `value` and `cost` are by bid."""

    impressions: np.ndarray  # SAMPLED
    first: np.ndarray
    campaign: np.ndarray  # int32, a campaign index
    value: np.ndarray
    cost: np.ndarray
    keys: np.ndarray  # the key of each campaign index

    @classmethod
    def of(cls, pieces: Sequence[Sample], roster: Roster, in_play: np.ndarray) -> "PricingSample":
        impressions, bids = join(pieces)
        campaign = roster.indexes_of(bids["key"]).astype(np.int32)
        first, keys = np.append(0, impressions["bids"].cumsum()), roster.terms["key"]
        whole = cls(impressions, first, campaign, value=bids["value"], cost=bids["cost"], keys=keys)
        return whole.with_bids(in_play[campaign])

    def with_bids(self, kept: np.ndarray) -> "PricingSample":
        if kept.all():
            return self
        first, campaign = np.append(0, kept.cumsum())[self.first], self.campaign[kept]
        return self._replace(first=first, campaign=campaign, value=self.value[kept], cost=self.cost[kept])

    def with_impressions(self, kept: np.ndarray) -> "PricingSample":
        sample = self.with_bids(self.for_bids(kept))
        return sample._replace(impressions=self.impressions[kept], first=np.append(0, sample.first[1:][kept]))

    def for_bids(self, by_impression: np.ndarray) -> np.ndarray:
        return by_impression.repeat(np.diff(self.first))

    def by_campaign(self, by_bid: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.campaign, by_bid, len(self.keys))


class Draw(NamedTuple):
    sample: PricingSample
    shares: np.ndarray  # the share of the traffic that each drawn impression stands for


def draw(sample: PricingSample, shares: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> Draw:
    """Draw impressions in proportion to their shares, taking from each stratum its own part of the draw."""
    chances = _chances(sample, shares)
    order = strata.argsort(kind="stable")
    kept = np.empty(len(order), bool)
    kept[order] = np.diff((np.append(0, chances[order].cumsum()) + rng.random()).astype(np.int64)) > 0
    return _drawn(sample, shares, chances, kept)


def draw_by_user(sample: PricingSample, shares: np.ndarray) -> Draw:
    """Draw the users with the lowest tickets, so that all of a user's impressions are drawn together."""
    weight = sample.impressions["weight"]
    chances = np.minimum(_chances(sample, shares * weight.min() / weight), 1)
    return _drawn(sample, shares, chances, tickets(sample.impressions) * weight <= chances)


def _chances(sample: PricingSample, shares: np.ndarray) -> np.ndarray:
    mean_bids = max((shares * np.diff(sample.first)).sum() / shares.sum(), 1)
    wanted = min(DRAWN_BIDS / mean_bids, DRAWN_IMPRESSIONS)
    if wanted >= len(shares):
        return (shares > 1e-6 * shares.max()).astype(float)
    return np.minimum(shares * wanted / shares.sum(), 1)


def _drawn(sample: PricingSample, shares: np.ndarray, chances: np.ndarray, kept: np.ndarray) -> Draw:
    kept[shares.argmax()] = True
    shares = shares[kept] / chances[kept]
    return Draw(sample.with_impressions(kept), shares / shares.sum())


def presence(drawn: Draw) -> np.ndarray:
    """For each campaign, the share of the draw that dates from times when it was being bid for.

    A campaign may get no bids before its flight or outside its dayparts. That must not count as low supply.
    """
    sample, campaigns = drawn.sample, len(drawn.sample.keys)
    newer = (-sample.impressions["time_ms"]).argsort(kind="stable").argsort()
    slices = (np.sqrt(newer / len(newer)) * _SLICES).astype(np.int64)  # newer slices hold fewer impressions
    sizes, shares = np.bincount(slices, minlength=_SLICES), np.bincount(slices, drawn.shares, _SLICES)
    cells = sample.campaign.astype(np.int64) * _SLICES + sample.for_bids(slices)
    bids = np.bincount(cells, minlength=campaigns * _SLICES).reshape(campaigns, _SLICES)
    rate = bids.sum(axis=1) / np.maximum(((bids > 0) * sizes).sum(axis=1), 1)
    absent = (bids == 0) & (rate[:, None] * sizes >= _SURELY_ABSENT)
    return 1 - (absent * shares).sum(axis=1)
