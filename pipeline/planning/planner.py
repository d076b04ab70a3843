"""The planner: from the shards' statements and the traffic so far, a plan for each shard."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine.entries import Plan
from pipeline.engine.roster import Listing, Roster, look_up
from pipeline.engine.rules import PACE, Rule
from pipeline.engine.statement import Statement
from pipeline.planning import lp
from pipeline.planning.sample import join, thin
from pipeline.planning.traffic import Traffic


class PlannerSettings(Struct, frozen=True):
    rule: Rule = Rule.ROLLING
    gamma: float | None = None
    kappa: float | None = None


class Outlook(NamedTuple):
    price: float
    planned_micros: int  # what should be spent by now
    forecast_micros: int  # the spend expected by the end of the flight


class Advice(NamedTuple):
    plans: dict[int, Plan]  # by shard
    outlooks: dict[str, Outlook]  # by campaign id
    clock_ms: int
    solve_seconds: float
    gap: float


class Planner:
    def __init__(self, settings: PlannerSettings, shards: int) -> None:
        self._settings, self._shards = settings, shards
        self._seen = self._clock_ms = 0

    def due(self, listings: Sequence[Listing], statements: Sequence[Statement], traffic: Traffic) -> bool:
        seen = sum(statement.seen for statement in statements)
        return seen > self._seen + 200 and (
            seen > 2 * self._seen or traffic.clock_ms > self._clock_ms + 120_000
        )

    def plan(
        self,
        listings: Sequence[Listing],
        statements: Sequence[Statement],
        traffic: Traffic,
        time_limit_s: float | None = None,
    ) -> Advice:
        roster, now_ms = Roster(listings), traffic.clock_ms
        terms = roster.terms
        self._seen, self._clock_ms = sum(statement.seen for statement in statements), now_ms
        committed = np.zeros((self._shards, len(terms)))
        for statement in statements:
            rows = np.empty(len(statement.lines), np.int64)
            look_up(roster.by_key, statement.lines["key"].copy(), rows)
            committed[statement.shard, rows] = (
                statement.lines["spend_micros"] + statement.lines["held_micros"]
            )
        left = np.maximum(terms["budget_micros"] - committed.sum(0), 1)
        left_ms = np.maximum(terms["end_ms"] - now_ms, 1)
        sample = thin(join(traffic.samples()[-10:]), 200_000)
        span_ms = max(now_ms - sample.rows["time_ms"].min(initial=now_ms), 1)
        rows = np.empty(len(sample.bids), np.int64)
        look_up(roster.by_key, sample.bids["key"].copy(), rows)
        live = (terms["start_ms"] <= now_ms) & (now_ms < terms["end_ms"]) & (terms["paused"] == 0)
        problem = lp.Problem(
            np.append(0, sample.rows["bids"].cumsum()),
            rows,
            sample.bids["value"],
            sample.bids["cost"],
            live * left * span_ms / left_ms,
            sample.rows["weight"],
        )
        solution = lp.solve(problem, time_limit_s=time_limit_s, gap=1e-3)
        plans = {}
        for shard in range(self._shards) if self._settings.rule != Rule.GREEDY else ():
            paces = np.zeros(len(terms), PACE)
            paces["price"], paces["lift"], paces["gain"] = solution.prices, 0.3, 3 * self._shards / left
            paces["anchor_micros"], paces["micros_per_ms"] = committed[shard], left / left_ms / self._shards
            paces["from_ms"], paces["until_ms"], paces["step_ms"] = now_ms, terms["end_ms"], left_ms // 1000
            keys, versions = terms["key"][live], terms["version"][live]
            plans[shard] = Plan(self._settings.rule, now_ms, keys, versions, paces[live])
        share = np.clip(
            (now_ms - terms["start_ms"]) / np.maximum(terms["end_ms"] - terms["start_ms"], 1), 0, 1
        )
        outlooks = {
            listing.campaign.id: Outlook(
                float(solution.prices[row]),
                int(listing.campaign.budget_micros * share[row]),
                listing.campaign.budget_micros,
            )
            for row, listing in roster.listings.items()
        }
        return Advice(plans, outlooks, now_ms, solution.seconds, solution.gap)
