"""The planner turns the shards' statements and past traffic into a plan for each shard (docs/pricing.md).

A plan is cheap, and one is made at least every 15 minutes. The LP is solved only for some of them, when
there is something to learn. The plans in between carry the same prices on along the traffic forecast.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine.bounds import DAY_MS
from pipeline.engine.clock import LATE_MS
from pipeline.engine.entries import PLANNED_GOAL, Plan
from pipeline.engine.roster import Listing, Roster
from pipeline.engine.rules import Rule
from pipeline.engine.statement import Statement
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.accounts import Accounts
from pipeline.planning.audiences import BASE
from pipeline.planning.demand import Caps, Demand
from pipeline.planning.drawing import MOST_DRAWN
from pipeline.planning.horizon import horizons
from pipeline.planning.memory import CarryOver
from pipeline.planning.paces import PlanInputs, continued_paces, goal_paces, published_paces, rolling_paces
from pipeline.planning.pool import Pool
from pipeline.planning.pricing import Estimate, estimate
from pipeline.planning.projections import Projection, projections_of
from pipeline.planning.timing import (
    LONGEST_INTERVAL_MS,
    news_after,
    next_edge_ms,
    solve_early_after,
    solve_interval_ms,
)
from pipeline.traffic.forecast import Curve, forecast
from pipeline.traffic.local_time import UTC, LocalTime
from pipeline.traffic.past import Traffic

_ENOUGH_FOR_EACH_SHARD = 100  # After so many impressions for each, a shard with no clock yet counts as idle.


class PlannerSettings(Struct, frozen=True):
    rule: Rule = Rule.ROLLING
    gamma: float | None = None
    kappa: float | None = None
    caps: Caps = "measured"


class Advice(NamedTuple):
    plans: dict[int, Plan]  # by shard
    projections: dict[str, Projection]  # by campaign id
    clock_ms: int
    solve_seconds: float
    gap: float
    interval_ms: int = LONGEST_INTERVAL_MS  # the present time between plans
    due_ms: int = 0  # the time of the next plan, unless traffic surges


class _Solve(NamedTuple):
    """The last solve, and when it will be out of date."""

    estimate: Estimate
    curve: Curve
    clock_ms: int
    seen: int
    due_ms: int
    news: float  # So many more impressions would tell much that it did not know.
    # A published rule keeps its estimate until this time, unless a campaign opens that was not in play.
    kept_until_ms: int
    in_play: np.ndarray
    edge_ms: np.ndarray  # by campaign: after this, the estimate does not speak for it


class Planner:
    def __init__(self, settings: PlannerSettings, shards: int, *, projects: bool = True) -> None:
        """Unless it `projects`, its advice has no projections. They are only for people to read."""
        self._settings, self._shards, self._projects = settings, shards, projects
        self._listings: Sequence[Listing] = ()
        self._roster, self._local = Roster(), UTC
        self._carried = CarryOver(self._roster, shards)
        self._last: _Solve | None = None
        self._clock_ms = self._due_ms = self._seen = 0
        self._due_seen = 0.0

    def due(self, listings: Sequence[Listing], statements: Sequence[Statement], traffic: Traffic) -> bool:
        if not listings or len(statements) < self._shards:
            return False
        is_edited = listings is not self._listings and listings != self._listings
        is_current = self._clock_ms - LATE_MS <= traffic.clock_ms < self._due_ms
        has_surged = self._last is None or sum(each.seen for each in statements) >= self._due_seen
        if not ((is_edited or not is_current or has_surged) and traffic.has_sample):
            return False
        # At a cold start, a plan from only some shards' traffic would price budgets far too low.
        return (
            all(each.clock_ms for each in statements)
            or traffic.counts()[1].sum() >= _ENOUGH_FOR_EACH_SHARD * self._shards
        )

    def plan(
        self,
        listings: Sequence[Listing],
        statements: Sequence[Statement],
        traffic: Traffic,
        time_limit_s: float | None = None,
    ) -> Advice:
        """Make a plan for each shard. Call this only when `due` says so."""
        if listings != self._listings:
            self._roster, self._last = Roster(listings), None
            self._local = LocalTime(listing.campaign for listing in listings)
            self._carried = CarryOver(self._roster, self._shards, self._carried)
        self._listings = listings
        now_ms, carried, last = traffic.clock_ms, self._carried, self._last
        accounts = Accounts.of(self._roster, statements, self._shards)
        seen = int(accounts.seen.sum())
        is_recent = last and last.clock_ms <= now_ms < last.due_ms and seen < last.seen + MOST_DRAWN
        if last and is_recent and seen < self._due_seen:
            inputs = self._inputs(accounts, last.curve, now_ms, unsampled=0)
        else:
            inputs, last = self._solve(accounts, traffic, time_limit_s)
        paces, paced = self._paces(inputs, last, is_fresh=last is not self._last)
        self._last, self._clock_ms, self._seen = last, now_ms, seen
        self._due_ms = min(now_ms + inputs.interval_ms, last.due_ms)
        expected = float(last.curve.between(last.clock_ms, self._due_ms))
        self._due_seen = last.seen + solve_early_after(
            expected, inputs.impressions_before_next_plan, last.news
        )

        carried.paces = np.where(paced[:, None], paces, np.zeros(1, paces.dtype))
        projections = {}
        if self._projects:
            prices = np.where(paced, paces["price"][:, 0], inputs.quoted_prices * inputs.horizons.in_play)
            projections = projections_of(self._roster, inputs, last.estimate, prices, carried)
        if self._settings.rule == Rule.ROLLING:
            rates = np.where(paced, last.estimate.target_rates, np.nan)
            carried.follow(inputs.horizons, rates, float(inputs.curve.between(now_ms, self._due_ms)))
        lags = accounts.lags(now_ms)  # Such a shard gets no plan, as the pace that it has suits it better.
        plans = {
            shard: _plan_of(self._settings.rule, now_ms, inputs.terms, paces[:, shard], paced)
            for shard in range(self._shards)
            if paced.any() and not lags[shard]
        }
        return Advice(
            plans=plans,
            projections=projections,
            clock_ms=now_ms,
            solve_seconds=last.estimate.seconds,
            gap=last.estimate.gap,
            interval_ms=inputs.interval_ms,
            due_ms=self._due_ms,
        )

    def _inputs(self, accounts: Accounts, curve: Curve, now_ms: int, unsampled: int) -> PlanInputs:
        carried = self._carried
        found = horizons(self._roster, carried.lineage, accounts, curve, now_ms)
        return PlanInputs(
            now_ms=now_ms,
            interval_ms=min(solve_interval_ms(found, curve, now_ms), LONGEST_INTERVAL_MS),
            curve=curve,
            terms=self._roster.terms,
            lineage=carried.lineage,
            accounts=accounts,
            horizons=found,
            shard_shares=carried.shard_shares,
            refused_share=carried.refused_share * (self._settings.caps == "measured"),
            last_paces=carried.paces,
            unsampled=unsampled,
        )

    def _solve(
        self, accounts: Accounts, traffic: Traffic, time_limit_s: float | None
    ) -> tuple[PlanInputs, _Solve]:
        now_ms, seen, carried, last = traffic.clock_ms, int(accounts.seen.sum()), self._carried, self._last
        carried.note(accounts)
        # Shards report at different times, and the newest ticks would look quiet while some have yet to.
        reported_ms = accounts.reported_until_ms(now_ms)
        first_ms, counts = traffic.counts(reported_ms)
        curve = forecast(first_ms, counts, reported_ms, self._local)
        pool = Pool.of(traffic.samples(), self._roster)
        since_ms, since_seen = (last.clock_ms, last.seen) if last else (self._clock_ms, self._seen)
        sampled = len(pool.in_order_ms) - int(pool.in_order_ms.searchsorted(since_ms, "right"))
        inputs = self._inputs(accounts, curve, now_ms, unsampled=max(seen - since_seen - sampled, 0))
        in_play, looks_ahead = inputs.horizons.in_play, self._settings.rule == Rule.ROLLING

        until_ms = now_ms + solve_interval_ms(inputs.horizons, curve, now_ms)
        if last and 0 < last.kept_until_ms - now_ms <= DAY_MS and not (in_play & ~last.in_play).any():
            found, kept_until_ms, in_play = last.estimate, last.kept_until_ms, last.in_play
        else:
            demand = Demand(
                now_ms=now_ms,
                roster=self._roster,
                lineage=carried.lineage,
                local=self._local,
                curve=curve,
                horizons=inputs.horizons,
                realised_share=accounts.realised_share(inputs.terms, carried.lineage),
                refused_share=inputs.refused_share,
                served=float(curve.between(now_ms, until_ms)) if looks_ahead else np.inf,
                caps=self._settings.caps,
                looks_ahead=looks_ahead,
            )
            found = estimate(pool, demand, start=carried.prices, seed=seen, time_limit_s=time_limit_s)
            carried.prices = found.start
            carried.reach = np.where(in_play | (found.bids > 0), found.reach, carried.reach)
            is_kept = not looks_ahead and pool.impressions["weight"].sum() >= BASE.least_impressions
            kept_until_ms = (now_ms + DAY_MS) * is_kept

        due_ms = min(next_edge_ms(inputs.horizons), until_ms)
        if looks_ahead and len(found.edges_ms) > 2:
            due_ms = min(due_ms, int(found.edges_ms[1]))
        newest_ms = pool.seen_from_ms[in_play & ~carried.lineage.is_parent].max(initial=first_ms)
        news = news_after(curve, counts.sum(), newest_ms, now_ms)
        return inputs, _Solve(
            found, curve, now_ms, seen, due_ms, news, kept_until_ms, in_play, inputs.horizons.edge_ms
        )

    def _paces(self, inputs: PlanInputs, last: _Solve, is_fresh: bool) -> tuple[np.ndarray, np.ndarray]:
        """The paces of each [unit, shard, campaign], and whether each [unit, campaign] is to get them."""
        rule, gamma, kappa = self._settings.rule, self._settings.gamma, self._settings.kappa
        found, is_current = last.estimate, inputs.horizons.in_play & (inputs.now_ms < last.edge_ms)
        # A campaign with no bids in the draw gets no pace, and so its shards pace it by the clock.
        paced = is_current & (found.bids > 0) & inputs.horizons.is_spread
        # The price of a day's last minutes may be anything, and a shard would begin the next day with it.
        period = inputs.horizons.pacing
        paced &= ~(inputs.was_paced & (period["number"] > 0) & (period["left_ms"] < inputs.interval_ms))
        paced[MONEY] &= rule != Rule.GREEDY
        if rule != Rule.ROLLING:
            return np.stack(
                [
                    published_paces(inputs, found, rule, gamma, kappa),
                    goal_paces(inputs, found, is_solved_again=False),
                ]
            ), paced
        paces = np.stack([rolling_paces(inputs, found), goal_paces(inputs, found, is_solved_again=True)])
        if not is_fresh:
            continued = np.stack([continued_paces(inputs, found, unit) for unit in (MONEY, COUNT)])
            paces = np.where(inputs.was_paced[:, None], continued, paces)
        return paces, paced


def _plan_of(rule: Rule, now_ms: int, terms: np.ndarray, paces: np.ndarray, paced: np.ndarray) -> Plan:
    """One shard's plan. `paces` and `paced` are by [unit, campaign]."""
    owners, counted = terms[paced[COUNT]], paces[COUNT, paced[COUNT]]
    goals = np.empty(len(owners), PLANNED_GOAL)
    goals[["key", "version"]] = owners[["key", "version"]]
    for name in ("gain", "from_ms", "until_ms", "step_ms"):
        goals[name] = counted[name]
    goals["price_micros"], goals["lift_micros"] = counted["price"], counted["lift"]
    goals["anchor"], goals["per_ms"] = counted["anchor_micros"], counted["micros_per_ms"]
    keys, versions = terms["key"][paced[MONEY]], terms["version"][paced[MONEY]]
    return Plan(rule, now_ms, keys, versions, paces[MONEY, paced[MONEY]], goals)
