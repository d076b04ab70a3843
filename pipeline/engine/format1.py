"""Where the engine of format 1 decided otherwise. A shard keeps to this until its log is upgraded.

Until then a shard may pass between workers of both releases, so nothing here may ever change. Format 1's
clock only moves forward, and state is dropped by that same clock. upgrading.py takes a shard on from here.
"""

import numpy as np

from pipeline.engine.batch import REQUIRED_WORDS, Batch, words_of
from pipeline.engine.bounds import DAY_MS, MAX_BUDGET_MICROS, MAX_DISTANCE_MS
from pipeline.engine.campaign import Campaign
from pipeline.engine.clock import AHEAD, FIRST_QUORUM, QUORUM, UNSET, sort_times, stride_ms
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.limits import FIRST_SLOTS, LimitKind
from pipeline.engine.peer_balances import PeerBalances

FORMAT = 1

LIMIT_KINDS = LimitKind.BUDGET.value, LimitKind.DAILY_CAP.value
UNCOUNTED_DAY = -1  # The day of a hold that had no purse to commit to, and so must give none anything back.
# The fields of Campaign that format 1 has. Of their values it lacks None, `front`, `click` and several caps.
_CAMPAIGN_FIELDS = (
    *("id", "budget_micros", "start_ms", "end_ms", "frequency_cap", "daily_cap_micros", "timezone"),
    *("utc_offsets", "dayparts", "pacing", "status", "house", "billing"),
)

_DAYS_BACK, _DAYS_AHEAD = 3, 2
_STRAY_DAYS = 3  # slots for days further ahead
_FIRST_DAY_SLOT, _END_DAY_SLOT = FIRST_SLOTS[LimitKind.DAILY_CAP : LimitKind.DAILY_CAP + 2]

# Format 1 told other shards of a campaign with no daily cap as if it had this one, but gave none of it away.
NO_DAILY_CAP_MICROS = 2 * MAX_BUDGET_MICROS


def can_store(campaign: Campaign) -> bool:
    """Whether a campaign uses only what format 1 has."""
    known = Campaign(**{name: getattr(campaign, name) for name in _CAMPAIGN_FIELDS})
    caps = campaign.frequency_caps
    return (
        known == campaign
        and None not in (campaign.budget_micros, campaign.end_ms, *(cap.period_ms for cap in caps))
        and len(caps) <= 1
        and campaign.pacing != "front"
        and campaign.billing != "click"
    )


def without_optional_fields(batch: Batch) -> Batch:
    """Format 1 has no floors, exclusion keys, deadlines or reply partitions. It ignored them as unknown."""
    impressions = batch.impressions.copy()
    words_of(impressions)[:, REQUIRED_WORDS:] = 0
    return batch._replace(impressions=impressions)


@kernel
def set_clock(clock: np.record, time_ms: int) -> None:
    clock.now_ms = clock.sure_ms = clock.forget_ms = time_ms


@kernel
def observe(clock: np.record, time_ms: int) -> None:
    """A time a stride ahead moves the clock. One further ahead is a vote, and any other cancels a vote."""
    clock.seen += 1
    step_ms = time_ms - clock.now_ms
    if step_ms <= stride_ms(clock):
        clock.leads[AHEAD] = max(0, clock.leads[AHEAD] - 1)
        if step_ms >= 0:
            set_clock(clock, time_ms)
            clock.gap_ms += (step_ms - clock.gap_ms) // 8
        return
    clock.voted_ms[AHEAD, clock.leads[AHEAD]] = time_ms
    clock.leads[AHEAD] += 1
    quorum = FIRST_QUORUM if clock.now_ms == UNSET else min(QUORUM, max(6, clock.seen // 2))
    if clock.leads[AHEAD] >= quorum:
        _jump(clock, clock.voted_ms[AHEAD][: clock.leads[AHEAD]])


@kernel
def _jump(clock: np.record, voted_ms: np.ndarray) -> None:
    sort_times(voted_ms)
    set_clock(clock, max(clock.now_ms, voted_ms[0]))
    clock.leads[AHEAD], middle = 0, len(voted_ms) // 2 - 1
    clock.gap_ms = (voted_ms[middle] - voted_ms[0]) // middle
    for time_ms in voted_ms[1:]:
        if 0 < time_ms - clock.now_ms <= stride_ms(clock):
            set_clock(clock, time_ms)


@kernel
def is_too_distant(clock: np.record, time_ms: int) -> bool:
    return clock.seen > 2 * QUORUM and abs(time_ms - clock.now_ms) > MAX_DISTANCE_MS


@kernel
def oldest_day(clock_ms: int) -> int:
    return max(1, clock_ms // DAY_MS - _DAYS_BACK)


@kernel
def open_day(purses: np.ndarray, day: int, clock_ms: int) -> int:
    """Open the purse of a day that has none, and return its slot. A day that loses its slot is lost."""
    if day < oldest_day(clock_ms):
        return NOT_FOUND
    last_near_day = 0 if clock_ms == UNSET else clock_ms // DAY_MS + _DAYS_AHEAD
    slot, strays = NOT_FOUND, 0
    for other in range(_FIRST_DAY_SLOT, _END_DAY_SLOT):
        strays += purses[other].period > last_near_day
        if purses[other].period < oldest_day(clock_ms):
            slot = other
    if slot == NOT_FOUND or (day > last_near_day and strays >= _STRAY_DAYS):
        return NOT_FOUND
    purse = purses[slot]
    purse.period = day
    purse.committed = purse.transferred = purse.out_of_reach = 0
    purse.told = purse.solvent_at = 0
    return slot


@kernel
def is_too_old_to_trade(period: int, clock_ms: int) -> bool:
    """Never true of a budget, whose period is 0."""
    return 0 < period < oldest_day(clock_ms)


def drop_old_balances(balances: PeerBalances, campaign: int, clock_ms: int) -> None:
    for kind, period in balances.periods_of(campaign):
        if is_too_old_to_trade(period, clock_ms):
            balances.drop_row(campaign, kind, period)
