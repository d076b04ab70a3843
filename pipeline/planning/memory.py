"""What the planner carries from one plan to the next. It is not stored: a new planner starts with zeros."""

import numpy as np

from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster
from pipeline.engine.rules import PACE
from pipeline.planning.accounts import Accounts

FADE = 0.5  # recent counts are multiplied by this at each plan


class CarryOver:
    """Arrays are indexed by campaign, or by [shard, campaign]. `old` is what was kept before an edit."""

    def __init__(self, roster: Roster, shards: int, old: "CarryOver | None" = None) -> None:
        campaigns = len(roster.terms)
        self.terms = roster.terms
        self.prices = np.zeros(campaigns)
        self.unfilled = np.zeros(
            campaigns
        )  # the share of its money that each campaign will be unable to spend
        self.paces = np.zeros((shards, campaigns), PACE)
        self._tallies, self._recent = np.zeros((2, shards, campaigns, 3))
        if old is not None:
            moved = roster.indexes_of(old.terms["key"])
            known = np.flatnonzero(moved != UNKNOWN_CAMPAIGN)
            same = known[old.terms["version"][known] == roster.terms["version"][moved[known]]]
            self.prices[moved[known]], self.unfilled[moved[same]] = old.prices[known], old.unfilled[same]
            self.paces[:, moved[same]] = old.paces[:, same]
            self._tallies[:, moved[known]] = old._tallies[:, known]
            self._recent[:, moved[known]] = old._recent[:, known]

    def note(self, accounts: Accounts) -> None:
        tallies = accounts.tallies
        self._recent = FADE * self._recent + np.maximum(tallies - self._tallies, 0)
        self._tallies = tallies

    @property
    def shard_shares(self) -> np.ndarray:
        """The share of each campaign's recent bids that came to each shard."""
        bids = self._recent[..., 0] + 1e-3 * self._tallies[..., 0] + 3
        return bids / bids.sum(axis=0)

    @property
    def refused_share(self) -> np.ndarray:
        """The share of each campaign's recent would-be wins that its frequency cap refused."""
        wins, refused = self._recent.sum(axis=0).T[1:]
        return refused / (refused + wins + 5)
