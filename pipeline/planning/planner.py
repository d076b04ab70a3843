"""The planner turns the shards' statements and past traffic into a plan for each shard (docs/pricing.md)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MINUTE_MS
from pipeline.engine.clock import LATE_MS
from pipeline.engine.entries import Plan
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Listing, Roster
from pipeline.engine.rules import Rule
from pipeline.engine.statement import Statement
from pipeline.planning.accounts import Accounts
from pipeline.planning.audiences import BASE
from pipeline.planning.horizon import horizons
from pipeline.planning.memory import CarryOver
from pipeline.planning.paces import PlanInputs, published_paces, rolling_paces
from pipeline.planning.pool import PricingSample
from pipeline.planning.pricing import Caps, Demand, Estimate, estimate
from pipeline.traffic.forecast import forecast
from pipeline.traffic.past import Traffic

LONGEST_INTERVAL_MS = 15 * MINUTE_MS
# Plans come every 1/8 of what is left of a period, but between 1/400 and 1/30 of the whole period apart.
_WIDEST, _NARROWEST, _OF_REST = 1 / 30, 1 / 400, 1 / 8
_FIRST_IMPRESSIONS = 100  # a surge of fewer impressions brings no early plan


class PlannerSettings(Struct, frozen=True):
    rule: Rule = Rule.ROLLING
    gamma: float | None = None
    kappa: float | None = None
    caps: Caps = "measured"


class Projection(NamedTuple):
    price: float
    planned_micros: int  # what should be spent by clock_ms
    forecast_micros: int  # the spend expected by the end of the flight
    clock_ms: int = 0
    planned_micros_per_s: float = 0.0
    # The rest are for a campaign with a goal.
    planned_impressions: int | None = None  # what should be delivered by clock_ms
    forecast_impressions: int | None = None  # what is expected to be delivered by the end of the flight
    bonus_micros: float = 0.0  # what its goal adds to the score of each bid
    rivals: tuple[str, ...] = ()  # the few campaigns that are planned to win most of what it bids for

    def planned_by(self, time_ms: int) -> int:
        elapsed_ms = min(max(time_ms - self.clock_ms, 0), 2 * LONGEST_INTERVAL_MS)
        return self.planned_micros + round(self.planned_micros_per_s * elapsed_ms / 1000)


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
        settings, terms = self._settings, self._roster.terms
        inputs = self._gather_inputs(statements, traffic)
        found, in_play = self._estimate(inputs, traffic, time_limit_s), inputs.in_play

        if settings.rule == Rule.ROLLING:
            paces = rolling_paces(inputs, found)
        else:
            paces = published_paces(inputs, found, settings.rule, settings.gamma, settings.kappa)
        # A campaign with no bids in the sample gets no pace, and so its shards pace it by the clock.
        paced = in_play & (found.bids > 0) & (terms["asap"] == 0)
        paced &= settings.rule != Rule.GREEDY
        paces[:, ~paced] = np.zeros(1, paces.dtype)
        self._carried.paces, self._carried.prices = paces, found.solution.prices
        # A shard whose clock is over an hour behind gets no plan, as the pace that it has suits it better.
        lagging = {each.shard for each in statements if 0 < each.clock_ms < inputs.now_ms - HOUR_MS}
        keys, versions = terms["key"][paced], terms["version"][paced]
        plans = {
            shard: Plan(settings.rule, inputs.now_ms, keys, versions, shard_paces[paced])
            for shard, shard_paces in enumerate(paces)
            if paced.any() and shard not in lagging
        }
        prices = np.where(paced, paces["price"][0], inputs.quoted_prices * in_play)
        return Advice(
            plans=plans,
            projections=self._projections(inputs, found, prices),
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
        horizon = horizons(self._roster, accounts, curve, now_ms)

        in_play = horizon["is_open"] & (horizon["money"] > 0)
        playing = horizon[in_play]
        wanted_ms = np.clip(
            _OF_REST * playing["left_ms"], _NARROWEST * playing["period_ms"], _WIDEST * playing["period_ms"]
        )
        interval_ms = max(int(wanted_ms.min(initial=LONGEST_INTERVAL_MS)), 1)
        seen = int(accounts.seen.sum())
        sampled = sum(int((each.impressions["time_ms"] > self._clock_ms).sum()) for each in traffic.samples())
        unsampled = max(seen - self._seen - sampled, 0)

        self._clock_ms, self._seen = now_ms, seen
        self._due_ms = int(horizon["edge_ms"].min(initial=now_ms + interval_ms))
        # Plan sooner if twice the expected traffic comes, or if all known traffic grows by 70%.
        surge = min(2 * float(curve.between(now_ms, now_ms + interval_ms)), 0.7 * counts.sum())
        self._due_seen = seen + max(surge, _FIRST_IMPRESSIONS)
        return PlanInputs(
            now_ms=now_ms,
            interval_ms=interval_ms,
            curve=curve,
            terms=self._roster.terms,
            accounts=accounts,
            horizons=horizon,
            in_play=in_play,
            shard_shares=carried.shard_shares,
            refused_share=carried.refused_share * (self._settings.caps == "measured"),
            last_paces=carried.paces,
            unsampled=unsampled,
        )

    def _estimate(self, inputs: PlanInputs, traffic: Traffic, time_limit_s: float | None) -> Estimate:
        horizon, now_ms, terms, in_play = inputs.horizons, inputs.now_ms, inputs.terms, inputs.in_play
        kept, is_rolling = self._kept, self._settings.rule == Rule.ROLLING
        if kept and 0 < kept.until_ms - now_ms <= DAY_MS and not (in_play & ~kept.in_play).any():
            return kept.estimate

        money, traffic_left = horizon["money"], horizon["future"]
        if not is_rolling:
            money, traffic_left = money + horizon["used"], traffic_left + horizon["past"]
        soon = inputs.impressions_before_next_plan
        traffic_left = np.maximum(np.where(terms["asap"], np.minimum(soon, traffic_left), traffic_left), 1e-9)
        rate = in_play * money / traffic_left / inputs.accounts.billed_share

        sample = PricingSample.of(traffic.samples(), self._roster, in_play)
        horizon_ms = float(np.median(horizon["left_ms"][in_play])) if is_rolling and in_play.any() else None
        demand = Demand(rate, inputs.refused_share, terms, horizon_ms, self._settings.caps)
        found = estimate(
            sample, demand, start=self._carried.prices, seed=self._seen, time_limit_s=time_limit_s
        )
        if not is_rolling and sample.impressions["weight"].sum() >= BASE.least_impressions:
            self._kept = _KeptEstimate(found, in_play, now_ms + DAY_MS)
        return found

    def _projections(self, inputs: PlanInputs, found: Estimate, prices: np.ndarray) -> dict[str, Projection]:
        horizon, accounts, carried = inputs.horizons, inputs.accounts, self._carried
        committed = accounts.committed.sum(axis=0)
        sellable = found.micros_per_impression * accounts.billed_share * horizon["future"]
        # With no bids in the sample, a campaign is expected to go on as it has gone.
        sellable = np.where(
            found.bids > 0, sellable, horizon["used"] * horizon["future"] / (horizon["past"] + 1)
        )
        unfilled = np.clip(1 - sellable / np.maximum(horizon["money"], 1), 0, 1)
        carried.unfilled = np.where(inputs.in_play, np.where(unfilled > 0.01, unfilled, 0), carried.unfilled)
        expected = committed + horizon["spendable"] * (1 - carried.unfilled)
        per_impression = (horizon["used"] + horizon["money"]) / np.maximum(
            horizon["past"] + horizon["future"], 1e-9
        )
        soon = inputs.impressions_before_next_plan
        per_s = horizon["is_open"] * per_impression * soon * 1000 / inputs.interval_ms
        listings = self._roster.listings.values()
        figures = np.stack([prices, horizon["planned"], expected, per_s], axis=1).tolist()[
            UNKNOWN_CAMPAIGN + 1 :
        ]
        return {
            listing.campaign.id: Projection(price, round(planned), round(total), inputs.now_ms, rate)
            for listing, (price, planned, total, rate) in zip(listings, figures, strict=True)
        }
