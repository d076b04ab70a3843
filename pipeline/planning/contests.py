"""Who wins the impressions of a solved LP, by how much, and against whom."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.roster import UNKNOWN_CAMPAIGN
from pipeline.lp import Problem
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.lineage import Lineage

RIVALS = 3
_RIVAL_IMPRESSIONS = 2000  # enough to tell who the chief rivals are


class Contests(NamedTuple):
    """By impression: its best two bids with a positive score, or -1, and the winner's lead."""

    winner: np.ndarray
    runner_up: np.ndarray
    lead: np.ndarray


def contests_of(problem: Problem, tariffs: np.ndarray) -> Contests:
    """`tariffs` is the sum of the prices that each [unit, campaign of the problem] pays."""
    count = len(problem.first) - 1
    contests = Contests(np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count))
    _rank(problem.first, problem.campaign, problem.value, problem.cost, tariffs, contests)
    return contests


@kernel
def _rank(
    first: np.ndarray,
    part: np.ndarray,
    value: np.ndarray,
    cost: np.ndarray,
    tariffs: np.ndarray,
    out: Contests,
) -> None:
    for j in range(len(first) - 1):
        winner, runner_up, best, second = -1, -1, 0.0, 0.0
        for b in range(first[j], first[j + 1]):
            score = value[b] - cost[b] * tariffs[MONEY, part[b]] - tariffs[COUNT, part[b]]
            if score > best:
                winner, runner_up, best, second = b, winner, score, best
            elif score > second:
                runner_up, second = b, score
        out.winner[j], out.runner_up[j], out.lead[j] = winner, runner_up, best - second


def rivals_of(
    has_goal: np.ndarray, first: np.ndarray, campaign: np.ndarray, contests: Contests, lineage: Lineage
) -> dict[int, list[int]]:
    """For each campaign with a goal, those that most often rank highest where it, or one below it, bids."""
    if not has_goal.any() or not len(campaign):
        return {}
    impression = np.arange(len(first) - 1).repeat(np.diff(first))
    bids = np.flatnonzero(impression % (len(first) // _RIVAL_IMPRESSIONS + 1) == 0)
    owners = lineage.levels[:, campaign[bids]]
    level, which = np.nonzero(has_goal[owners])
    owner, impression = owners[level, which], impression[bids[which]]
    rival = np.full(len(owner), UNKNOWN_CAMPAIGN)
    for ranked in (contests.runner_up[impression], contests.winner[impression]):
        is_other = (ranked >= 0) & (lineage.levels[:, campaign[ranked]] != owner).all(axis=0)
        rival = np.where(is_other, campaign[ranked], rival)
    pairs, counts = np.unique((owner * len(has_goal) + rival)[rival != UNKNOWN_CAMPAIGN], return_counts=True)
    rivals: dict[int, list[int]] = {}
    for pair in pairs[np.argsort(-counts, kind="stable")].tolist():
        if len(found := rivals.setdefault(pair // len(has_goal), [])) < RIVALS:
            found.append(pair % len(has_goal))
    return rivals
