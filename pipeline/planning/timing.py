"""When to plan, and when a plan is worth a new solve."""

import numpy as np

from pipeline.engine.bounds import HOUR_MS, MINUTE_MS
from pipeline.planning.horizon import Horizons
from pipeline.traffic.forecast import Curve

LONGEST_INTERVAL_MS = 15 * MINUTE_MS  # between two plans
LONGEST_UNSOLVED_MS = 6 * HOUR_MS
# A limit asks for a solve after 1/8 of what is left of its period, but after 1/200 to 1/30 of the whole.
_OF_REST, _NARROWEST, _WIDEST = 1 / 8, 1 / 200, 1 / 30
_MAY_WAIT = 0.01  # This share of the campaigns may be left to their shards until the next solve.
_SURGE = 0.5  # Traffic has surged once it is above the forecast by this share of one plan's traffic.
_FEW_IMPRESSIONS = 100  # So few bring no early solve.


def solve_interval_ms(found: Horizons, curve: Curve, now_ms: int) -> int:
    """The mean of what the limits in play ask for, weighted by their size. Money and goals ask apart."""
    interval_ms = LONGEST_UNSOLVED_MS
    per_ms = curve.between(now_ms, now_ms + LONGEST_INTERVAL_MS) / LONGEST_INTERVAL_MS + 1e-30
    for periods in found.pacing:
        playing = periods[found.in_play & np.isfinite(periods["left"]) & (periods["left_ms"] > 0)]
        if len(playing):
            # In a rush the traffic that is left goes sooner than the time, and its forecast is less sure too.
            rush = np.maximum(per_ms * playing["left_ms"] / np.maximum(playing["future"], 1e-30), 1)
            left_ms, whole_ms = playing["left_ms"] / rush**2, playing["whole_ms"]
            wanted_ms = np.clip(_OF_REST * left_ms, _NARROWEST * whole_ms, _WIDEST * whole_ms)
            rates = (playing["used"] + playing["left"]) / whole_ms
            interval_ms = min(interval_ms, int(np.average(wanted_ms, weights=rates)))
    return max(interval_ms, 1)


def next_edge_ms(found: Horizons) -> int:
    """When a campaign next opens, closes or starts a new day. In a long book, when enough of them have."""
    waiting = int(_MAY_WAIT * found.in_play.sum())
    return int(np.partition(found.edge_ms, waiting)[waiting])


def news_after(curve: Curve, known: float, newest_ms: int, now_ms: int) -> float:
    """How many more impressions add 70% to all that are known, or make the newest campaign's ninefold."""
    return float(min(0.7 * known, 8 * curve.between(newest_ms, now_ms)))


def solve_early_after(expected: float, in_one_plan: float, news: float) -> float:
    """How many impressions bring the next solve forward, if so many are `expected` up to the next plan."""
    return max(min(expected + _SURGE * in_one_plan + 3 * expected**0.5, news), _FEW_IMPRESSIONS)
