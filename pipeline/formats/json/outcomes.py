"""JSON outcomes, checked and turned into an OUTCOME array."""

from collections.abc import Sequence
from itertools import accumulate

import msgspec
import numpy as np

from pipeline.engine.batch import COST_OF_HOLD, OUTCOME, Texts, hash_texts
from pipeline.formats.fields import check_amount, check_id, check_time, check_user
from pipeline.formats.isolation import decode_isolated
from pipeline.formats.json.runs import Run, RunDecoder, encode_ids, int64s
from pipeline.formats.records import Outcome
from pipeline.formats.rejects import Fault, Reject


def decode_outcomes(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[np.ndarray, list[Reject]]:
    """Each value becomes a row of the array or a reject, both in the order given. No value raises."""
    return decode_isolated(_decode, values, offsets, timestamps_ms)


def _decode(
    values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[np.ndarray, list[Reject]]:
    run = _decoder.decode(values, offsets, timestamps_ms)
    try:
        return _to_rows(run), run.rejects
    except Fault:
        run = _decoder.decode_slowly(values, offsets, timestamps_ms)
        return _to_rows(run), run.rejects


def _to_rows(run: Run) -> np.ndarray:
    outcomes: list[Outcome] = run.records
    text, sizes = encode_ids([text for outcome in outcomes for text in (outcome.id, outcome.user or "")])
    hashes = hash_texts(Texts(text, int64s([0, *accumulate(sizes)])))
    rows = np.zeros(len(outcomes), OUTCOME)
    rows["time_ms"] = int64s(run.times_ms)
    rows["offset"] = int64s(run.offsets)
    rows["id_hash"], rows["user_hash"] = hashes[0::2], hashes[1::2]
    rows["won"] = int64s([outcome.won for outcome in outcomes])
    rows["cost_micros"] = int64s(
        [COST_OF_HOLD if outcome.cost_micros is None else outcome.cost_micros for outcome in outcomes]
    )
    return rows


class _UncheckedOutcome(msgspec.Struct, gc=False):
    id: str | None
    won: bool
    user: str | None = None
    time: int | float | str | None = None
    cost_micros: int | float | None = None


def _reread(value: bytes) -> Outcome:
    found = msgspec.json.decode(value, type=_UncheckedOutcome)
    return Outcome(
        check_id("id", found.id),
        found.won,
        check_user(found.user),
        None if found.time is None else check_time(found.time),
        None if found.cost_micros is None else check_amount("cost_micros", found.cost_micros),
    )


_decoder = RunDecoder(Outcome, _reread)
