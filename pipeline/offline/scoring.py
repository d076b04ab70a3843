"""How one rule's wins measure up: revenue, campaigns out of budget, and spend against plan."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.engine.campaign import Campaign
from pipeline.offline.hindsight import Hindsight

MARKS = 100  # a run is measured at the start, and after each of this many equal parts of the stream

# An impression's number is its place in the stream, and a campaign's its place in the list. The value is what
# the win earns above the impression's floor.
WIN = np.dtype([(name, "i8") for name in ("impression", "campaign", "value_micros", "cost_micros")])


class Score(NamedTuple):
    """One rule's results. The arrays have an entry for each mark."""

    value_micros: np.ndarray  # earned so far
    spend_micros: np.ndarray  # so far, [mark, campaign]
    out_of_budget: np.ndarray  # how many campaigns
    out_at_mid_flight: int
    pacing_error: float | None  # None if no campaign has a plan to keep to


class Course:
    """The marks and planned spend that all rules are scored on. `times_ms` is by impression, in order."""

    def __init__(self, campaigns: Sequence[Campaign], hindsight: Hindsight, times_ms: np.ndarray) -> None:
        self.marks = np.arange(MARKS + 1) * len(times_ms) // MARKS  # how many impressions have arrived
        # A budget counts only if it is to be spent by an end. Beside a goal it is just a ceiling.
        is_due = [not each.house and each.end_ms is not None and each.goal is None for each in campaigns]
        self.budget_micros = np.array([each.budget_micros or 0 for each in campaigns], int) * np.array(
            is_due, bool
        )
        self._lineage, problem = hindsight.lineage, hindsight.problem
        flights_ms = np.array([(each.start_ms, each.until_ms) for each in campaigns], int).reshape(-1, 2)
        self._mid_flight = times_ms.searchsorted(flights_ms).sum(axis=1) // 2

        bids = np.zeros((MARKS + 1, len(campaigns)), np.int64)
        for mark, (start, end) in enumerate(pairwise(problem.first[self.marks]), 1):
            bids[mark] = np.bincount(
                hindsight.part_owners[problem.campaign[start:end]] - 1, minlength=len(campaigns)
            )
        bids = self._with_below(bids)
        arrived = bids.cumsum(axis=0)
        self.bids = arrived[-1]
        self.plan_micros = arrived / np.maximum(self.bids, 1) * self.budget_micros
        is_even = np.array([each.pacing == "even" for each in campaigns], bool)
        self._is_paced = (arrived > 0) & (arrived - bids < self.bids) & is_even & (self.budget_micros > 0)

        first_ms, last_ms = times_ms[[0, -1]] if len(times_ms) else (0, 0)
        covered = np.diff(np.clip(flights_ms, first_ms, last_ms))[:, 0] / np.diff(flights_ms)[:, 0]
        weight = self.budget_micros * (self.bids > 0).astype(float)
        self.flight_covered = float(np.average(covered, weights=weight)) if weight.any() else 1.0

    def score(self, wins: np.ndarray) -> Score:
        mark = self.marks.searchsorted(wins["impression"], "right")
        spend, count = self._tally(mark, wins, MARKS + 1)
        late = wins["impression"] >= self._mid_flight[wins["campaign"]]
        half_spend, half_count = self._tally(late.astype(int), wins, 2)
        return Score(
            value_micros=np.bincount(mark, wins["value_micros"], MARKS + 1).cumsum(),
            spend_micros=spend,
            out_of_budget=self._count_out(spend, count),
            out_at_mid_flight=int(self._count_out(half_spend, half_count)[0]),
            pacing_error=self._pacing_error(spend),
        )

    def _tally(self, period: np.ndarray, wins: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """Each campaign's spend and wins by the end of each period."""
        spend, count = np.zeros((2, periods, len(self.budget_micros)), np.int64)
        np.add.at(spend, (period, wins["campaign"]), wins["cost_micros"])
        np.add.at(count, (period, wins["campaign"]), 1)
        return self._with_below(spend.cumsum(axis=0)), self._with_below(count.cumsum(axis=0))

    def _with_below(self, own: np.ndarray) -> np.ndarray:
        return self._lineage.with_below(np.pad(own, ((0, 0), (1, 0))))[:, 1:]

    def _count_out(self, spend: np.ndarray, count: np.ndarray) -> np.ndarray:
        """As in `status`, a campaign is out when what is left would not pay for its average win."""
        is_out = self.budget_micros - spend < spend / np.maximum(count, 1)
        return (is_out & (spend > 0) & (self.budget_micros > 0)).sum(axis=1)

    def _pacing_error(self, spend: np.ndarray) -> float | None:
        marks = self._is_paced.sum(axis=0)
        distance = (np.abs(spend - self.plan_micros) * self._is_paced).sum(axis=0) / np.maximum(marks, 1)
        budget = self.budget_micros[marks > 0].sum(dtype=float)
        return float(distance.sum() / budget) if budget else None
