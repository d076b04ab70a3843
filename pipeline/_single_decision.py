"""Deciding one impression in one compiled call, for the Python API.

Passing the shard's twenty arrays to a kernel would take longer than the decision, so they are bound
once into a Seat, which passes as a single pointer.
"""

from typing import Any

import numpy as np
from numba import types
from numba.experimental import structref

from pipeline.engine.batch import IMPRESSION, Batch, audience_hash, mix
from pipeline.engine.bounds import MAX_AMOUNT_MICROS, MAX_BIDS
from pipeline.engine.clock import observe
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.engine.decide import DECISION, Market, decide, note_clock
from pipeline.engine.entries import FORMAT_VERSION
from pipeline.engine.forgetting import sweep
from pipeline.engine.reasons import Reason
from pipeline.engine.shard import Shard

BAD_INPUT = -1
_FIELDS = ("market", "clocks", "batch", "rows", "room", "decisions", "rule")


@structref.register
class _SeatType(types.StructRef):
    pass


class Seat(structref.StructRefProxy):
    pass


structref.define_proxy(Seat, _SeatType, _FIELDS)


@allocating_kernel
def _bind(
    market: Market, clocks: np.ndarray, batch: Batch, rows: np.ndarray, decisions: np.ndarray, rule: int
) -> Any:
    return Seat(market, clocks, batch, rows, np.zeros(2, np.int64), decisions, rule)


def seat_of(shard: Shard, rule: int, impressions: int) -> Seat:
    """Good for so many impressions, and until the shard is changed in any other way."""
    sweep(shard)
    batch = Batch(
        np.zeros(1, IMPRESSION),
        np.empty(0, np.uint8),
        np.zeros(2, np.int64),
        np.zeros(2, np.int64),
        np.empty(0, np.int64),
        np.empty(MAX_BIDS, np.int32),
        np.empty(MAX_BIDS, np.int64),
        np.empty(MAX_BIDS, np.int64),
    )
    rows = np.arange(1, len(shard.roster.terms))
    return _bind(shard.market(impressions), shard.clocks, batch, rows, np.zeros(1, DECISION), int(rule))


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
    seat: Any, campaign: np.ndarray, value: np.ndarray, cost: np.ndarray, time_ms: int, user_hash: int
) -> tuple[int, int, int, int]:
    """(reason or BAD_INPUT, row, value, cost)."""
    batch, rows, decisions, clock = seat.batch, seat.rows, seat.decisions, seat.clocks[0]
    if not _load(batch, len(rows), campaign, value, cost):
        return BAD_INPUT, 0, 0, 0
    impression, decision = batch.impressions[0], decisions[0]
    impression.time_ms, impression.user_hash = time_ms, user_hash
    # With no id, a number that differs each time lets house campaigns take turns and tells voters apart.
    impression.id_hash = mix(clock.seen + clock.strays.sum() + 1)
    note_clock(clock, observe(clock, time_ms, audience_hash(impression)), decision)
    decision.reason, decision.value_micros, decision.cost_micros = Reason.UNDECIDED.value, 0, 0
    seat.market.desks[0].next_expiry_ms = clock.sure_ms + 1  # there are no holds to stop for
    decide(seat.market, batch, rows, seat.rule, FORMAT_VERSION, seat.room, 0, decisions)
    return decision.reason, decision.campaign, decision.value_micros, decision.cost_micros
