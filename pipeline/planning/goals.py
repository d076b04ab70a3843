"""Goals in the LP: their penalties, their margins, and their prices on the scale that shards use."""

import numpy as np

from pipeline.engine.bounds import LOWEST_PRIORITY
from pipeline.engine.goals import MARGIN, PENALTY_STEP_MICROS
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.lineage import Lineage

_SPARE = 1.1  # A limit that a goal uses gets this much of the goal's margin, so that it is not what binds.


def penalties_of(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What each campaign pays for each impression by which it misses its goal.

    Each priority in use is a step above the next, and a step is more than any two bids can differ by. The
    shards' own penalties are far larger, and the LP could not be solved to that many digits.
    """
    has_goal, penalties = terms["has_goal"] > 0, np.zeros(len(terms))
    if has_goal.any():
        rank = 1 + np.unique(-terms["priority"][has_goal], return_inverse=True)[1]
        penalties[has_goal] = rank * 2 * float(max(values.max(initial=1), -values.min(initial=0)))
    return penalties


def margins_of(goals: np.ndarray, mean_cost: np.ndarray, lineage: Lineage) -> np.ndarray:
    """How much to add to what each [unit, campaign] has left, so that goals are met a little early."""
    own = np.where(np.isfinite(goals), MARGIN * goals + 1, 0)
    margins = np.empty((2, len(goals)))
    margins[COUNT] = np.maximum(own, _SPARE * (lineage.with_below(own) - own))
    margins[MONEY] = _SPARE * lineage.with_below(own * mean_cost)
    return margins


def stretch_of(bonus: np.ndarray, penalties: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """How many times each of the LP's bonuses is to be enlarged for the shards.

    A bonus below three quarters of a step is what the goal costs its rivals, and stays. A larger one means
    that not every goal can be met. It keeps its place among the penalties, which become those of the shards.
    """
    if not penalties.any():
        return np.ones(len(terms))
    ours, firsts = np.unique(penalties, return_index=True)
    theirs = (LOWEST_PRIORITY + 1 - terms["priority"][firsts]) * PENALTY_STEP_MICROS
    ours[0] = theirs[0] = 0.75 * ours[1]
    return np.where(bonus > ours[0], np.interp(bonus, ours, theirs) / np.maximum(bonus, ours[0]), 1.0)
