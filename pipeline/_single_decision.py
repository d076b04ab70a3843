"""Decides one impression in one compiled call, for the Python API.

Passing the shard's twenty arrays to a kernel would take longer than the decision, so they are bound
once into a BoundShard, which passes as a single pointer.
"""

from typing import Any

import numpy as np
from numba import types
from numba.experimental import structref

from pipeline.engine.auction import Market
from pipeline.engine.batch import IMPRESSION, Batch, audience_hash, mix
from pipeline.engine.bounds import MAX_AMOUNT_MICROS, MAX_BIDS
from pipeline.engine.clock import observe
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.engine.decide import DECISION, decide
from pipeline.engine.entries import FORMAT_VERSION
from pipeline.engine.forgetting import sweep
from pipeline.engine.reasons import Reason
from pipeline.engine.screening import note_clock
from pipeline.engine.shard import Shard

BAD_INPUT = -1
_FIELDS = ("market", "clocks", "batch", "campaigns", "waiting_room", "decisions", "rule")


@structref.register
class _BoundShardType(types.StructRef):
    pass


class BoundShard(structref.StructRefProxy):
    pass


structref.define_proxy(BoundShard, _BoundShardType, _FIELDS)


@allocating_kernel
def _bind(
    market: Market, clocks: np.ndarray, batch: Batch, campaigns: np.ndarray, decisions: np.ndarray, rule: int
) -> Any:
    return BoundShard(market, clocks, batch, campaigns, np.zeros(2, np.int64), decisions, rule)


def bind_shard(shard: Shard, rule: int, impressions: int) -> BoundShard:
    """Bind the shard's arrays. Bind again after `impressions` decisions, or any other change to the shard."""
    sweep(shard)
    batch = Batch(
        impressions=np.zeros(1, IMPRESSION),
        text=np.empty(0, np.uint8),
        text_first=np.zeros(2, np.int64),
        first=np.zeros(2, np.int64),
        keys=np.empty(0, np.int64),
        campaign=np.empty(MAX_BIDS, np.int32),
        value=np.empty(MAX_BIDS, np.int64),
        cost=np.empty(MAX_BIDS, np.int64),
    )
    campaigns = np.arange(1, len(shard.roster.terms))
    return _bind(shard.market(impressions), shard.clocks, batch, campaigns, np.zeros(1, DECISION), int(rule))


@kernel
def _load(batch: Batch, campaigns: int, campaign: np.ndarray, value: np.ndarray, cost: np.ndarray) -> bool:
    """Copy the bids, and say whether every one is in range."""
    bids, sound = len(campaign), True
    if not bids == len(value) == len(cost) <= MAX_BIDS:
        return False
    for b in range(bids):
        sound &= np.uint64(campaign[b]) < np.uint64(campaigns)  # type: ignore[assignment]
        sound &= max(np.uint64(value[b]), np.uint64(cost[b])) <= np.uint64(MAX_AMOUNT_MICROS)  # type: ignore[assignment]
        batch.campaign[b], batch.value[b], batch.cost[b] = campaign[b], value[b], cost[b]
    batch.first[1] = bids
    return sound


@allocating_kernel
def decide_one(
    bound: Any,
    campaign: np.ndarray,
    value: np.ndarray,
    cost: np.ndarray,
    time_ms: int,
    user_hash: int,
    floor_micros: int,
    exclusion_hash: int,
) -> tuple[int, int, int, int]:
    """Returns the Reason or BAD_INPUT, and the winner's index, value and cost."""
    batch, campaigns, decisions, clock = bound.batch, bound.campaigns, bound.decisions, bound.clocks[0]
    if not _load(batch, len(campaigns), campaign, value, cost):
        return BAD_INPUT, 0, 0, 0
    impression, decision = batch.impressions[0], decisions[0]
    impression.time_ms, impression.user_hash = time_ms, user_hash
    impression.floor_micros, impression.exclusion_hash = floor_micros, exclusion_hash
    # There is no id. A new hash each time lets house campaigns take turns, and each one count for the clock.
    impression.id_hash = mix(clock.seen + clock.strays.sum() + 1)
    note_clock(clock, observe(clock, time_ms, audience_hash(impression)), decision)
    decision.reason, decision.value_micros, decision.cost_micros = Reason.UNDECIDED.value, 0, 0
    bound.market.hold_totals[0].next_expiry_ms = clock.sure_ms + 1  # There are no holds to expire.
    decide(bound.market, batch, campaigns, bound.rule, FORMAT_VERSION, bound.waiting_room, 0, decisions)
    return decision.reason, decision.campaign, decision.value_micros, decision.cost_micros
