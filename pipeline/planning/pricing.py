"""Finding the price of each limit from the sample and from how fast its campaign has to use it."""

from typing import Literal, NamedTuple

import numpy as np

from pipeline import lp
from pipeline.lp.program import COUNT, MONEY, Rows, joined
from pipeline.planning.audiences import coming_traffic
from pipeline.planning.capping import NO_GROUP, quantile_groups, without_refused
from pipeline.planning.contests import contests_of, rivals_of
from pipeline.planning.goals import margins_of, penalties_of, stretch_of
from pipeline.planning.horizon import Horizons
from pipeline.planning.lineage import Lineage
from pipeline.planning.pool import PricingSample, draw, draw_by_user, presence
from pipeline.planning.rows import Limit, Parts, rows_of

GAP = 1e-3  # far below the error of the sample

Caps = Literal["measured", "quantiles", "none"]


class Demand(NamedTuple):
    """What the campaigns need from the traffic. Arrays are indexed by campaign, or by [unit, campaign]."""

    terms: np.ndarray
    lineage: Lineage
    horizons: Horizons
    rates: np.ndarray  # what it should use for each impression that arrives while it is open
    realised_share: np.ndarray  # see Accounts.realised_share
    refused_share: np.ndarray  # the share of its would-be wins that frequency caps refuse
    horizon_ms: float | None  # how far ahead to predict the traffic. None takes the sample as it is
    caps: Caps


class Estimate(NamedTuple):
    """What the LP says of each [unit, campaign], with those below it. With no bids, that means nothing."""

    solution: lp.Solution
    start: np.ndarray  # for the next solve
    prices: np.ndarray  # on the shards' scale
    soft_prices: np.ndarray
    headroom: np.ndarray  # how far its price could rise, on average, before it lost its wins
    mean_use: np.ndarray  # what a win uses
    worth: np.ndarray  # its bids' value for each unit that they use
    target_rates: np.ndarray  # what it should use for each impression now
    reach: np.ndarray  # what it can use for each impression: inf if all that it may, and nan if not known
    # The rest are by campaign.
    bids: np.ndarray  # how many it has in the draw
    best_value_per_cost: np.ndarray
    rivals: dict[int, list[int]]
    effective_impressions: float  # how many impressions of equal weight would tell as much as the draw


def estimate(
    sample: PricingSample, demand: Demand, *, start: np.ndarray, seed: int, time_limit_s: float | None
) -> Estimate:
    """Draw from the sample and solve its LP, starting from the prices in `start`."""
    rng, lineage, terms = np.random.default_rng(seed), demand.lineage, demand.terms
    if demand.horizon_ms is None:
        audience, shares = (
            np.zeros(len(sample.impressions), np.int64),
            sample.impressions["weight"].astype(float),
        )
    else:
        audience, shares = coming_traffic(sample, demand.horizon_ms, rng)
    drawn = (
        draw_by_user(sample, shares) if demand.caps == "quantiles" else draw(sample, shares, audience, rng)
    )
    present, sample = presence(drawn), drawn.sample
    own_bids = sample.by_campaign()
    bids = lineage.with_below(own_bids)
    present = np.where(bids > 0, lineage.with_below(own_bids * present) / np.maximum(bids, 1), 1)
    positive = np.maximum(sample.value, 0)
    usual_value = float(positive.sum(dtype=float) + 1) / (np.count_nonzero(positive) + 1)
    # A goal's bids may be worth nothing in themselves, and yet its bonus makes them as good as the others.
    has_goal = lineage.above(terms["has_goal"], 0).any(axis=0)
    value = lineage.with_below(sample.by_campaign(positive) + has_goal * usual_value * own_bids)
    use = np.stack([lineage.with_below(sample.by_campaign(sample.cost)), bids])
    mean_use, best = use / np.maximum(bids, 1), np.zeros(len(terms))
    np.maximum.at(best, sample.campaign, (positive / np.maximum(sample.cost, 1)).astype(float))
    np.maximum.at(best, lineage.levels.ravel(), np.tile(best, len(lineage.levels)))

    horizons = demand.horizons
    margins = margins_of(
        np.where(horizons.in_play, horizons.pacing["amount"][COUNT], np.inf), mean_use[MONEY], lineage
    )
    rates = demand.rates + margins / np.maximum(horizons.flight["future"], 1e-9)
    size = len(sample.impressions)
    amounts = rates / demand.realised_share * present * size
    penalties = penalties_of(terms, sample.value)
    limits = [Limit(MONEY, amounts[None, MONEY]), Limit(COUNT, amounts[None, COUNT], penalty=penalties)]

    sample = without_refused(sample, demand.refused_share, rng)
    part, parts = sample.campaign, Parts(np.zeros(len(terms), np.int64), np.arange(len(terms)))
    grouped = []
    if demand.caps == "quantiles":
        group, group_share = quantile_groups(drawn, terms)
        owners, each = np.zeros(len(group_share), np.int64), np.arange(len(group_share))
        owners[group[group != NO_GROUP]] = part[group != NO_GROUP]
        part = np.where(group == NO_GROUP, part, group + len(terms))
        parts = Parts(np.zeros(len(terms) + len(owners), np.int64), np.append(parts.campaign, owners))
        grouped = [Rows(group_share * size, each * 0 + COUNT, each * 0.0, each, each + len(terms))]
    tables, numbers = zip(*(rows_of(limit, parts, lineage) for limit in limits), strict=True)
    problem = lp.Problem(
        sample.first,
        part,
        sample.value.astype(float),
        sample.cost.astype(float),
        budget=np.full(len(parts.campaign), np.inf),
        weight=drawn.shares * size,
        rows=joined(*tables, *grouped),
    )
    before = len(problem.budget) + np.array([0, len(tables[0].limit)])[:, None]
    row = np.where(np.stack(numbers)[:, 0] >= 0, np.stack(numbers)[:, 0] + before, 0)
    first_prices = np.zeros(len(problem.budget) + len(problem.rows.limit))
    first_prices[row] = start
    solution = lp.solve(problem, start=first_prices, time_limit_s=time_limit_s, gap=GAP)
    prices = solution.prices[row]

    tariffs = lineage.above(prices, 0).sum(axis=1)[:, parts.campaign]
    contests = contests_of(problem, np.ascontiguousarray(tariffs))
    won = contests.winner[contests.winner >= 0]
    lead = contests.lead[contests.winner >= 0] * (problem.cost[won] > 0)
    leads, won_cost = (
        lineage.with_below(np.bincount(sample.campaign[won], each, len(terms)))
        for each in (lead, problem.cost[won])
    )
    used = np.stack(
        [np.bincount(parts.campaign, each, len(terms)) for each in (solution.spend, solution.wins)]
    )
    used = lineage.with_below(used)
    reach = np.where(used >= 0.99 * amounts, np.inf, used * demand.realised_share / (present * size))

    stretch = np.stack([np.ones(len(terms)), stretch_of(-prices[COUNT], penalties, terms)])
    # Money that stands in a goal's way has a price as large as the goal's, and must be enlarged alike.
    related = lineage.above(stretch[COUNT], 1).max(axis=0)
    np.maximum.at(related, lineage.levels.ravel(), np.tile(related, len(lineage.levels)))
    stretch[MONEY] = np.where(
        prices[MONEY] * mean_use[MONEY] > penalties[penalties > 0].min(initial=np.inf) / 2, related, 1
    )
    return Estimate(
        solution=solution,
        start=prices,
        prices=prices * stretch,
        soft_prices=np.where(stretch > 1, prices * stretch, solution.soft_prices[row]),
        headroom=np.stack([leads / np.maximum(won_cost, 1e-300), np.zeros(len(terms))]),
        mean_use=mean_use,
        worth=np.where(use > 0, value / np.maximum(use, 1), 1),
        target_rates=rates,
        reach=np.where(bids > 0, reach, np.nan),
        bids=bids,
        best_value_per_cost=best,
        rivals=rivals_of(terms["has_goal"] > 0, sample.first, sample.campaign, contests, lineage),
        effective_impressions=1 / (drawn.shares**2).sum(),
    )
