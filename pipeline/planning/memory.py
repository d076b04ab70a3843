"""What the planner keeps from one plan to the next. It can do without: a new planner starts with zeros."""

import numpy as np

from pipeline.engine.roster import UNKNOWN_ROW, Roster
from pipeline.engine.rules import PACE
from pipeline.planning.accounts import Accounts, rows_of

FADE = 0.5  # of recent tallies, at each plan


class Memory:
    """Arrays are by roster row, or [shard, row]."""

    def __init__(self, roster: Roster, shards: int, old: "Memory | None" = None) -> None:
        rows = len(roster.terms)
        self.terms = roster.terms
        self.prices, self.unfilled = (
            np.zeros(rows),
            np.zeros(rows),
        )  # the share of its money that it cannot spend
        self.paces = np.zeros((shards, rows), PACE)
        self._tallies, self._recent = np.zeros((2, shards, rows, 3))
        if old is not None:
            now_at = rows_of(roster, old.terms["key"])
            known = np.flatnonzero(now_at != UNKNOWN_ROW)
            same = known[old.terms["version"][known] == roster.terms["version"][now_at[known]]]
            self.prices[now_at[known]], self.unfilled[now_at[same]] = old.prices[known], old.unfilled[same]
            self.paces[:, now_at[same]] = old.paces[:, same]
            self._tallies[:, now_at[known]] = old._tallies[:, known]
            self._recent[:, now_at[known]] = old._recent[:, known]

    def note(self, accounts: Accounts) -> None:
        tallies = accounts.tallies
        self._recent = FADE * self._recent + np.maximum(tallies - self._tallies, 0)
        self._tallies = tallies

    @property
    def shard_shares(self) -> np.ndarray:
        """Of each campaign's recent bids."""
        bids = self._recent[..., 0] + 1e-3 * self._tallies[..., 0] + 3
        return bids / bids.sum(axis=0)

    @property
    def refused_share(self) -> np.ndarray:
        """Of the impressions that each campaign would lately have won but for its frequency cap."""
        _, wins, refused = self._recent.sum(axis=0).T
        return refused / (refused + wins + 5)
