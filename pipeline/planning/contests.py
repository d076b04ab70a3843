"""What the campaigns bid in the LP, and once it is solved, who wins, by how much and against whom."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import kernel
from pipeline.engine.roster import UNKNOWN_CAMPAIGN
from pipeline.lp import Problem
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.lineage import Lineage
from pipeline.planning.sliced_lp import SlicedLp

RIVALS = 3
_RIVAL_IMPRESSIONS = 2000  # enough to tell who the chief rivals are


class Offers(NamedTuple):
    """The bids of each campaign and of those below it. The campaign is the last axis."""

    drawn: np.ndarray  # by slice: how many
    traffic: np.ndarray  # by slice: how many they stand for
    mean_use: np.ndarray  # by unit
    worth: np.ndarray  # by unit: their value for each unit that they use
    best_value_per_cost: np.ndarray

    @property
    def bids(self) -> np.ndarray:
        return self.drawn.sum(axis=0)


def offers_of(program: SlicedLp, terms: np.ndarray, lineage: Lineage) -> Offers:
    problem, sums = program.problem, np.zeros((len(program.cells), 5))
    _sum_offers(problem.first, problem.campaign, problem.value, problem.cost, program.weight, sums)
    drawn, traffic, value, cost = (program.by_cell(each) for each in sums.T[:4])
    # A goal's bids may be worth nothing in themselves, and yet its bonus makes them as good as the others.
    value += lineage.above(terms["has_goal"], 0).any(axis=0) * drawn * (value.sum() + 1) / (drawn.sum() + 1)
    drawn, traffic, value, cost = map(lineage.with_below, (drawn, traffic, value, cost))
    use, best = np.stack([cost.sum(axis=0), drawn.sum(axis=0)]), np.zeros(len(terms))
    np.maximum.at(best, program.cells % len(terms), sums[:, 4])
    worth = np.where(use > 0, value.sum(axis=0) / np.maximum(use, 1), 1)
    return Offers(drawn, traffic, use / np.maximum(use[COUNT], 1), worth, lineage.most_below(best))


@kernel
def _sum_offers(
    first: np.ndarray,
    part: np.ndarray,
    value: np.ndarray,
    cost: np.ndarray,
    weight: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up each part's bids, weights, values and costs, and find its best value for money."""
    for j in range(len(weight)):
        for b in range(first[j], first[j + 1]):
            sums = out[part[b]]
            sums[0] += 1
            sums[1] += weight[j]
            sums[2] += max(value[b], 0)
            sums[3] += cost[b]
            if value[b] > sums[4] * cost[b] and cost[b] > 0:
                sums[4] = value[b] / cost[b]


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


def headroom_of(program: SlicedLp, contests: Contests, lineage: Lineage) -> np.ndarray:
    """Each campaign's lead over the runners-up in its wins, for each micro that they cost."""
    problem, won = program.problem, contests.winner[contests.winner >= 0]
    lead, cost = (
        lineage.with_below(
            program.by_cell(np.bincount(problem.campaign[won], each, len(program.cells))).sum(axis=0)
        )
        for each in (contests.lead[contests.winner >= 0] * (problem.cost[won] > 0), problem.cost[won])
    )
    return lead / np.maximum(cost, 1e-300)


def rivals_of(
    program: SlicedLp, contests: Contests, has_goal: np.ndarray, lineage: Lineage
) -> dict[int, list[int]]:
    """For each campaign with a goal, those that most often rank highest where it, or one below it, bids."""
    if not has_goal.any() or not len(program.cells):
        return {}
    first, campaign = program.problem.first, program.parts.campaign[program.problem.campaign]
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
