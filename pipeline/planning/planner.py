"""The planner: from the shards' statements and the traffic so far, a plan for each shard.

docs/pricing.md gives the method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine.clock import LATE_MS
from pipeline.engine.entries import Plan
from pipeline.engine.limits import DAY_MS, HOUR_MS, MINUTE_MS
from pipeline.engine.roster import UNKNOWN_ROW, Listing, Roster
from pipeline.engine.rules import Rule
from pipeline.engine.statement import Statement
from pipeline.planning.accounts import Accounts
from pipeline.planning.audiences import BASE
from pipeline.planning.forecast import forecast
from pipeline.planning.horizon import horizons
from pipeline.planning.memory import Memory
from pipeline.planning.paces import Situation, published_paces, rolling_paces
from pipeline.planning.pool import Pool
from pipeline.planning.pricing import Caps, Demand, Estimate, estimate
from pipeline.planning.traffic import Traffic

LONGEST_INTERVAL_MS = 15 * MINUTE_MS
# A period gets a plan for each of these shares of it: of the whole at most and at least, and of what is left.
_WIDEST, _NARROWEST, _OF_REST = 1 / 30, 1 / 400, 1 / 8
_FIRST_IMPRESSIONS = 100


class PlannerSettings(Struct, frozen=True):
    rule: Rule = Rule.ROLLING
    gamma: float | None = None
    kappa: float | None = None
    caps: Caps = "measured"


class Outlook(NamedTuple):
    price: float
    planned_micros: int  # what should be spent by clock_ms
    forecast_micros: int  # the spend expected by the end of the flight
    clock_ms: int = 0
    planned_micros_per_s: float = 0.0

    def planned_by(self, time_ms: int) -> int:
        elapsed_ms = min(max(time_ms - self.clock_ms, 0), 2 * LONGEST_INTERVAL_MS)
        return self.planned_micros + round(self.planned_micros_per_s * elapsed_ms / 1000)


class Advice(NamedTuple):
    plans: dict[int, Plan]  # by shard
    outlooks: dict[str, Outlook]  # by campaign id
    clock_ms: int
    solve_seconds: float
    gap: float
    interval_ms: int = LONGEST_INTERVAL_MS  # between plans, at present
    due_ms: int = 0  # the time of the next plan, unless traffic surges


class _Lesson(NamedTuple):
    """The prices that a published rule keeps for a day, or until the campaigns in play change."""

    estimate: Estimate
    in_play: np.ndarray
    until_ms: int


class Planner:
    def __init__(self, settings: PlannerSettings, shards: int) -> None:
        self._settings, self._shards = settings, shards
        self._listings: Sequence[Listing] = ()
        self._roster = Roster()
        self._memory = Memory(self._roster, shards)
        self._lesson: _Lesson | None = None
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
        """Call it only when a plan is due."""
        if listings != self._listings:
            self._roster, self._lesson = Roster(listings), None
            self._memory = Memory(self._roster, self._shards, self._memory)
        self._listings = listings
        settings, memory, terms = self._settings, self._memory, self._roster.terms
        situation = self._survey(statements, traffic)
        found = self._estimate(situation, traffic, time_limit_s)

        if settings.rule == Rule.ROLLING:
            paces = rolling_paces(situation, found)
        else:
            paces = published_paces(situation, found, settings.rule, settings.gamma, settings.kappa)
        # A shard paces by itself a campaign that the sample has no bids for.
        paced = _in_play(situation.horizons) & (found.bids > 0) & (terms["asap"] == 0)
        paced &= settings.rule != Rule.GREEDY
        paces[:, ~paced] = np.zeros(1, paces.dtype)
        memory.paces, memory.prices = paces, found.prices
        # A shard that disagrees about the time is better off with the pace that it has.
        elsewhere = {each.shard for each in statements if 0 < each.clock_ms < situation.now_ms - HOUR_MS}
        plans = {
            shard: Plan(
                settings.rule, situation.now_ms, terms["key"][paced], terms["version"][paced], each[paced]
            )
            for shard, each in enumerate(paces)
            if paced.any() and shard not in elsewhere
        }
        prices = np.where(paced, paces["price"][0], situation.quoted * _in_play(situation.horizons))
        return Advice(
            plans,
            self._outlooks(situation, found, prices),
            situation.now_ms,
            found.seconds,
            found.gap,
            interval_ms=situation.interval_ms,
            due_ms=self._due_ms,
        )

    def _survey(self, statements: Sequence[Statement], traffic: Traffic) -> Situation:
        """Take stock, and settle when the next plan is due."""
        now_ms, memory = traffic.clock_ms, self._memory
        accounts = Accounts.of(self._roster, statements, self._shards)
        memory.note(accounts)
        first_ms, counts = traffic.counts()
        curve = forecast(first_ms, counts, now_ms)
        ahead = horizons(self._roster, accounts, curve, now_ms)

        playing = ahead[_in_play(ahead)]
        wanted_ms = np.clip(
            _OF_REST * playing["left_ms"], _NARROWEST * playing["period_ms"], _WIDEST * playing["period_ms"]
        )
        interval_ms = max(int(wanted_ms.min(initial=LONGEST_INTERVAL_MS)), 1)
        seen = int(accounts.seen.sum())
        sampled = sum(int((piece.rows["time_ms"] > self._clock_ms).sum()) for piece in traffic.samples())
        unsampled = max(seen - self._seen - sampled, 0)

        self._clock_ms, self._seen = now_ms, seen
        self._due_ms = int(ahead["edge_ms"].min(initial=now_ms + interval_ms))
        # Sooner if traffic surges, and at a cold start as fast as the sample grows.
        surge = min(2 * float(curve.between(now_ms, now_ms + interval_ms)), 0.7 * counts.sum())
        self._due_seen = seen + max(surge, _FIRST_IMPRESSIONS)
        return Situation(
            *(now_ms, interval_ms, curve, self._roster.terms, accounts, ahead),
            shard_shares=memory.shard_shares,
            refused_share=memory.refused_share * (self._settings.caps == "measured"),
            last_paces=memory.paces,
            unsampled=unsampled,
        )

    def _estimate(self, situation: Situation, traffic: Traffic, time_limit_s: float | None) -> Estimate:
        ahead, now_ms, terms = situation.horizons, situation.now_ms, self._roster.terms
        in_play, is_rolling = _in_play(ahead), self._settings.rule == Rule.ROLLING
        lesson = self._lesson
        if (
            lesson is not None
            and 0 < lesson.until_ms - now_ms <= DAY_MS
            and not (in_play & ~lesson.in_play).any()
        ):
            return lesson.estimate

        money, traffic_left = ahead["money"], ahead["future"]
        if not is_rolling:
            money, traffic_left = money + ahead["used"], traffic_left + ahead["past"]
        soon = situation.soon
        traffic_left = np.maximum(np.where(terms["asap"], np.minimum(soon, traffic_left), traffic_left), 1e-9)
        rate = in_play * money / traffic_left / situation.accounts.billed_share
        demand = Demand(rate, situation.refused_share, self._memory.prices, terms)

        pool = Pool.of(traffic.samples(), self._roster, in_play)
        horizon_ms = float(np.median(ahead["left_ms"][in_play])) if is_rolling and in_play.any() else None
        found = estimate(pool, demand, horizon_ms, self._settings.caps, self._seen, time_limit_s)
        if not is_rolling and pool.rows["weight"].sum() >= BASE.rows:
            self._lesson = _Lesson(found, in_play, now_ms + DAY_MS)
        return found

    def _outlooks(self, situation: Situation, found: Estimate, prices: np.ndarray) -> dict[str, Outlook]:
        ahead, accounts, memory = situation.horizons, situation.accounts, self._memory
        committed = accounts.committed.sum(axis=0)
        sellable = found.micros_per_impression * accounts.billed_share * ahead["future"]
        # With no bids in the sample, a campaign is expected to go on as it has gone.
        sellable = np.where(found.bids > 0, sellable, ahead["used"] * ahead["future"] / (ahead["past"] + 1))
        unfilled = np.clip(1 - sellable / np.maximum(ahead["money"], 1), 0, 1)
        memory.unfilled = np.where(_in_play(ahead), np.where(unfilled > 0.01, unfilled, 0), memory.unfilled)
        expected = committed + ahead["spendable"] * (1 - memory.unfilled)
        per_impression = (ahead["used"] + ahead["money"]) / np.maximum(ahead["past"] + ahead["future"], 1e-9)
        per_s = ahead["is_open"] * per_impression * situation.soon * 1000 / situation.interval_ms
        rows = np.stack([prices, ahead["planned"], expected, per_s], axis=1).tolist()[UNKNOWN_ROW + 1 :]
        return {
            listing.campaign.id: Outlook(price, round(planned), round(total), situation.now_ms, rate)
            for listing, (price, planned, total, rate) in zip(
                self._roster.listings.values(), rows, strict=True
            )
        }


def _in_play(ahead: np.ndarray) -> np.ndarray:
    return ahead["is_open"] & (ahead["money"] > 0)
