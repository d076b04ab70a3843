"""What turns a generated market's plain campaigns into an order book: churn, goals, clicks and parents."""

import numpy as np
from msgspec.structs import replace

from pipeline.engine.bounds import DAY_MS, MINUTE_MS
from pipeline.engine.campaign import Campaign
from pipeline.offline.shape import Shape

CENT_MICROS = 10_000
_DAY_MINUTES = DAY_MS // MINUTE_MS
_WINDOWS = np.array([(0, 24), (8, 16), (17, 23)]) * 60  # all day, and two dayparts, in minutes of UTC
_DAYPART_SHARE, _NICHE_SHARE, _NICHE_TURNOUT = 0.3, 0.2, 0.03
_MOST_OF_ITS_BIDS = 0.5  # No goal needs more than this share of the impressions that it bids on.
_PARENTS_SHARE = 0.8  # A parent's budget is this share of its children's, so that they have to share it.


class Churn:
    """Campaigns that come and go. Each flies for one, two or all four quarters of the period.

    Some keep to a daypart, and some are niche. They are bid for only while they are open, and those that
    open with the period were being bid for before it too.
    """

    def __init__(self, shape: Shape, rng: np.random.Generator) -> None:
        quarters = rng.choice([1, 2, 4], shape.campaigns)
        first = rng.integers(5 - quarters)
        edges_ms = shape.start_ms + np.arange(5) * (shape.flight_ms // 1000) // 4 * 1000
        edges_ms[-1] = shape.start_ms + shape.flight_ms
        self.starts_ms, self.ends_ms = edges_ms[first], edges_ms[first + quarters]
        self._bid_from_ms = np.where(first > 0, self.starts_ms, 0)
        has_daypart = (rng.random(shape.campaigns) < _DAYPART_SHARE) & (shape.flight_ms >= 4 * DAY_MS)
        self._windows = _WINDOWS[has_daypart * rng.integers(1, len(_WINDOWS), shape.campaigns)]
        self._turnout = np.where(rng.random(shape.campaigns) < _NICHE_SHARE, _NICHE_TURNOUT, 1)
        # Each campaign's bids, as a share of those that it would make with no churn.
        self.presence = quarters / 4 * self._turnout * np.diff(self._windows)[:, 0] / _DAY_MINUTES

    def dayparts(self, campaign: int) -> tuple[tuple[int, int], ...]:
        opens, closes = self._windows[campaign].tolist()
        days = range(0, 7 * _DAY_MINUTES, _DAY_MINUTES)
        return () if closes - opens == _DAY_MINUTES else tuple((day + opens, day + closes) for day in days)

    def is_made(self, campaign: np.ndarray, time_ms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which of these bids are made."""
        minute, (opens, closes) = time_ms % DAY_MS // MINUTE_MS, self._windows[campaign].T
        in_flight = (self._bid_from_ms[campaign] <= time_ms) & (time_ms < self.ends_ms[campaign])
        return (
            in_flight
            & (opens <= minute)
            & (minute < closes)
            & (rng.random(len(campaign)) < self._turnout[campaign])
        )


def order_book(
    campaigns: list[Campaign], expected_bids: np.ndarray, shape: Shape, label: str, rng: np.random.Generator
) -> list[Campaign]:
    """Make goals and click campaigns of some, and add the parents at the end."""
    campaigns, order = list(campaigns), rng.permutation(len(campaigns))
    deals = order[: int(np.ceil(shape.goal_share * len(campaigns)))]
    weight = expected_bids[deals] * rng.lognormal(0, 0.4, len(deals))
    goals = np.minimum(
        shape.goal_share * shape.impressions * weight / weight.sum(), _MOST_OF_ITS_BIDS * expected_bids[deals]
    )
    for deal, goal in zip(deals, goals, strict=True):
        priority = int(rng.choice([4, 8]))
        campaigns[deal] = replace(
            campaigns[deal], budget_micros=None, goal=max(int(goal), 1), priority=priority
        )
    for clicked in order[::-1][: round(shape.click_share * len(campaigns))]:
        campaigns[clicked] = replace(campaigns[clicked], billing="click")

    budgeted, parents = [number for number, each in enumerate(campaigns) if each.goal is None], []
    for number in range(min(shape.parents, len(budgeted))):
        name, children = f"{label}advertiser-{number + 1}", budgeted[number :: shape.parents]
        cents = (
            int(_PARENTS_SHARE * sum(campaigns[child].budget_micros or 0 for child in children))
            // CENT_MICROS
        )
        start_ms = min(campaigns[child].start_ms for child in children)
        end_ms = max(campaigns[child].until_ms for child in children)
        parents.append(
            Campaign(id=name, budget_micros=max(cents, 1) * CENT_MICROS, start_ms=start_ms, end_ms=end_ms)
        )
        for child in children:
            campaigns[child] = replace(campaigns[child], parent=name)
    return campaigns + parents
