"""The planner turns the shards' statements and past traffic into a plan for each shard (docs/pricing.md)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine.bounds import DAY_MS, HOUR_MS
from pipeline.engine.clock import LATE_MS
from pipeline.engine.entries import PLANNED_GOAL, Plan
from pipeline.engine.roster import Listing, Roster
from pipeline.engine.rules import Rule
from pipeline.engine.statement import Statement
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.accounts import Accounts
from pipeline.planning.audiences import BASE
from pipeline.planning.horizon import horizons
from pipeline.planning.memory import CarryOver
from pipeline.planning.paces import PlanInputs, goal_paces, published_paces, rolling_paces
from pipeline.planning.pool import PricingSample
from pipeline.planning.pricing import Caps, Demand, Estimate, estimate
from pipeline.planning.projections import LONGEST_INTERVAL_MS, Projection, projections_of
from pipeline.traffic.forecast import forecast
from pipeline.traffic.past import Traffic

# Plans come every 1/8 of what is left of a period, but between 1/400 and 1/30 of the whole period apart.
_WIDEST, _NARROWEST, _OF_REST = 1 / 30, 1 / 400, 1 / 8
_FIRST_IMPRESSIONS = 100  # a surge of fewer impressions brings no early plan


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


class _KeptEstimate(NamedTuple):
    """An estimate that a published rule reuses for a day, or until there is an edit or a campaign opens."""

    estimate: Estimate
    in_play: np.ndarray
    until_ms: int


class Planner:
    def __init__(self, settings: PlannerSettings, shards: int) -> None:
        self._settings, self._shards = settings, shards
        self._listings: Sequence[Listing] = ()
        self._roster = Roster()
        self._carried = CarryOver(self._roster, shards)
        self._kept: _KeptEstimate | None = None
        self._clock_ms = self._seen = self._due_ms = 0
        self._due_seen = 0.0

    def due(self, listings: Sequence[Listing], statements: Sequence[Statement], traffic: Traffic) -> bool:
        if not listings or len(statements) < self._shards:
            return False
        seen = sum(statement.seen for statement in statements)
        edited = listings is not self._listings and listings != self._listings
        is_current = self._clock_ms - LATE_MS <= traffic.clock_ms < self._due_ms
        return (edited or not is_current or seen >= self._due_seen) and traffic.has_sample

    def plan(
        self,
        listings: Sequence[Listing],
        statements: Sequence[Statement],
        traffic: Traffic,
        time_limit_s: float | None = None,
    ) -> Advice:
        """Make a plan for each shard. Call this only when `due` says so."""
        if listings != self._listings:
            self._roster, self._kept = Roster(listings), None
            self._carried = CarryOver(self._roster, self._shards, self._carried)
        self._listings = listings
        settings, terms, carried = self._settings, self._roster.terms, self._carried
        inputs = self._gather_inputs(statements, traffic)
        found, in_play = self._estimate(inputs, traffic, time_limit_s), inputs.horizons.in_play

        is_rolling = settings.rule == Rule.ROLLING
        if is_rolling:
            money = rolling_paces(inputs, found)
        else:
            money = published_paces(inputs, found, settings.rule, settings.gamma, settings.kappa)
        paces = np.stack([money, goal_paces(inputs, found, is_solved_again=is_rolling)])
        # A campaign with no bids in the sample gets no pace, and so its shards pace it by the clock.
        paced = in_play & (found.bids > 0) & inputs.horizons.is_spread
        paced[MONEY] &= settings.rule != Rule.GREEDY
        carried.paces = np.where(paced[:, None], paces, np.zeros(1, paces.dtype))
        carried.prices, carried.reach = found.start, np.where(in_play, found.reach, carried.reach)
        # A shard whose clock is over an hour behind gets no plan, as the pace that it has suits it better.
        lagging = {each.shard for each in statements if 0 < each.clock_ms < inputs.now_ms - HOUR_MS}
        plans = {
            shard: _plan_of(settings.rule, inputs.now_ms, terms, paces[:, shard], paced)
            for shard in range(self._shards)
            if paced.any() and shard not in lagging
        }
        prices = np.where(paced, paces["price"][:, 0], inputs.quoted_prices * in_play)
        return Advice(
            plans=plans,
            projections=projections_of(self._roster, inputs, found, prices, carried.reach),
            clock_ms=inputs.now_ms,
            solve_seconds=found.solution.seconds,
            gap=found.solution.gap,
            interval_ms=inputs.interval_ms,
            due_ms=self._due_ms,
        )

    def _gather_inputs(self, statements: Sequence[Statement], traffic: Traffic) -> PlanInputs:
        """Gather what the plan is made from, and set when the next plan is due."""
        now_ms, carried = traffic.clock_ms, self._carried
        accounts = Accounts.of(self._roster, statements, self._shards)
        carried.note(accounts)
        first_ms, counts = traffic.counts()
        curve = forecast(first_ms, counts, now_ms)
        horizon = horizons(self._roster, carried.lineage, accounts, curve, now_ms)

        playing = horizon.pacing[horizon.in_play & np.isfinite(horizon.pacing["left"])]
        wanted_ms = np.clip(
            _OF_REST * playing["left_ms"], _NARROWEST * playing["whole_ms"], _WIDEST * playing["whole_ms"]
        )
        interval_ms = max(int(wanted_ms.min(initial=LONGEST_INTERVAL_MS)), 1)
        seen = int(accounts.seen.sum())
        sampled = sum(int((each.impressions["time_ms"] > self._clock_ms).sum()) for each in traffic.samples())
        unsampled = max(seen - self._seen - sampled, 0)

        self._clock_ms, self._seen = now_ms, seen
        self._due_ms = int(horizon.edge_ms.min(initial=now_ms + interval_ms))
        # Plan sooner if twice the expected traffic comes, or if all known traffic grows by 70%.
        surge = min(2 * float(curve.between(now_ms, now_ms + interval_ms)), 0.7 * counts.sum())
        self._due_seen = seen + max(surge, _FIRST_IMPRESSIONS)
        return PlanInputs(
            now_ms=now_ms,
            interval_ms=interval_ms,
            curve=curve,
            terms=self._roster.terms,
            lineage=carried.lineage,
            accounts=accounts,
            horizons=horizon,
            shard_shares=carried.shard_shares,
            refused_share=carried.refused_share * (self._settings.caps == "measured"),
            last_paces=carried.paces,
            unsampled=unsampled,
        )

    def _estimate(self, inputs: PlanInputs, traffic: Traffic, time_limit_s: float | None) -> Estimate:
        horizon, now_ms, terms, in_play = (
            inputs.horizons,
            inputs.now_ms,
            inputs.terms,
            inputs.horizons.in_play,
        )
        kept, is_rolling = self._kept, self._settings.rule == Rule.ROLLING
        if kept and 0 < kept.until_ms - now_ms <= DAY_MS and not (in_play & ~kept.in_play).any():
            return kept.estimate

        pacing, haste = horizon.pacing, horizon.haste
        left, traffic_left = pacing["left"].copy(), pacing["future"].copy()
        if not is_rolling:
            left[MONEY] += pacing["used"][MONEY]
            traffic_left[MONEY] += pacing["past"][MONEY]
        soon = np.minimum(inputs.impressions_before_next_plan, traffic_left)
        traffic_left = np.maximum(np.where(horizon.is_spread, traffic_left, soon), 1e-9)

        sample = PricingSample.of(traffic.samples(), self._roster, in_play)
        left_ms = pacing["left_ms"][MONEY, in_play]
        demand = Demand(
            terms=terms,
            lineage=inputs.lineage,
            horizons=horizon,
            rates=left * haste / traffic_left,
            realised_share=inputs.accounts.realised_share(terms, inputs.lineage),
            refused_share=inputs.refused_share,
            horizon_ms=float(np.median(left_ms)) if is_rolling and in_play.any() else None,
            caps=self._settings.caps,
        )
        found = estimate(
            sample, demand, start=self._carried.prices, seed=self._seen, time_limit_s=time_limit_s
        )
        if not is_rolling and sample.impressions["weight"].sum() >= BASE.least_impressions:
            self._kept = _KeptEstimate(found, in_play, now_ms + DAY_MS)
        return found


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
