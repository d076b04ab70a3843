"""The first pass over a batch: run the clock, and find which impressions are new and are to be decided."""

import numpy as np

from pipeline.engine import format1
from pipeline.engine.batch import BUCKET_BITS, audience_hash, bucket_of
from pipeline.engine.bounds import REPEAT_COUNT, REPEAT_MS
from pipeline.engine.clock import AHEAD, ON_TIME, STALE, is_too_distant, observe, side_of
from pipeline.engine.compiling import kernel
from pipeline.engine.holds import is_held_for
from pipeline.engine.journal import EXPIRES_MS, NOT_FOUND, JournalView, append, newest
from pipeline.engine.reasons import Reason


@kernel
def note_clock(clock: np.record, side: int, decision: np.record) -> None:
    decision.clock_ms, decision.sure_ms = clock.now_ms, clock.sure_ms
    decision.seen, decision.side = clock.seen, side


@kernel
def screen(
    clocks: np.ndarray,
    ids: JournalView,
    holds: JournalView,
    hold_totals: np.ndarray,
    impressions: np.ndarray,
    format: int,
    decisions: np.ndarray,
) -> None:
    """Run the clock over a batch, but for the SEEN, and mark UNDECIDED each that is to get an answer."""
    clock = clocks[0]
    for j in range(len(impressions)):
        impression, decision = impressions[j], decisions[j]
        if decision.reason == Reason.SEEN.value:
            continue
        index = newest(ids, impression.id_hash)
        recent = index != NOT_FOUND and ids.used[0] - index <= REPEAT_COUNT
        # A true repeat has the time of the original, and so is caught wherever the clock has been since.
        judged_ms = clock.now_ms if format == format1.FORMAT else min(clock.sure_ms, impression.time_ms)
        is_repeat = recent and ids.cells[index, EXPIRES_MS] > judged_ms
        if is_repeat or is_held_for(holds, hold_totals[0], impression.id_hash):
            decision.reason = Reason.REPEATED_ID.value
            continue
        if format == format1.FORMAT:
            format1.observe(clock, impression.time_ms)
            side, is_rejected = ON_TIME, format1.is_too_distant(clock, impression.time_ms)
        elif is_too_distant(clock, impression.time_ms):
            side, is_rejected = AHEAD if impression.time_ms > clock.now_ms else STALE, True
            clock.strays[side] += 1
        else:
            side, is_rejected = observe(clock, impression.time_ms, audience_hash(impression)), False
        note_clock(clock, side, decision)
        if is_rejected:
            decision.reason = Reason.TOO_DISTANT.value
            continue
        expires_ms = max(impression.time_ms, clock.now_ms) + REPEAT_MS
        if format != format1.FORMAT:  # The last few seconds of that time give way to the user's bucket.
            expires_ms = expires_ms >> BUCKET_BITS << BUCKET_BITS | bucket_of(audience_hash(impression))
        append(ids, impression.id_hash, expires_ms)
        has_expired = 0 < impression.answer_by_ms < clock.wall_ms
        decision.reason = Reason.EXPIRED.value if has_expired else Reason.UNDECIDED.value


@kernel
def note_again(clocks: np.ndarray, impressions: np.ndarray, format: int, decisions: np.ndarray) -> None:
    """Make ready to decide impressions that have waited. The clock has run over them already."""
    for j in range(len(impressions)):
        side = ON_TIME if format == format1.FORMAT else side_of(clocks[0], impressions[j].time_ms)
        note_clock(clocks[0], side, decisions[j])
        decisions[j].reason = Reason.UNDECIDED.value
