"""The totals that the shards have reported, arranged by shard and by campaign index."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import HOUR_MS
from pipeline.engine.limits import LimitKind
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster
from pipeline.engine.statement import LINE, Statement
from pipeline.planning.lineage import Lineage

# So many made-up wins and clicks, which cost just what was bid, steady a share while real ones are few.
_PRIOR_WINS, _PRIOR_CLICKS = 10, 3
_OF_PERIODS = {LimitKind.DAILY_CAP: ("days", "day_micros"), LimitKind.MONTHLY_CAP: ("months", "month_micros")}


class Accounts(NamedTuple):
    """Every shard's statement. Sums can be floats here, since they steer prices and authorise no spend.

    Unless it says otherwise, a figure is for a campaign and those below it together.
    """

    lines: np.ndarray  # LINE [shard, campaign]
    seen: np.ndarray  # how many impressions each shard has seen
    clocks_ms: np.ndarray  # each shard's, or 0 if it has none yet

    @classmethod
    def of(cls, roster: Roster, statements: Sequence[Statement], shards: int) -> "Accounts":
        lines = np.zeros((shards, len(roster.terms)), LINE)
        seen, clocks_ms = np.zeros((2, shards), np.int64)
        for statement in statements:
            lines[statement.shard, roster.indexes_of(statement.lines["key"])] = statement.lines
            seen[statement.shard], clocks_ms[statement.shard] = statement.seen, statement.clock_ms
        lines[:, UNKNOWN_CAMPAIGN] = np.zeros(1, LINE)
        return cls(lines, seen, clocks_ms)

    def lags(self, now_ms: int) -> np.ndarray:
        """Whether each shard's clock is over an hour behind."""
        return (self.clocks_ms > 0) & (self.clocks_ms < now_ms - HOUR_MS)

    def reported_until_ms(self, now_ms: int) -> int:
        """The time up to which every shard has reported its traffic, but for those that lag."""
        return int(self.clocks_ms.min(where=(self.clocks_ms > 0) & ~self.lags(now_ms), initial=now_ms))

    def _by_shard(self, *names: str) -> np.ndarray:
        return np.sum([self.lines[name] for name in names], axis=0, dtype=float)

    def _total(self, *names: str) -> np.ndarray:
        return self._by_shard(*names).sum(axis=0)

    @property
    def committed(self) -> np.ndarray:
        """The money that is spent, held, or was spent too late to be billed, as [shard, campaign]."""
        below = "below_spend_micros", "below_held_micros"
        return self._by_shard("spend_micros", "held_micros", *below, "counted_late_micros")

    @property
    def paced(self) -> np.ndarray:
        """What the shards hold against their targets, as [unit, shard, campaign]."""
        return np.stack([self.committed + self.lines["pace_offset_micros"], self.lines["delivered"]])

    def used(self, kind: LimitKind, periods: np.ndarray) -> np.ndarray:
        """How much of a limit is gone in the period given for each campaign. Awaited clicks count."""
        if kind == LimitKind.GOAL:
            return self._total("delivered")
        if kind == LimitKind.BUDGET:
            committed = self.committed.sum(axis=0)
        else:
            numbers, micros = (self.lines[name] for name in _OF_PERIODS[kind])
            committed = (micros * (numbers == periods[:, None])).sum((0, 2), dtype=float)
        return committed + self._total("awaited_micros") * self._click_correction

    @property
    def _click_correction(self) -> np.ndarray:
        """What clicks have cost over what was expected. engine/clicks.py has the same for one shard."""
        clicks, clicked = self._total("clicks"), self._total("clicked_micros")
        matured = np.maximum(self._total("expected_micros") - self._total("awaited_micros"), 0)
        prior = _PRIOR_CLICKS * clicked / np.maximum(clicks, 1) + 1
        return np.where(clicks > 0, (clicked + prior) / (matured + prior), 1.0)

    def realised_share(self, terms: np.ndarray, lineage: Lineage) -> np.ndarray:
        """The share of a win's cost, and of the win itself, that ends up using limits: [unit, campaign]."""
        wins, returned = self._total("wins", "below_wins"), self._total("returned")
        spend, late = self._total("spend_micros", "below_spend_micros"), self._total("counted_late_micros")
        prior = _PRIOR_WINS * (spend + returned) / np.maximum(wins, 1) + 1
        billed = (spend + late + prior) / (spend + returned + prior)
        if terms["billed_on_click"].any():
            # A parent's children may be billed in different ways, so weigh each by what it has spent.
            own = np.where(terms["billed_on_click"], self._click_correction, billed)
            weight = self._total("spend_micros") + 1e-9
            billed = lineage.with_below(weight) / lineage.with_below(weight / own)
        return np.stack([billed, (self._total("delivered") + _PRIOR_WINS) / (wins + _PRIOR_WINS)])

    @property
    def tallies(self) -> np.ndarray:
        """Counts of a campaign's own bids, as [3, shard, campaign]: while open, won, and refused by a cap."""
        funnel = self.lines["funnel"]
        wins, refused = funnel[..., Reason.ALLOCATED], funnel[..., Reason.FREQUENCY_CAP]
        return np.stack([wins + funnel[..., Reason.BUDGET :].sum(axis=-1), wins, refused])
