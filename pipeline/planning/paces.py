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

from pipeline.engine.rules import PACE, Rule
from pipeline.planning.accounts import Accounts
from pipeline.planning.pricing import Estimate
from pipeline.traffic.forecast import Curve

DEFAULT_GAMMA = 0.01
DEFAULT_KAPPA = {Rule.EXPONENTIAL: 10.0, Rule.MIRROR: 10.0}

LIFT = 0.3  # lets `rolling` raise a price of 0. It is a share of the campaign's value per unit of cost
LEAST_HEADROOM = 0.2  # as a share of price plus lift. Tied bids have no headroom, yet spend must be steered
LEEWAY = 0.5  # how far off its target a shard is expected to get, as a share of its spend between two plans
STEPS = 30  # a price is worked out again this often between two plans, and after each win
_FEW_WINS = 30  # spend must be ahead by about this many wins before it can prove a price wrong
_BINDING_SHARE = 0.2  # a frequency cap binds in full if it refuses this share of wins over a whole period


class PlanInputs(NamedTuple):
    """What one plan is made from. Arrays are indexed by campaign, or by [shard, campaign]."""

    now_ms: int
    interval_ms: int  # until the next plan
    curve: Curve
    terms: np.ndarray
    accounts: Accounts
    horizons: np.ndarray  # HORIZON
    in_play: np.ndarray  # whether each campaign may serve now and has money left
    shard_shares: np.ndarray  # the share of each campaign's bids that comes to each shard
    refused_share: np.ndarray  # the share of each campaign's would-be wins that its frequency cap refuses
    last_paces: np.ndarray  # PACE; zeros where the last plan had none for this version of the campaign
    unsampled: float  # impressions since the last plan that the sample has not seen

    @property
    def impressions_before_next_plan(self) -> float:
        return float(self.curve.between(self.now_ms, self.now_ms + self.interval_ms))

    @property
    def quoted_prices(self) -> np.ndarray:
        return (self.accounts.lines["price"] * self.shard_shares).sum(axis=0)

    @property
    def was_paced(self) -> np.ndarray:
        return self.last_paces["until_ms"][0] > 0


def _blank_paces(inputs: PlanInputs) -> np.ndarray:
    now_ms, horizons = inputs.now_ms, inputs.horizons
    paces = np.zeros(inputs.shard_shares.shape, PACE)
    paces["anchor_micros"] = inputs.accounts.committed
    paces["anchor_seen"] = inputs.accounts.seen[:, None]
    # A pace lasts for several plans, because plans come late while a backlog is being drained.
    lasts_ms = np.maximum(np.minimum(horizons["period_ms"] / 4, 3_600_000), 4 * inputs.interval_ms)
    paces["from_ms"], paces["until_ms"] = now_ms, np.minimum(horizons["edge_ms"], now_ms + lasts_ms)
    paces["step_ms"] = inputs.interval_ms // STEPS
    return paces


def rolling_paces(inputs: PlanInputs, estimate: Estimate) -> np.ndarray:
    now_ms, horizons, shares = inputs.now_ms, inputs.horizons, inputs.shard_shares
    paces, future = _blank_paces(inputs), np.maximum(horizons["future"], 1e-9)
    prices, sampled = estimate.solution.prices, estimate.effective_impressions

    carried = _carried_lead(inputs, estimate.mean_cost)
    money = np.maximum(horizons["money"] + carried.sum(axis=0), 1)
    soon_ms = np.clip(horizons["edge_ms"] - now_ms, 1, inputs.interval_ms)
    soon = np.minimum(inputs.curve.between(now_ms, now_ms + soon_ms), future)
    due = money * soon / future * shares
    paces["anchor_micros"] -= carried
    paces["micros_per_ms"] = due / soon_ms

    # A campaign loses most of its wins once its price rises by its headroom. The gain makes that happen when
    # spend is ahead by all the money left, or by all that the price was learnt from, which proves it wrong.
    learnt_from = money / future * np.maximum(sampled, soon) * shares
    stake = np.minimum(money * shares, np.maximum(learnt_from, _FEW_WINS * estimate.mean_cost))
    paces["lift"] = lift = LIFT * estimate.value_per_cost
    lifted = prices + lift + 1e-12
    paces["gain"] = np.clip(estimate.headroom / lifted, LEAST_HEADROOM, 10) / (stake + estimate.mean_cost + 1)

    # Soft prices share out tied bids better, so move towards them as far as a shard can correct in time.
    correctable = LEEWAY * lifted * (paces["gain"] * due * shares).sum(axis=0)
    solved = np.clip(estimate.solution.soft_prices, prices - correctable, prices + correctable)
    # In heavy traffic the sample misses most impressions, so trust the shards' own prices more than the LP.
    trust = sampled / (sampled + inputs.unsampled * inputs.was_paced)
    paces["price"] = trust * solved + (1 - trust) * inputs.quoted_prices
    paces["last_slot_micros"] = estimate.headroom * estimate.mean_cost * _chance_of_capping(inputs)
    return paces


def _chance_of_capping(inputs: PlanInputs) -> np.ndarray:
    """The rough chance that a user's last slot under a frequency cap will be wanted again in its period."""
    terms, now_ms = inputs.terms, inputs.now_ms
    window_ms = np.maximum(np.minimum(terms["end_ms"] - terms["start_ms"], terms["cap_period_ms"]), 1)
    elapsed = np.clip((now_ms - terms["start_ms"]) / window_ms, 0.05, 1)
    binding = np.minimum(inputs.refused_share / elapsed / _BINDING_SHARE, 1)
    return binding * np.clip((terms["end_ms"] - now_ms) / window_ms, 0, 1)


def _carried_lead(inputs: PlanInputs, mean_cost: np.ndarray) -> np.ndarray:
    """How far each shard is ahead of its last target, limited to the leeway plus the cost of one win.

    This carries over to the new pace. Where bids tie at the price, a shard wins whenever it is behind, so
    forgetting its lead would give every shard one win for each plan, whatever the budget.
    """
    last, shards = inputs.last_paces, len(inputs.shard_shares)
    due = last["micros_per_ms"] * (np.minimum(inputs.now_ms, last["until_ms"]) - last["from_ms"])
    ahead = inputs.accounts.committed - last["anchor_micros"] - due
    staggered, most = np.arange(shards)[:, None] / shards * mean_cost, LEEWAY * due + mean_cost
    return np.clip(np.where(inputs.was_paced, ahead, staggered), -most, most)


def published_paces(
    inputs: PlanInputs, estimate: Estimate, rule: Rule, gamma: float | None, kappa: float | None
) -> np.ndarray:
    """Paces for the paper's rules and mirror descent, which aim at the whole budget and not what is left."""
    horizons, paces = inputs.horizons, _blank_paces(inputs)
    budget = np.maximum(horizons["used"] + horizons["money"], 1)
    traffic = np.maximum(horizons["past"] + horizons["future"], 1e-9)
    stake = budget * inputs.shard_shares
    paces["price"] = estimate.solution.prices
    if rule == Rule.LOG:
        paces["barrier_micros"] = (gamma or DEFAULT_GAMMA) * stake
    elif rule in DEFAULT_KAPPA:
        kappa = kappa or DEFAULT_KAPPA[rule]
        seen = inputs.accounts.seen[:, None] + 1000
        paces["micros_per_impression"] = stake / (traffic * seen / seen.sum())
        if rule == Rule.EXPONENTIAL:
            ahead = horizons["used"] / budget - horizons["past"] / traffic
            paces["price"] *= np.exp(np.clip(kappa * ahead, -32, 32))
            paces["gain"] = kappa / stake
        else:
            paces["price"] = np.where(inputs.was_paced, inputs.quoted_prices, estimate.solution.prices)
            paces["slope"] = kappa * estimate.value_per_cost / stake
    return paces
