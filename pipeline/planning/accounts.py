"""The shards' statements, lined up with the planner's roster."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_ROW, Roster, look_up
from pipeline.engine.statement import LINE, Statement


def rows_of(roster: Roster, keys: np.ndarray) -> np.ndarray:
    rows = np.empty(len(keys), np.int64)
    look_up(roster.by_key, np.array(keys), rows)
    return rows


class Accounts(NamedTuple):
    """Amounts here are floats: they steer prices, and authorise nothing."""

    lines: np.ndarray  # LINE [shard, row]
    seen: np.ndarray  # impressions, by shard

    @classmethod
    def of(cls, roster: Roster, statements: Sequence[Statement], shards: int) -> "Accounts":
        lines, seen = np.zeros((shards, len(roster.terms)), LINE), np.zeros(shards, np.int64)
        for statement in statements:
            lines[statement.shard, rows_of(roster, statement.lines["key"])] = statement.lines
            seen[statement.shard] = statement.seen
        lines[:, UNKNOWN_ROW] = np.zeros(1, LINE)
        return cls(lines, seen)

    @property
    def committed(self) -> np.ndarray:
        """Spent or held, [shard, row]."""
        return self.lines["spend_micros"].astype(float) + self.lines["held_micros"]

    def committed_on(self, days: np.ndarray) -> np.ndarray:
        """Over all shards, on each campaign's given local day."""
        return (self.lines["day_micros"] * (self.lines["days"] == days[:, None])).sum((0, 2), dtype=float)

    @property
    def billed_share(self) -> np.ndarray:
        """Of the money that each campaign has held, the share that was billed. Otherwise 1."""
        spend, returned = (self.lines[name].sum(axis=0, dtype=float) for name in ("spend_micros", "returned"))
        ten_wins = 10 * (spend + returned) / np.maximum(self.lines["wins"].sum(axis=0), 1) + 1
        return (spend + ten_wins) / (spend + returned + ten_wins)

    @property
    def tallies(self) -> np.ndarray:
        """[shard, row]: the bids while the campaign was open, its wins, and those that its cap refused."""
        funnel = self.lines["funnel"]
        wins, refused = funnel[..., Reason.ALLOCATED], funnel[..., Reason.FREQUENCY_CAP]
        return np.stack([wins + funnel[..., Reason.BUDGET :].sum(axis=-1), wins, refused], axis=-1)
