"""What the campaigns need from each slice of the traffic to come."""

from typing import Literal, NamedTuple

import numpy as np

from pipeline.engine.limits import LimitKind
from pipeline.engine.roster import Roster
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.coming_bids import Exposure
from pipeline.planning.horizon import Horizons
from pipeline.planning.lineage import Lineage
from pipeline.planning.rows import Limit
from pipeline.traffic.forecast import Curve
from pipeline.traffic.local_time import LocalTime

Caps = Literal["measured", "quantiles", "none"]


class Demand(NamedTuple):
    """All that a solve knows beside the pool. Arrays are indexed by campaign, or by [unit, campaign]."""

    now_ms: int
    roster: Roster
    lineage: Lineage
    local: LocalTime
    curve: Curve
    horizons: Horizons
    realised_share: np.ndarray  # see Accounts.realised_share
    refused_share: np.ndarray  # the share of its would-be wins that frequency caps refuse
    served: float  # the impressions that are expected before the next solve
    caps: Caps
    looks_ahead: bool  # Otherwise it prices whole budgets against the rivals that are open now.


def _per_impression(amount: np.ndarray, traffic: np.ndarray) -> np.ndarray:
    return amount / np.maximum(traffic, 1e-9)


def whole_rates(horizons: Horizons) -> np.ndarray:
    """The money of each campaign's whole period, for each of its impressions."""
    period = horizons.pacing[MONEY]
    return _per_impression(period["used"] + period["left"], period["past"] + period["future"])


def limits_of(
    demand: Demand, edges_ms: np.ndarray, seen: np.ndarray, margins: np.ndarray, penalties: np.ndarray
) -> list[Limit]:
    """The goals, the budgets, and the daily and monthly caps, each for the impressions that are `seen`.

    A cap has one row for its present period and one for all later ones. Amounts are in what is bid, which
    may differ from what is billed.
    """
    horizons, flight = demand.horizons, demand.horizons.flight
    margins = _per_impression(margins, flight["future"])

    def limit(unit: int, rates: np.ndarray, period: np.ndarray | int = 0) -> Limit:
        rates = (rates + margins[unit]) / demand.realised_share[unit]
        amount = np.where(np.isfinite(rates), np.minimum(rates, 1e300 / (seen + 1)) * seen, np.inf)
        return Limit(unit, amount, period, penalties if unit == COUNT else 0.0)

    goal = horizons.periods[LimitKind.GOAL]
    limits = [limit(COUNT, _per_impression(goal["left"], goal["future"]) * horizons.haste[COUNT])]
    if not demand.looks_ahead:
        budgets = limit(MONEY, np.where(horizons.is_spread[MONEY], whole_rates(horizons), np.inf))
        return [*limits, budgets, *[Limit(MONEY, np.full(seen.shape, np.inf))] * 2]
    limits.append(limit(MONEY, _per_impression(flight["left"], flight["future"]) * horizons.haste[MONEY]))
    middles_ms = (edges_ms[:-1] + edges_ms[1:])[:, None] // 2
    for cap in horizons.periods[[LimitKind.DAILY_CAP, LimitKind.MONTHLY_CAP]]:
        is_later = (middles_ms >= cap["until_ms"]) & (middles_ms > middles_ms[0]) & (cap["number"] > 0)
        later = _per_impression(cap["later"], flight["future"] - cap["future"])
        limits.append(
            limit(MONEY, np.where(is_later, later, _per_impression(cap["left"], cap["future"])), is_later * 1)
        )
    return limits


def with_parents(exposure: Exposure, lineage: Lineage) -> Exposure:
    """The pool speaks for a parent as far as it does for any of its open children."""
    share = np.where(exposure.open > 0, exposure.seen / np.maximum(exposure.open, 1e-300), -1)
    share = lineage.most_below(np.where(lineage.is_parent, -1, share))
    return exposure._replace(seen=np.where(lineage.is_parent, exposure.open * np.abs(share), exposure.seen))


def stand_in_budgets(demand: Demand, exposure: Exposure) -> np.ndarray:
    """By [slice, campaign], the money that ended campaigns spend in place of those that have no bids yet."""
    rates = whole_rates(demand.horizons)
    rates = np.where(np.isfinite(rates) & ~demand.lineage.is_parent, rates, 0)
    unseen = (rates * np.maximum(exposure.open - exposure.seen, 0)).sum(axis=1, keepdims=True)
    own = rates * exposure.as_stand_in
    return own / np.maximum(own.sum(axis=1, keepdims=True), 1e-9) * unseen
