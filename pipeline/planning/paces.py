"""Paces: what a plan tells each shard about each campaign.

A pace is a starting price, a target for spend over time, and how hard the price reacts when spend leaves
that target. engine/rules.py has the formula that shards apply to it. These always hold:

- A pace only steers the price. It authorises no spend, so a wrong one can lose revenue but break no limit.
- All shards get the same starting price. They split the target by their shares of the campaign's bids.
- A pace ends no later than the campaign next opens or closes, or its capped day ends.

For example, take `rolling` on one shard. A campaign has 100,000,000 micros left for 1,000,000 impressions,
and 10,000 of those are expected in the 100 s before the next plan. Its target is then 1,000,000 micros, or 10
a millisecond. The LP gives it a price of 0.5 and a headroom of 0.4. Its bids are worth what they cost, so
its lift is 0.3. The price was learnt from 40,000 impressions, which stand for 4,000,000 micros of spend, so
the gain is about 0.4 / (0.5 + 0.3) / 4,000,000. If spend gets 400,000 micros ahead of the target, the shard
charges (0.5 + 0.3) exp(0.05) - 0.3 = 0.54. If it falls as far behind, the shard charges 0.46.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import HOUR_MS
from pipeline.engine.goals import MARGIN
from pipeline.engine.rules import PACE, Rule
from pipeline.lp.program import COUNT, MONEY
from pipeline.planning.accounts import Accounts
from pipeline.planning.horizon import Horizons, front_share
from pipeline.planning.lineage import Lineage
from pipeline.planning.pricing import Estimate
from pipeline.traffic.forecast import Curve

DEFAULT_GAMMA = 0.01
DEFAULT_KAPPA = {Rule.EXPONENTIAL: 10.0, Rule.MIRROR: 10.0}

LIFT = 0.3  # lets `rolling` raise a price of 0. It is a share of the campaign's value per unit of cost
LEAST_HEADROOM = 0.2  # as a share of price plus lift. Tied bids have no headroom, yet spend must be steered
LEEWAY = 0.5  # how far off its target a shard is expected to get, as a share of its spend between two plans
STEPS = 30  # a price is worked out again this often between two plans, and after each win
_FEW_WINS = 30  # spend must be ahead by about this many wins before it can prove a price wrong
_GOAL_STAKE = 0.1  # a goal's bonus grows e-fold when it is behind by this share of what it has left
_BINDING_SHARE = 0.2  # a frequency cap binds in full if it refuses this share of wins over a whole period


class PlanInputs(NamedTuple):
    """What one plan is made from. The last axis of each array is the campaign's index."""

    now_ms: int
    interval_ms: int  # until the next plan
    curve: Curve
    terms: np.ndarray
    lineage: Lineage
    accounts: Accounts
    horizons: Horizons
    shard_shares: np.ndarray  # the share of each campaign's bids that comes to each shard
    refused_share: np.ndarray  # the share of each campaign's would-be wins that frequency caps refuse
    last_paces: np.ndarray  # PACE [unit, shard]; zeros where the last plan had none for this version
    unsampled: float  # impressions since the last solve that the sample has not seen

    @property
    def impressions_before_next_plan(self) -> float:
        return float(self.curve.between(self.now_ms, self.now_ms + self.interval_ms))

    @property
    def quoted_prices(self) -> np.ndarray:
        """By unit. A goal's price is minus its bonus."""
        lines = self.accounts.lines
        return (np.stack([lines["price"], -lines["bonus_micros"]]) * self.shard_shares).sum(axis=1)

    def paced_by_now(self, unit: int) -> np.ndarray:
        """What each [shard, campaign] has used. Since its report, it is taken to have kept to its pace."""
        last, reported_ms = self.last_paces[unit], self.accounts.clocks_ms[:, None]
        return self.accounts.paced[unit] + _due_by(last, self.now_ms) - _due_by(last, reported_ms)

    def ahead(self, unit: int) -> np.ndarray:
        """How far each [shard, campaign] is beyond its last target."""
        last = self.last_paces[unit]
        return self.paced_by_now(unit) - last["anchor_micros"] - _due_by(last, self.now_ms)

    @property
    def was_paced(self) -> np.ndarray:
        return self.last_paces["until_ms"][:, 0] > 0


def _blank_paces(inputs: PlanInputs, unit: int) -> np.ndarray:
    now_ms, horizons = inputs.now_ms, inputs.horizons
    paces = np.zeros(inputs.shard_shares.shape, PACE)
    paces["anchor_micros"] = inputs.paced_by_now(unit)
    paces["anchor_seen"] = inputs.accounts.seen[:, None]
    # A pace lasts for several plans, because plans come late while a backlog is being drained.
    lasts_ms = np.maximum(np.minimum(horizons.pacing["whole_ms"][unit] / 4, HOUR_MS), 4 * inputs.interval_ms)
    paces["from_ms"], paces["until_ms"] = now_ms, np.minimum(horizons.edge_ms, now_ms + lasts_ms)
    paces["step_ms"] = inputs.interval_ms // STEPS
    return paces


class _Targets(NamedTuple):
    """Paces that have a target but no price yet. The rest are by campaign, for all shards together."""

    paces: np.ndarray
    left: np.ndarray  # what it has to use in its period
    due: np.ndarray  # what it has to use before the next plan


def _targets(inputs: PlanInputs, estimate: Estimate, unit: int) -> _Targets:
    now_ms, period, paces = inputs.now_ms, inputs.horizons.pacing[unit], _blank_paces(inputs, unit)
    is_spread, future = inputs.horizons.is_spread[unit], np.maximum(period["future"], 1e-9)
    carried = _carried_lead(inputs, unit, estimate.mean_use[unit])
    soon_ms = np.clip(inputs.horizons.edge_ms - now_ms, 1, inputs.interval_ms)
    soon = np.minimum(inputs.curve.between(now_ms, now_ms + soon_ms), future)
    rate = (
        np.where(is_spread & (estimate.bids > 0), estimate.target_rates[unit], 0)
        + carried.sum(axis=0) / future
    )
    due = np.maximum(rate, 0) * soon
    paces["anchor_micros"] -= carried
    paces["micros_per_ms"] = due * inputs.shard_shares / soon_ms
    return _Targets(paces, np.maximum(np.where(is_spread, period["left"], 0) + carried.sum(axis=0), 1), due)


def _due_by(paces: np.ndarray, time_ms: np.ndarray | int) -> np.ndarray:
    """How far these paces' targets have risen by a time."""
    return paces["micros_per_ms"] * (np.clip(time_ms, paces["from_ms"], paces["until_ms"]) - paces["from_ms"])


def _carried_lead(inputs: PlanInputs, unit: int, mean_use: np.ndarray) -> np.ndarray:
    """How far each shard is ahead of its last target, limited to the leeway plus one win.

    This carries over to the new pace. Where bids tie at the price, a shard wins whenever it is behind, so
    forgetting its lead would give every shard one win for each plan, whatever the budget.
    """
    due, shards = _due_by(inputs.last_paces[unit], inputs.now_ms), len(inputs.shard_shares)
    staggered, most = np.arange(shards)[:, None] / shards * mean_use, LEEWAY * due + mean_use
    return np.clip(np.where(inputs.was_paced[unit], inputs.ahead(unit), staggered), -most, most)


def continued_paces(inputs: PlanInputs, estimate: Estimate, unit: int) -> np.ndarray:
    """The last paces, with targets that go on from where they are by the traffic expected next.

    The shards' leads are pooled. Each shard's is mostly chance, and would leave them with different prices.
    """
    paces, fresh = inputs.last_paces[unit].copy(), _targets(inputs, estimate, unit).paces
    paces["anchor_micros"] = inputs.paced_by_now(unit) - inputs.ahead(unit).sum(axis=0) * inputs.shard_shares
    for name in ("micros_per_ms", "from_ms", "until_ms"):
        paces[name] = fresh[name]
    return paces


def rolling_paces(inputs: PlanInputs, estimate: Estimate) -> np.ndarray:
    (paces, money, due), shares = _targets(inputs, estimate, MONEY), inputs.shard_shares
    prices, sampled = estimate.prices[MONEY], estimate.effective_impressions
    mean_cost, headroom = estimate.mean_use[MONEY], estimate.headroom

    # A campaign loses most of its wins once its price rises by its headroom. The gain makes that happen when
    # spend is ahead by all the money left, or by all that the price was learnt from, which proves it wrong.
    learnt_from = np.maximum(money / np.maximum(inputs.horizons.pacing["future"][MONEY], 1e-9) * sampled, due)
    stake = np.minimum(money * shares, np.maximum(learnt_from * shares, _FEW_WINS * mean_cost))
    paces["lift"] = lift = LIFT * estimate.worth[MONEY]
    lifted = prices + lift + 1e-12
    paces["gain"] = np.clip(headroom / lifted, LEAST_HEADROOM, 10) / (stake + mean_cost + 1)

    # Soft prices share out tied bids better, so move towards them as far as a shard can correct in time.
    correctable = LEEWAY * lifted * (paces["gain"] * due * shares**2).sum(axis=0)
    soft = np.minimum(estimate.soft_prices[MONEY], np.maximum(prices, estimate.best_value_per_cost))
    solved = np.clip(soft, prices - correctable, prices + correctable)
    # In heavy traffic the sample misses most impressions, so trust the shards' own prices more than the LP.
    trust = sampled / (sampled + inputs.unsampled * inputs.was_paced[MONEY])
    quoted = np.minimum(inputs.quoted_prices[MONEY], np.maximum(estimate.best_value_per_cost, 2 * solved))
    paces["price"] = trust * solved + (1 - trust) * quoted
    paces["last_slot_micros"] = headroom * mean_cost * _chance_of_capping(inputs)
    return paces


def _chance_of_capping(inputs: PlanInputs) -> np.ndarray:
    """The rough chance that a user's last slot under a frequency cap will be wanted again in its period."""
    terms, now_ms = inputs.terms, inputs.now_ms
    window_ms = np.maximum(np.minimum(terms["end_ms"] - terms["start_ms"], terms["cap_period_ms"]), 1)
    elapsed = np.clip((now_ms - terms["start_ms"]) / window_ms, 0.05, 1)
    binding = np.minimum(inputs.refused_share / elapsed / _BINDING_SHARE, 1)
    return binding * np.clip((terms["end_ms"] - now_ms) / window_ms, 0, 1)


def goal_paces(inputs: PlanInputs, estimate: Estimate, is_solved_again: bool) -> np.ndarray:
    """Paces in impressions, for engine/goals.py. Unless the LP is solved again, the gain does the work."""
    if not is_solved_again:
        goal = inputs.horizons.pacing[COUNT]
        rates = (
            (goal["left"] + MARGIN * goal["amount"] + 1)
            * inputs.horizons.haste
            / np.maximum(goal["future"], 1e-9)
        )
        estimate = estimate._replace(target_rates=rates)
    paces, left, _ = _targets(inputs, estimate, COUNT)
    paces["lift"] = LIFT * estimate.worth[COUNT]
    keeps_quote = inputs.was_paced[COUNT] & (not is_solved_again)
    paces["price"] = np.where(keeps_quote, inputs.quoted_prices[COUNT], estimate.prices[COUNT])
    stake = left * inputs.shard_shares * (_GOAL_STAKE if is_solved_again else _GOAL_STAKE / 10)
    paces["gain"] = 1 / (stake + 2)
    return paces


def published_paces(
    inputs: PlanInputs, estimate: Estimate, rule: Rule, gamma: float | None, kappa: float | None
) -> np.ndarray:
    """Paces for the paper's rules and mirror descent, which aim at the whole budget and not what is left."""
    period, paces = inputs.horizons.pacing[MONEY], _blank_paces(inputs, MONEY)
    budget = np.maximum(np.where(np.isfinite(period["left"]), period["used"] + period["left"], 0), 1)
    traffic, prices = np.maximum(period["past"] + period["future"], 1e-9), estimate.prices[MONEY]
    stake, gone = budget * inputs.shard_shares, period["past"] / traffic
    is_front = (inputs.terms["front"] & inputs.terms["has_end"] & (period["number"] == 0)) > 0
    paces["price"] = prices
    if rule == Rule.LOG:
        paces["barrier_micros"] = (gamma or DEFAULT_GAMMA) * stake
    elif rule in DEFAULT_KAPPA:
        kappa = kappa or DEFAULT_KAPPA[rule]
        seen = inputs.accounts.seen[:, None] + 1000
        paces["micros_per_impression"] = (
            stake / (traffic * seen / seen.sum()) * np.where(is_front, 1.5 - gone, 1)
        )
        if rule == Rule.EXPONENTIAL:
            ahead = period["used"] / budget - np.where(is_front, front_share(gone), gone)
            paces["price"] *= np.exp(np.clip(kappa * ahead, -32, 32))
            paces["gain"] = kappa / stake
        else:
            paces["price"] = np.where(inputs.was_paced[MONEY], inputs.quoted_prices[MONEY], prices)
            paces["slope"] = kappa * estimate.worth[MONEY] / stake
    return paces
