"""JSON outcomes, checked and turned into an OUTCOME array."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np
from msgspec import field

from pipeline.engine.batch import COST_OF_HOLD, OUTCOME, Texts, hash_texts
from pipeline.formats.fields import check_amount, check_id, check_optional_id, check_time
from pipeline.formats.json.runs import (
    Run,
    RunDecoder,
    decode_isolated,
    either_name,
    encode_ids,
    int64s,
    user_of,
)
from pipeline.formats.json.shapes import count_near_misses
from pipeline.formats.near_misses import NearMisses
from pipeline.formats.records import Outcome
from pipeline.formats.rejects import Reject


def decode_outcomes(
    values: Sequence[bytes | None],
    offsets: Sequence[int],
    timestamps_ms: Sequence[int],
    *,
    near_misses: NearMisses | None = None,
) -> tuple[np.ndarray, list[Reject]]:
    """Each value becomes an outcome of the array or a reject, in the order given. No value raises.

    Near misses of fields are added to `near_misses`.
    """
    run = Run(values, offsets, timestamps_ms)
    outcomes, rejects = decode_isolated(_decoder.decode, run)
    if near_misses is not None:
        count_near_misses(run, rejects, "outcome", into=near_misses)
    return outcomes, rejects


def _from_records(records: list[Outcome], times_ms: list[int], run: Run) -> np.ndarray:
    text, sizes = encode_ids([text for record in records for text in (record.id, user_of(record.user))])
    hashes = hash_texts(Texts(text, int64s([0, *accumulate(sizes)])))
    outcomes = np.zeros(len(records), OUTCOME)
    outcomes["time_ms"], outcomes["offset"] = int64s(times_ms), int64s(run.offsets)
    outcomes["id_hash"], outcomes["user_hash"] = hashes[0::2], hashes[1::2]
    outcomes["id"] = [record.id for record in records]
    outcomes["won"] = int64s([record.won for record in records])
    costs = [COST_OF_HOLD if record.cost_micros is None else record.cost_micros for record in records]
    outcomes["cost_micros"] = int64s(costs)
    return outcomes


class _StrictOutcome(Outcome, gc=False):
    """It refuses a value under the other name, so that the record is read again and nothing is ignored."""

    camel_cost: None = field(default=None, name="costMicros")


class _UncheckedOutcome(msgspec.Struct, gc=False):
    id: Any
    won: bool
    user: Any = None
    time: Any = None
    cost_micros: Any = None
    camel_cost: Any = field(default=None, name="costMicros")


def _reread(value: bytes) -> Outcome:
    found = msgspec.json.decode(value, type=_UncheckedOutcome)
    cost = either_name(found.cost_micros, found.camel_cost)
    return Outcome(
        id=check_id("id", found.id),
        won=found.won,
        user=check_optional_id("user", found.user),
        time=None if found.time is None else check_time(found.time),
        cost_micros=None if cost is None else check_amount("cost_micros", cost),
    )


_decoder = RunDecoder(msgspec.json.Decoder(_StrictOutcome).decode, _reread, _from_records)
