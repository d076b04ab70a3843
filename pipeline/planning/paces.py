"""Each rule's instructions to the shards: a price, a target for spend, and how the one answers the other."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.rules import PACE, Rule
from pipeline.planning.accounts import Accounts
from pipeline.planning.forecast import Curve
from pipeline.planning.pricing import Estimate

DEFAULT_GAMMA = 0.01
DEFAULT_KAPPA = {Rule.EXPONENTIAL: 10.0, Rule.MIRROR: 10.0}

GAIN = 0.3  # of `rolling`: the log of its price rises by this if it gets ahead by all the money at stake
LIFT = 0.3  # as a share of the campaign's value for money
STEPS = 30  # a price is worked out again this often between two plans, and after each win
_FEW_WINS = 30
EV = 1.0


class Situation(NamedTuple):
    """Arrays are by roster row, or [shard, row]."""

    now_ms: int
    interval_ms: int  # until the next plan
    curve: Curve
    accounts: Accounts
    horizons: np.ndarray  # HORIZON
    shard_shares: np.ndarray  # of each campaign's bids
    last_paces: np.ndarray  # PACE; zeros where the last plan had none for this version of the campaign
    unsampled: float  # impressions since the last plan that the sample has not seen

    @property
    def quoted(self) -> np.ndarray:
        return (self.accounts.lines["price"] * self.shard_shares).sum(axis=0)

    @property
    def was_paced(self) -> np.ndarray:
        return self.last_paces["until_ms"][0] > 0


def _blank(situation: Situation) -> np.ndarray:
    now_ms, horizons = situation.now_ms, situation.horizons
    paces = np.zeros(situation.shard_shares.shape, PACE)
    paces["anchor_micros"], paces["anchor_seen"] = (
        situation.accounts.committed,
        situation.accounts.seen[:, None],
    )
    # A pace outlasts several plans, which come late when a backlog is being drained.
    lasts_ms = np.maximum(np.minimum(horizons["period_ms"] / 4, 3_600_000), 4 * situation.interval_ms)
    paces["from_ms"], paces["until_ms"] = now_ms, np.minimum(horizons["edge_ms"], now_ms + lasts_ms)
    paces["step_ms"] = situation.interval_ms // STEPS
    return paces


def rolling_paces(situation: Situation, estimate: Estimate) -> np.ndarray:
    now_ms, horizons, shares = situation.now_ms, situation.horizons, situation.shard_shares
    paces, future = _blank(situation), np.maximum(horizons["future"], 1e-9)

    # In heavy traffic the sample is a sliver, and the price that spend has led to knows more than the LP.
    experience = situation.unsampled * situation.was_paced
    trust = estimate.rows / (estimate.rows + experience)
    paces["price"] = trust * estimate.prices + (1 - trust) * situation.quoted

    carried = _carried(situation, estimate.mean_cost)
    money = np.maximum(horizons["money"] + carried.sum(axis=0), 1)
    soon_ms = np.clip(horizons["edge_ms"] - now_ms, 1, situation.interval_ms)
    soon = situation.curve.between(now_ms, now_ms + soon_ms)
    paces["anchor_micros"] -= carried
    paces["micros_per_ms"] = money * np.minimum(soon / future, 1) / soon_ms * shares

    # Spend that is off target both changes what is left, and is evidence that the price is wrong.
    evidence = money / future * (estimate.rows + np.maximum(soon - estimate.rows, 0))
    evidence = np.maximum(evidence * shares, _FEW_WINS * estimate.mean_cost + 1)
    paces["gain"] = GAIN * np.maximum(1 / np.maximum(money * shares, estimate.mean_cost + 1), EV / evidence)
    paces["lift"] = LIFT * estimate.value_per_cost
    return paces


def _carried(situation: Situation, mean_cost: np.ndarray) -> np.ndarray:
    """How far each shard is ahead of its last target, up to the cost of one win.

    Where bids tie at the price, a shard wins whenever it is behind. Starting each plan level would give
    every shard a win for each plan, whatever the budget.
    """
    last, shards = situation.last_paces, len(situation.shard_shares)
    elapsed_ms = np.minimum(situation.now_ms, last["until_ms"]) - last["from_ms"]
    ahead = situation.accounts.committed - last["anchor_micros"] - last["micros_per_ms"] * elapsed_ms
    staggered = np.arange(shards)[:, None] / shards * mean_cost
    return np.clip(np.where(situation.was_paced, ahead, staggered), -mean_cost, mean_cost)


def published_paces(
    situation: Situation, estimate: Estimate, rule: Rule, gamma: float | None, kappa: float | None
) -> np.ndarray:
    """The paper's rules and mirror descent. Their targets are for the whole period, whatever is left."""
    horizons, paces = situation.horizons, _blank(situation)
    budget = np.maximum(horizons["used"] + horizons["money"], 1)
    traffic = np.maximum(horizons["past"] + horizons["future"], 1e-9)
    stake = budget * situation.shard_shares
    paces["price"] = estimate.prices
    if rule == Rule.LOG:
        paces["barrier_micros"] = (gamma or DEFAULT_GAMMA) * stake
    elif rule in DEFAULT_KAPPA:
        kappa = kappa or DEFAULT_KAPPA[rule]
        seen = situation.accounts.seen[:, None] + 1000
        paces["micros_per_impression"] = stake / (traffic * seen / seen.sum())
        if rule == Rule.EXPONENTIAL:
            ahead = horizons["used"] / budget - horizons["past"] / traffic
            paces["price"] *= np.exp(np.clip(kappa * ahead, -32, 32))
            paces["gain"] = kappa / stake
        else:
            paces["price"] = np.where(situation.was_paced, situation.quoted, estimate.prices)
            paces["slope"] = kappa * estimate.value_per_cost / stake
    return paces
