"""The stream's clock: what time a shard takes it to be, judged from the times of its impressions.

Any producer's clock can be wrong, and a wrong time looks just like a real gap in traffic. So the clock
keeps three times, and the harder a thing is to undo, the more evidence its time needs:

    now_ms     follows the bulk of recent traffic, in either direction. Prices and plans go by it.
    sure_ms    is now_ms, but after a long jump forward it waits until the jump is proven. Holds expire by it.
    forget_ms  trails sure_ms by many impressions, and after a jump by hours too. State is dropped by it.

An impression is on time if it is at most LATE_MS behind now_ms, or a short stride ahead. Any other is a
vote to move the clock, and each one that is on time cancels a vote. When the votes on one side reach a
quorum, the clock jumps to their median. The traffic between two jumps is a run.

For example, a quiet stream is at Monday noon when 1,000 impressions come that are dated next month.
After 16 of them now_ms jumps there, but 1,000 are too few to prove it, so no hold expires. Then Monday's
traffic goes on, 16 more votes bring now_ms home, and nothing has been forgotten.
"""

import numpy as np

from pipeline.engine.bounds import DAY_MS, HOUR_MS, LATE_DAYS, MAX_DISTANCE_MS, MINUTE_MS
from pipeline.engine.compiling import kernel

UNSET = 0
LATE_MS = 10 * MINUTE_MS
QUORUM = 16
FIRST_QUORUM = 4  # a stream with no clock yet has nothing to outvote

# Where an impression's time lies. A STALE one is days behind a clock that is well established.
AHEAD, BEHIND, STALE, ON_TIME, JUMPED = range(5)
_SIDES = 3

# A jump of an hour or so needs no proof: wins are kept for an hour extra, and expired holds can be billed.
_SHORT_JUMP_MS = HOUR_MS + LATE_MS
_QUORUM_MS = 15 * MINUTE_MS  # a proven run gives way to as many votes as it has impressions in this time
_REPEATS_A_VOTE = 32  # impressions in a row from one user

CLOCK = np.dtype(
    [
        *((name, "i8") for name in ("now_ms", "sure_ms", "forget_ms")),
        ("gap_ms", "i8"),  # the usual time between impressions
        ("seen", "i8"),  # impressions that were on time
        ("strays", "i8", _SIDES),  # those that were not
        # The present run, and the one that the clock may have left by mistake.
        *((name, "i8") for name in ("run_from_ms", "run_votes", "is_trusted", "home_ms", "home_votes")),
        # For each side: its votes less those cancelled, and the latest of their times, newest last.
        ("leads", "i8", _SIDES),
        ("voted_ms", "i8", (_SIDES, QUORUM)),
        # For each side and for ON_TIME: whose impression came last, and how many times in a row.
        ("voters", "i8", _SIDES + 1),
        ("repeats", "i8", _SIDES + 1),
        # What forget_ms becomes next, once so many more votes and so much more time have gone by.
        *((name, "i8") for name in ("mark_ms", "mark_votes", "mark_wait_ms", "has_jumped")),
        # Told by the shard: Admit's wall clock, if any; the span of all flights; and entries.Tuning.
        *((name, "i8") for name in ("wall_ms", "flights_from_ms", "flights_until_ms")),
        ("booked_until_ms", "i8"),  # As flights_until_ms, but a flight with no end counts only to its start.
        *((name, "i8") for name in ("proof_votes", "proof_ms", "patience_ms", "stale_votes")),
    ]
)


@kernel
def stride_ms(clock: np.record) -> int:
    return min(max(MINUTE_MS, 16 * clock.gap_ms), 6 * HOUR_MS)


@kernel
def _is_live(clock: np.record, time_ms: int) -> bool:
    return abs(time_ms - clock.wall_ms) <= LATE_MS


@kernel
def _is_in_flight(clock: np.record, time_ms: int) -> bool:
    return clock.flights_from_ms <= time_ms < clock.flights_until_ms


@kernel
def _runs_live(clock: np.record) -> bool:
    return clock.run_votes >= QUORUM and _is_live(clock, clock.now_ms)


@kernel
def is_proven(clock: np.record) -> bool:
    """Whether the present run is more than a burst: by its size, its length or the wall clock."""
    is_long = clock.now_ms - clock.run_from_ms >= clock.proof_ms
    return clock.run_votes >= clock.proof_votes or is_long or _runs_live(clock)


@kernel
def is_too_distant(clock: np.record, time_ms: int) -> bool:
    """Whether to reject a time. One that is in some flight never is, for the clock itself may be wrong."""
    if abs(time_ms - clock.now_ms) <= MAX_DISTANCE_MS or clock.seen <= 2 * QUORUM:
        return False
    is_booked = _is_in_flight(clock, time_ms) and time_ms < max(clock.booked_until_ms, clock.now_ms)
    return _is_in_flight(clock, clock.now_ms) and not (is_booked or _is_live(clock, time_ms))


@kernel
def side_of(clock: np.record, time_ms: int) -> int:
    step_ms = time_ms - clock.now_ms
    if step_ms > stride_ms(clock):
        return AHEAD
    if step_ms >= -LATE_MS:
        return ON_TIME
    established_ms = clock.now_ms if clock.forget_ms == UNSET and _runs_live(clock) else clock.forget_ms
    is_stale = time_ms < established_ms - LATE_DAYS * DAY_MS and not _is_live(clock, time_ms)
    return STALE if is_stale and _is_in_flight(clock, clock.now_ms) else BEHIND


@kernel
def observe(clock: np.record, time_ms: int, voter: int) -> int:
    """Run the clock over one impression of the user `voter`, and say where its time lies."""
    side = side_of(clock, time_ms)
    if side == ON_TIME:
        _advance(clock, time_ms, _has_say(clock, side, voter))
    elif clock.now_ms == UNSET:
        # Until the clock is set, no time can be called wrong.
        side = JUMPED if _vote(clock, side, time_ms) else ON_TIME
    elif (_has_say(clock, side, voter) or voter == clock.voters[ON_TIME]) and _vote(clock, side, time_ms):
        side, clock.voters[ON_TIME] = JUMPED, voter
    if side < ON_TIME:
        clock.strays[side] += 1
    else:
        clock.seen += 1
    return side


@kernel
def _has_say(clock: np.record, side: int, voter: int) -> bool:
    """One user many times over counts for little, since that is one device with one clock."""
    clock.repeats[side] = clock.repeats[side] + 1 if voter == clock.voters[side] else 0
    clock.voters[side] = voter
    return clock.repeats[side] % _REPEATS_A_VOTE == 0


@kernel
def _advance(clock: np.record, time_ms: int, has_say: bool) -> None:
    step_ms = time_ms - clock.now_ms
    if step_ms >= 0:
        clock.now_ms = time_ms
        clock.gap_ms += (step_ms - clock.gap_ms) // 8
        clock.mark_wait_ms -= step_ms
    if has_say or clock.run_votes < QUORUM:
        clock.run_votes += 1
        clock.mark_votes -= 1
    for side in range(_SIDES):
        clock.leads[side] = max(0, clock.leads[side] - 1)
    if clock.is_trusted or is_proven(clock):
        _trust(clock)


@kernel
def _trust(clock: np.record) -> None:
    """Bring sure_ms to now_ms, and let forget_ms follow at its distance."""
    clock.has_jumped |= clock.now_ms - clock.sure_ms > _SHORT_JUMP_MS
    clock.is_trusted, clock.sure_ms = True, clock.now_ms
    if clock.mark_votes <= 0 and clock.mark_wait_ms <= 0:
        clock.forget_ms, clock.mark_ms = clock.mark_ms, clock.now_ms
        clock.mark_votes, clock.mark_wait_ms = clock.proof_votes, clock.patience_ms * clock.has_jumped
        clock.has_jumped = False


@kernel
def _is_homeward(clock: np.record, time_ms: int) -> bool:
    """Whether a time is about where the run that the clock left would be by now."""
    away_ms = clock.now_ms - clock.run_from_ms
    return away_ms < clock.patience_ms and -LATE_MS <= time_ms - clock.home_ms <= away_ms + _SHORT_JUMP_MS


@kernel
def _quorum(clock: np.record, side: int, time_ms: int) -> int:
    if clock.now_ms == UNSET:
        return FIRST_QUORUM
    least = min(QUORUM, max(6, clock.seen // 2))
    if side == STALE:
        return clock.stale_votes if _runs_live(clock) else max(least, min(clock.run_votes, clock.stale_votes))
    if not is_proven(clock) or _is_homeward(clock, time_ms) or _are_sparse(clock.voted_ms[side]):
        return least
    return max(least, min(_QUORUM_MS // max(clock.gap_ms, 1), clock.run_votes // 2, clock.proof_votes))


@kernel
def _are_sparse(times_ms: np.ndarray) -> bool:
    """Whether votes look like a thin stream in order, which would take days to outnumber a busy one."""
    for i in range(1, len(times_ms)):
        if times_ms[i] < times_ms[i - 1]:
            return False
    return times_ms[-1] - times_ms[0] >= _QUORUM_MS


@kernel
def _vote(clock: np.record, side: int, time_ms: int) -> bool:
    """Count a vote, and say whether it made the clock jump."""
    voted_ms = clock.voted_ms[side]
    for i in range(1, QUORUM):
        voted_ms[i - 1] = voted_ms[i] if clock.leads[side] else time_ms
    voted_ms[-1] = time_ms
    clock.leads[side] += 1
    if clock.leads[side] < _quorum(clock, side, time_ms):
        return False
    _jump(clock, voted_ms[QUORUM - min(clock.leads[side], QUORUM) :])
    for other in range(_SIDES):
        clock.leads[other] = 0
    return True


@kernel
def sort_times(times_ms: np.ndarray) -> None:
    for i in range(1, len(times_ms)):
        while i and times_ms[i - 1] > times_ms[i]:
            times_ms[i - 1], times_ms[i] = times_ms[i], times_ms[i - 1]
            i -= 1


@kernel
def _jump(clock: np.record, voted_ms: np.ndarray) -> None:
    """Go to the median vote, and from there over the later ones that are within a stride."""
    sort_times(voted_ms)
    middle = (len(voted_ms) - 1) // 2
    median_ms, is_first = voted_ms[middle], clock.now_ms == UNSET
    is_homeward = _is_homeward(clock, median_ms)
    if is_homeward:
        clock.run_votes, clock.home_ms, clock.home_votes = clock.home_votes, UNSET, 0
    else:
        if clock.home_ms == UNSET or is_proven(clock):
            clock.home_ms, clock.home_votes = clock.now_ms, clock.run_votes
        clock.run_votes = 0
    clock.now_ms = clock.run_from_ms = median_ms
    clock.gap_ms = min(median_ms - voted_ms[middle - 1], voted_ms[middle + 1] - median_ms)
    for time_ms in voted_ms[middle:]:
        if time_ms - clock.now_ms <= stride_ms(clock):
            clock.now_ms = time_ms

    if is_first:
        clock.sure_ms = clock.mark_ms = clock.now_ms
        clock.mark_votes, clock.mark_wait_ms, clock.has_jumped = clock.proof_votes, 0, False
    clock.forget_ms, clock.mark_ms = min(clock.forget_ms, clock.now_ms), min(clock.mark_ms, clock.now_ms)
    clock.is_trusted = False
    if is_homeward or clock.now_ms - clock.sure_ms <= _SHORT_JUMP_MS:
        _trust(clock)
