"""The totals that the shards have reported, arranged by shard and by campaign index."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster
from pipeline.engine.statement import LINE, Statement


class Accounts(NamedTuple):
    """Every shard's statement. Sums can be floats here, since they steer prices and authorise no spend."""

    lines: np.ndarray  # LINE [shard, campaign]
    seen: np.ndarray  # how many impressions each shard has seen

    @classmethod
    def of(cls, roster: Roster, statements: Sequence[Statement], shards: int) -> "Accounts":
        lines, seen = np.zeros((shards, len(roster.terms)), LINE), np.zeros(shards, np.int64)
        for statement in statements:
            lines[statement.shard, roster.indexes_of(statement.lines["key"])] = statement.lines
            seen[statement.shard] = statement.seen
        lines[:, UNKNOWN_CAMPAIGN] = np.zeros(1, LINE)
        return cls(lines, seen)

    @property
    def committed(self) -> np.ndarray:
        """The money that is spent or held, as [shard, campaign]."""
        return self.lines["spend_micros"].astype(float) + self.lines["held_micros"]

    def committed_on(self, days: np.ndarray) -> np.ndarray:
        """What each campaign has spent or held over all shards, on the local day that `days` gives it."""
        return (self.lines["day_micros"] * (self.lines["days"] == days[:, None])).sum((0, 2), dtype=float)

    @property
    def billed_share(self) -> np.ndarray:
        """The share of each campaign's settled money that was billed. Ten made-up wins start it at 1."""
        spend, returned = (self.lines[name].sum(axis=0, dtype=float) for name in ("spend_micros", "returned"))
        ten_wins = 10 * (spend + returned) / np.maximum(self.lines["wins"].sum(axis=0), 1) + 1
        return (spend + ten_wins) / (spend + returned + ten_wins)

    @property
    def tallies(self) -> np.ndarray:
        """Three counts for each [shard, campaign]: bids while open, wins, and frequency cap refusals."""
        funnel = self.lines["funnel"]
        wins, refused = funnel[..., Reason.ALLOCATED], funnel[..., Reason.FREQUENCY_CAP]
        return np.stack([wins + funnel[..., Reason.BUDGET :].sum(axis=-1), wins, refused], axis=-1)
