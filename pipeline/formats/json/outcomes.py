"""JSON outcomes, checked and turned into an OUTCOME array."""

from collections.abc import Sequence
from itertools import accumulate

import msgspec
import numpy as np

from pipeline.engine.batch import COST_OF_HOLD, OUTCOME, Texts, hash_texts
from pipeline.formats.fields import check_amount, check_id, check_time, check_user
from pipeline.formats.json.runs import Run, RunDecoder, decode_isolated, encode_ids, int64s
from pipeline.formats.records import Outcome
from pipeline.formats.rejects import Reject


def decode_outcomes(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[np.ndarray, list[Reject]]:
    """Each value becomes an outcome of the array or a reject, in the order given. No value raises."""
    return decode_isolated(_decoder.decode, Run(values, offsets, timestamps_ms))


def _from_records(records: list[Outcome], times_ms: list[int], run: Run) -> np.ndarray:
    text, sizes = encode_ids([text for record in records for text in (record.id, record.user or "")])
    hashes = hash_texts(Texts(text, int64s([0, *accumulate(sizes)])))
    outcomes = np.zeros(len(records), OUTCOME)
    outcomes["time_ms"], outcomes["offset"] = int64s(times_ms), int64s(run.offsets)
    outcomes["id_hash"], outcomes["user_hash"] = hashes[0::2], hashes[1::2]
    outcomes["id"] = [record.id for record in records]
    outcomes["won"] = int64s([record.won for record in records])
    costs = [COST_OF_HOLD if record.cost_micros is None else record.cost_micros for record in records]
    outcomes["cost_micros"] = int64s(costs)
    return outcomes


class _UncheckedOutcome(msgspec.Struct, gc=False):
    id: str | None
    won: bool
    user: str | None = None
    time: int | float | str | None = None
    cost_micros: int | float | None = None


def _reread(value: bytes) -> Outcome:
    found = msgspec.json.decode(value, type=_UncheckedOutcome)
    return Outcome(
        id=check_id("id", found.id),
        won=found.won,
        user=check_user(found.user),
        time=None if found.time is None else check_time(found.time),
        cost_micros=None if found.cost_micros is None else check_amount("cost_micros", found.cost_micros),
    )


_decoder = RunDecoder(msgspec.json.Decoder(Outcome).decode, _reread, _from_records)
