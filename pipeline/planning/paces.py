"""Each rule's instructions to the shards: a price, a target for spend, and how the one answers the other."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.rules import PACE, Rule
from pipeline.planning.accounts import Accounts
from pipeline.planning.forecast import Curve
from pipeline.planning.pricing import Estimate

DEFAULT_GAMMA = 0.01
DEFAULT_KAPPA = {Rule.EXPONENTIAL: 10.0, Rule.MIRROR: 10.0}

LIFT = 0.3  # of `rolling`, as a share of the campaign's value for money
LEAST_HEADROOM = (
    0.2  # as a share of the lifted price. Where bids tie there is none, and spend must be steered
)
LEEWAY = 0.5  # how far off its target a shard is expected to get, as a share of its spend between two plans
STEPS = 30  # a price is worked out again this often between two plans, and after each win
_FEW_WINS = 30
_BITING = 0.2  # a cap bites in full if it refuses this share of wins once a whole period has passed


class Situation(NamedTuple):
    """Arrays are by roster row, or [shard, row]."""

    now_ms: int
    interval_ms: int  # until the next plan
    curve: Curve
    terms: np.ndarray
    accounts: Accounts
    horizons: np.ndarray  # HORIZON
    shard_shares: np.ndarray  # of each campaign's bids
    refused_share: np.ndarray  # by its frequency cap, of what each campaign would have won
    last_paces: np.ndarray  # PACE; zeros where the last plan had none for this version of the campaign
    unsampled: float  # impressions since the last plan that the sample has not seen

    @property
    def soon(self) -> float:
        """The impressions expected before the next plan."""
        return float(self.curve.between(self.now_ms, self.now_ms + self.interval_ms))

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

    carried = _carried(situation, estimate.mean_cost)
    money = np.maximum(horizons["money"] + carried.sum(axis=0), 1)
    soon_ms = np.clip(horizons["edge_ms"] - now_ms, 1, situation.interval_ms)
    soon = np.minimum(situation.curve.between(now_ms, now_ms + soon_ms), future)
    due = money * soon / future * shares
    paces["anchor_micros"] -= carried
    paces["micros_per_ms"] = due / soon_ms

    # A price that rises by its headroom loses most of its wins. It should when spend is ahead by all that
    # is left, or by all the spend that the price was learnt from, which would prove the price wrong.
    learnt_from = money / future * np.maximum(estimate.rows, soon) * shares
    stake = np.minimum(money * shares, np.maximum(learnt_from, _FEW_WINS * estimate.mean_cost))
    paces["lift"] = lift = LIFT * estimate.value_per_cost
    lifted = estimate.prices + lift + 1e-12
    paces["gain"] = np.clip(estimate.headroom / lifted, LEAST_HEADROOM, 10) / (stake + estimate.mean_cost + 1)

    # Soft prices share out tied bids better than exact ones, as long as a shard can make up the difference.
    reach = LEEWAY * lifted * (paces["gain"] * due * shares).sum(axis=0)
    solved = np.clip(estimate.soft_prices, estimate.prices - reach, estimate.prices + reach)
    # In heavy traffic the sample is a sliver, and the price that spend has led to knows more than the LP.
    trust = estimate.rows / (estimate.rows + situation.unsampled * situation.was_paced)
    paces["price"] = trust * solved + (1 - trust) * situation.quoted
    paces["last_slot_micros"] = estimate.headroom * estimate.mean_cost * _chance_of_capping(situation)
    return paces


def _chance_of_capping(situation: Situation) -> np.ndarray:
    """Roughly, that a user's last slot would be wanted again: caps bite, and there is time for them to."""
    terms, now_ms = situation.terms, situation.now_ms
    window_ms = np.maximum(np.minimum(terms["end_ms"] - terms["start_ms"], terms["cap_period_ms"]), 1)
    elapsed = np.clip((now_ms - terms["start_ms"]) / window_ms, 0.05, 1)
    bite = np.minimum(situation.refused_share / elapsed / _BITING, 1)
    return bite * np.clip((terms["end_ms"] - now_ms) / window_ms, 0, 1)


def _carried(situation: Situation, mean_cost: np.ndarray) -> np.ndarray:
    """How far each shard is ahead of its last target, up to the leeway and the cost of one win.

    Where bids tie at the price, a shard wins whenever it is behind. Starting each plan level would give
    every shard a win for each plan, whatever the budget.
    """
    last, shards = situation.last_paces, len(situation.shard_shares)
    due = last["micros_per_ms"] * (np.minimum(situation.now_ms, last["until_ms"]) - last["from_ms"])
    ahead = situation.accounts.committed - last["anchor_micros"] - due
    staggered, most = np.arange(shards)[:, None] / shards * mean_cost, LEEWAY * due + mean_cost
    return np.clip(np.where(situation.was_paced, ahead, staggered), -most, most)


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
