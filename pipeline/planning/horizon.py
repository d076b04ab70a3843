"""What each campaign has left to spend and to deliver, and over how much traffic.

Money is paced over one period: the flight, or the local month or day if its cap is the tighter limit.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.limits import LimitKind
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster
from pipeline.engine.timetable import FOREVER_MS, OPEN, serving_at
from pipeline.lp.program import MONEY
from pipeline.planning.accounts import Accounts
from pipeline.planning.lineage import Lineage
from pipeline.planning.periods import periods_of
from pipeline.traffic.forecast import Curve

_CAPS = (LimitKind.MONTHLY_CAP, LimitKind.DAILY_CAP)  # from the longer period to the shorter


class Horizons(NamedTuple):
    """The first three are by campaign, and allow for its parents. The last five are by [unit, campaign]."""

    is_open: np.ndarray
    in_play: np.ndarray  # whether it may serve now and no limit is used up
    edge_ms: np.ndarray  # when it next opens or closes, or its day ends
    periods: np.ndarray  # PERIOD [kind, campaign]
    pacing: np.ndarray  # The PERIOD that it is paced over, with `left` as what it should use in the rest.
    is_spread: np.ndarray  # whether it has a limit to spread over time, and is not `asap`
    haste: np.ndarray  # how many times faster than evenly it should go now
    planned: np.ndarray  # what it should have used by now in its flight
    usable: np.ndarray  # what its limits allow in the rest of its flight

    @property
    def flight(self) -> np.ndarray:
        return self.periods[LimitKind.BUDGET]


def horizons(roster: Roster, lineage: Lineage, accounts: Accounts, curve: Curve, now_ms: int) -> Horizons:
    terms, periods = roster.terms, periods_of(roster, accounts, curve, now_ms)
    is_open, edge_ms = np.zeros(len(terms), bool), np.full(len(terms), FOREVER_MS)
    _find_opening(terms, roster.calendar, now_ms, is_open, edge_ms)
    flight, goal = periods[LimitKind.BUDGET], periods[LimitKind.GOAL]
    pacing = np.stack([_tightest(periods, terms["has_end"] > 0), goal])

    gone, is_front = _share_gone(flight), (terms["front"] & terms["has_end"]) > 0
    due = np.maximum(np.where(is_front, front_share(gone), gone), 1e-300)
    haste = np.where(is_front & (pacing["number"] == 0), (1.5 - gone) / (1 - gone / 2), 1.0)
    planned = np.stack([flight["amount"], goal["amount"]]) * np.where(terms["has_end"], due, 1)
    usable = np.stack([flight["left"], goal["left"]])
    for cap in periods[list(_CAPS)]:
        allowed = cap["earlier"] + cap["amount"] * np.maximum(_share_gone(cap), 1e-300)
        planned[MONEY] = np.minimum(planned[MONEY], np.where(cap["number"] > 0, allowed, np.inf))
        is_over = (cap["number"] > 0) & (cap["left_ms"] == 0)
        usable[MONEY] = np.minimum(usable[MONEY], np.where(is_over, 0, cap["left"]) + cap["later"])
    return Horizons(
        is_open=lineage.above(is_open, True).all(axis=0),
        in_play=lineage.above(is_open & (pacing["left"] > 0).all(axis=0), True).all(axis=0),
        edge_ms=lineage.above(edge_ms, FOREVER_MS).min(axis=0),
        periods=periods,
        pacing=pacing,
        is_spread=(np.stack([terms["asap"], terms["goal_asap"]]) == 0) & np.isfinite(pacing["left"]),
        haste=haste,
        planned=planned,
        usable=np.where(flight["left_ms"] > 0, usable, 0),
    )


def front_share(gone: np.ndarray) -> np.ndarray:
    """Under `front`, the share of a budget or a goal that is due by this share of the flight's traffic."""
    return gone * (1.5 - gone / 2)


def _share_gone(period: np.ndarray) -> np.ndarray:
    return period["past"] / np.maximum(period["past"] + period["future"], 1e-300)


def _tightest(periods: np.ndarray, has_end: np.ndarray) -> np.ndarray:
    tightest, traffic = periods[LimitKind.BUDGET].copy(), periods["future"][LimitKind.BUDGET]
    for kind in _CAPS:
        capped = np.flatnonzero(periods["number"][kind])
        cap, outer = periods[kind, capped], tightest[capped]
        # The period gets its share of the money by traffic, or more if later caps cannot take the rest.
        # A budget with no end is not spread.
        is_spread = (has_end[capped] | (outer["number"] > 0)) & np.isfinite(outer["left"])
        fair = outer["left"] * np.where(is_spread, cap["future"] / np.maximum(outer["future"], 1e-300), 1)
        inside = (outer["future"] - cap["future"]) / np.maximum(traffic[capped] - cap["future"], 1e-300)
        cap["left"] = np.minimum(cap["left"], np.maximum(fair, outer["left"] - cap["later"] * inside))
        binds = (cap["left"] != fair) | ~is_spread
        tightest[capped[binds]] = cap[binds]
    return tightest


@kernel
def _find_opening(
    all_terms: np.ndarray, calendar: np.ndarray, now_ms: int, is_open: np.ndarray, edge_ms: np.ndarray
) -> None:
    for campaign in range(UNKNOWN_CAMPAIGN + 1, len(all_terms)):
        terms = all_terms[campaign]
        if not (terms.house or terms.paused):
            serving = serving_at(terms, calendar, now_ms)
            is_open[campaign], edge_ms[campaign] = serving.gate == OPEN, serving.until_ms
