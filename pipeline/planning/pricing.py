"""One solve: draw the traffic to come, solve its LP, and read off the prices and the plan."""

from typing import NamedTuple

import numpy as np

from pipeline.lp.program import COUNT, MONEY
from pipeline.planning import contests
from pipeline.planning.audiences import coming_traffic
from pipeline.planning.capping import quantile_groups
from pipeline.planning.coming_bids import STANDS_IN_MS, Booking, Exposure, coming_bids_of, exposure_of
from pipeline.planning.demand import Demand, limits_of, stand_in_budgets, with_parents
from pipeline.planning.drawing import Draw, Wanted, draw
from pipeline.planning.evenness import FULL, evened, refilled
from pipeline.planning.goals import margins_of, on_shards_scale, penalties_of
from pipeline.planning.habits import habits_of
from pipeline.planning.pool import Pool
from pipeline.planning.rows import Limit
from pipeline.planning.sliced_lp import SlicedLp, Solved
from pipeline.planning.slices import Slices, edges_of

_FEW_WINS = 10  # A slice's planned share leans on its share of the traffic as much as on so many drawn wins.


class Estimate(NamedTuple):
    """What the LP says of each [unit, campaign], with those below it. With no bids, that means nothing."""

    prices: np.ndarray  # for the present, on the shards' scale
    soft_prices: np.ndarray
    mean_use: np.ndarray  # what a win uses
    worth: np.ndarray  # its bids' value for each unit that they use
    target_rates: np.ndarray  # what it should use for each impression now
    reach: np.ndarray  # what it can use for each impression: inf if all that it may, and nan if not known
    # The rest are by campaign.
    headroom: np.ndarray  # how far the price of its money could rise, on average, before it lost its wins
    bids: np.ndarray  # how many it has in the draw
    best_value_per_cost: np.ndarray
    rivals: dict[int, list[int]]
    shape: np.ndarray  # [slice, campaign]: the share of its coming spend that is planned for each slice
    edges_ms: np.ndarray  # of the slices
    start: np.ndarray  # [limit, campaign]: the prices from which to start the next solve
    effective_impressions: float  # how many impressions of equal weight would tell as much as the draw
    gap: float
    seconds: float


def estimate(
    pool: Pool, demand: Demand, *, start: np.ndarray, seed: int, time_limit_s: float | None
) -> Estimate:
    terms, lineage, horizons = demand.roster.terms, demand.lineage, demand.horizons
    is_alive = horizons.is_alive if demand.looks_ahead else horizons.in_play
    may_stand_in = (terms["paused"] == 0) & (terms["house"] == 0) & (pool.bid_counts > 0) & demand.looks_ahead
    may_stand_in &= terms["end_ms"] > demand.now_ms - STANDS_IN_MS
    booking = Booking.of(terms, demand.roster.calendar, is_alive, may_stand_in, pool)
    edges_ms, drawn = _draw(pool, demand, booking, seed)
    exposure = exposure_of(pool, drawn, booking)
    budgets, exposure = stand_in_budgets(demand, exposure), with_parents(exposure, lineage)
    coming = coming_bids_of(pool, drawn, booking, budgets.sum(axis=1) > 0, demand.refused_share, seed)
    groups = None
    if demand.caps == "quantiles":
        impression = np.arange(len(drawn.source)).repeat(np.diff(coming.first))
        owners, campaign = pool.impressions[drawn.source[impression]], coming.cell % len(terms)
        campaign *= coming.cell < budgets.size  # Stand-ins have no caps.
        owners["audience_hash"] += drawn.slice[impression]  # A user who is drawn for two slices is two users.
        groups = quantile_groups(owners, drawn.weight[impression], campaign, coming.value, terms)
    program = SlicedLp(coming, drawn.weight, lineage, budgets, groups, time_limit_s)

    offers = contests.offers_of(program, terms, lineage)
    goals = np.where(is_alive, horizons.pacing["amount"][COUNT], np.inf)
    penalties = penalties_of(terms, coming.value)
    limits = limits_of(
        demand, edges_ms, exposure.seen, margins_of(goals, offers.mean_use[MONEY], lineage), penalties
    )
    has_slices = len(edges_ms) > 2
    solved = free = program.solve(limits, start[:, None], roughly=has_slices)
    if has_slices:
        noise = offers.mean_use * np.average(drawn.weight, weights=drawn.weight * (drawn.slice == 0))
        solved = _solve_in_step(program, limits, free, offers.traffic * horizons.is_spread[:, None], noise)

    prices, soft_prices = (_by_unit(each, limits) for each in (solved.prices, solved.soft_prices))
    ranked = contests.contests_of(program.problem, program.tariffs(prices))
    amounts = np.stack(
        [
            np.min([each.amount.sum(axis=0) for each in limits if each.unit == unit], axis=0)
            for unit in (MONEY, COUNT)
        ]
    )
    used, seen = (
        np.maximum(free.use.sum(axis=1), solved.use.sum(axis=1)),
        np.maximum(exposure.seen.sum(axis=0), 1e-300),
    )
    reach = np.where(used >= FULL * amounts, np.inf, used * demand.realised_share / seen)
    planned = _planned(solved, offers)
    present = on_shards_scale(prices[:, 0], offers.mean_use[MONEY], penalties, terms, lineage)
    return Estimate(
        prices=present,
        soft_prices=np.where(present == prices[:, 0], soft_prices[:, 0], present),
        mean_use=offers.mean_use,
        worth=offers.worth,
        target_rates=_target_rates(limits, planned, exposure) * demand.realised_share,
        reach=np.where(offers.bids > 0, reach, np.nan),
        headroom=contests.headroom_of(program, ranked, lineage),
        bids=offers.bids,
        best_value_per_cost=offers.best_value_per_cost,
        rivals=contests.rivals_of(program, ranked, terms["has_goal"] > 0, lineage),
        shape=_shape(planned[MONEY], exposure),
        edges_ms=edges_ms,
        start=np.where(
            offers.bids > 0,
            free.soft_prices[:, 0],
            np.where(free.soft_prices[:, -1] > 0, free.soft_prices[:, -1], start),
        ),
        effective_impressions=drawn.weight.sum() ** 2 / (drawn.weight**2).sum(),
        gap=solved.solution.gap,
        seconds=program.seconds,
    )


def _draw(pool: Pool, demand: Demand, booking: Booking, seed: int) -> tuple[np.ndarray, Draw]:
    """The edges of the slices, and the traffic to come in them."""
    terms, horizons, now_ms = demand.roster.terms, demand.horizons, demand.now_ms
    rng = np.random.default_rng(seed)
    matters = booking.is_alive | (booking.may_stand_in & (terms["end_ms"] <= now_ms))
    habits, playing = habits_of(pool, terms, matters, demand.local), horizons.pacing[MONEY, horizons.in_play]
    edges_ms = np.array([now_ms, now_ms + 1])
    audience, weights = np.zeros(len(pool.impressions), np.uint8), pool.impressions["weight"].astype(float)
    if demand.looks_ahead:
        edges_ms = edges_of(terms, horizons, habits, demand.local, now_ms)
        # Audiences are told apart by the campaigns that are always bid for, or else they would be mere times.
        is_steady = booking.is_alive & (pool.seen_from_ms == 0) & ~habits.has_habit
        horizon_ms = float(np.median(playing["left_ms"]) if len(playing) else edges_ms[-1] - now_ms)
        audience, weights = coming_traffic(pool, terms["key"] * is_steady, horizon_ms, rng)
    wanted = Wanted(
        playing["until_ms"],
        pool.seen_from_ms[horizons.in_play],
        demand.served,
        by_user=demand.caps == "quantiles",
    )
    slices = Slices.between(edges_ms, demand.curve, demand.local)
    return edges_ms, draw(pool, weights, audience, habits, slices, wanted, rng)


def _solve_in_step(
    program: SlicedLp, limits: list[Limit], free: Solved, even: np.ndarray, noise: np.ndarray
) -> Solved:
    """Solve exactly, with the limits that strayed in the `free` solve held to their traffic."""
    in_step = [
        evened(limit, prices[:-1], free.use[limit.unit], even[limit.unit], noise[limit.unit])
        for limit, prices in zip(limits, free.soft_prices, strict=True)
    ]
    rough = free
    if any(new is not old for new, old in zip(in_step, limits, strict=True)):
        rough = program.solve(in_step, free.soft_prices, roughly=True)
        in_step = [
            new if new is old else refilled(old, new, prices[:-1], rough.use[new.unit])
            for new, old, prices in zip(in_step, limits, rough.soft_prices, strict=True)
        ]
    return program.solve(in_step, rough.soft_prices)


def _by_unit(prices: np.ndarray, limits: list[Limit]) -> np.ndarray:
    units = np.array([limit.unit for limit in limits])
    return np.stack([prices[units == unit].sum(axis=0) for unit in (MONEY, COUNT)])


def _planned(solved: Solved, offers: contests.Offers) -> np.ndarray:
    """In proportion to what each [unit, slice, campaign] is to use. A few drawn wins say little of that."""
    traffic = offers.traffic / np.maximum(offers.traffic.sum(axis=0), 1e-300)
    use = solved.soft_use
    wins = (use[COUNT] / np.maximum(offers.traffic, 1e-300) * offers.drawn).sum(axis=0)
    shares = use / np.maximum(use.sum(axis=1, keepdims=True), 1e-300)
    return shares * wins + traffic * _FEW_WINS


def _target_rates(limits: list[Limit], planned: np.ndarray, exposure: Exposure) -> np.ndarray:
    """The present slice's part of each limit, by the plan, for each impression. The tightest counts."""
    rates = np.full((2, planned.shape[-1]), np.inf)
    for limit in limits:
        is_present = np.broadcast_to(limit.period == 0, limit.amount.shape)
        share = (planned[limit.unit, 0] + 1e-300) / ((planned[limit.unit] * is_present).sum(axis=0) + 1e-300)
        rate = (
            np.where(is_present, limit.amount, 0).sum(axis=0) * share / np.maximum(exposure.seen[0], 1e-200)
        )
        rates[limit.unit] = np.minimum(rates[limit.unit], rate)
    return rates


def _shape(planned: np.ndarray, exposure: Exposure) -> np.ndarray:
    """Where the pool does not speak for a campaign, it is planned to spend at its mean rate."""
    mean_rate = (planned.sum(axis=0) + 1e-30) / (exposure.seen.sum(axis=0) + 1e-30)
    spend = planned + mean_rate * np.maximum(exposure.open - exposure.seen, 0) + 1e-60 * exposure.open
    return spend / np.maximum(spend.sum(axis=0), 1e-300)
