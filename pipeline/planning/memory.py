"""What the planner carries from one plan to the next. It is not stored: a new planner starts with zeros."""

import numpy as np

from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster
from pipeline.engine.rules import PACE
from pipeline.planning.accounts import Accounts
from pipeline.planning.lineage import Lineage

FADE = 0.5  # recent counts are multiplied by this at each plan


class CarryOver:
    """The last axis of each array is the campaign's index. `old` is what was kept before an edit."""

    def __init__(self, roster: Roster, shards: int, old: "CarryOver | None" = None) -> None:
        campaigns = len(roster.terms)
        self.terms, self.lineage = roster.terms, Lineage(roster.terms)
        self.prices = np.zeros((2, campaigns))  # the LP's, by unit
        self.paces = np.zeros((2, shards, campaigns), PACE)  # by unit
        self.reach = np.full((2, campaigns), np.nan)  # the last that an Estimate gave
        self._tallies, self._recent = np.zeros((2, 3, shards, campaigns))
        if old is not None:
            moved = roster.indexes_of(old.terms["key"])
            known = np.flatnonzero(moved != UNKNOWN_CAMPAIGN)
            same = known[old.terms["version"][known] == roster.terms["version"][moved[known]]]
            for name, kept in (
                ("prices", known),
                ("_tallies", known),
                ("_recent", known),
                ("paces", same),
                ("reach", same),
            ):
                getattr(self, name)[..., moved[kept]] = getattr(old, name)[..., kept]

    def note(self, accounts: Accounts) -> None:
        tallies = accounts.tallies
        self._recent = FADE * self._recent + np.maximum(tallies - self._tallies, 0)
        self._tallies = tallies

    @property
    def shard_shares(self) -> np.ndarray:
        """The share of the recent bids of each campaign, and of those below it, that came to each shard."""
        bids = self.lineage.with_below(self._recent[0] + 1e-3 * self._tallies[0]) + 3
        return bids / bids.sum(axis=0)

    @property
    def refused_share(self) -> np.ndarray:
        """The share of each campaign's recent would-be wins that a frequency cap refused, its own or not."""
        wins, refused = self._recent[1:].sum(axis=1)
        return refused / (refused + wins + 5)
