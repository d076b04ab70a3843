"""When each campaign's own bids come, by hour and weekday, and so which past hours are like which to come.

A campaign's habit is how far its share of the impressions departs from its average, in each hour of the day
and on each day of the week. Only what chance cannot explain counts, so a campaign with few bids has no habit
and is expected to follow all traffic. Two hours are alike unless some campaign's habit tells them apart.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import HOUR_MS
from pipeline.engine.compiling import kernel
from pipeline.planning.pool import Pool
from pipeline.traffic.local_time import LocalTime

UNLIKE = 0.35  # Hours in which the log of a campaign's share differs by more than about this are not alike.
_CHANCE = 3  # So many standard deviations of a count are put down to chance.
_ABSENT = 0.4  # Hours in which a campaign has less than this of its usual share do not differ further.
_MOST_CAMPAIGNS = 1000  # Habits are learnt for those with the most bids.


class Habits(NamedTuple):
    hour: np.ndarray  # for each impression of the pool, an index into `hours`
    hours: np.ndarray  # the local hours since 1970 that the pool has
    by_hour: np.ndarray  # [24, 24]: the most that any campaign differs between two hours of the day
    by_day: np.ndarray  # [7, 7]: and between two days of the week
    has_habit: np.ndarray  # by campaign

    def likeness(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        """From 0 to 1, for each pair of one of these local hours since 1970 and one of those."""
        apart = (
            self.by_hour[np.ix_(these % 24, those % 24)]
            + self.by_day[np.ix_(these // 24 % 7, those // 24 % 7)]
        )
        return np.exp(-((apart / UNLIKE) ** 4))


def habits_of(pool: Pool, terms: np.ndarray, matters: np.ndarray, local: LocalTime) -> Habits:
    """Learn the habits of the campaigns that `matters` marks."""
    local_hours = local(pool.impressions["time_ms"]) // HOUR_MS
    hours = np.arange(local_hours.min(), local_hours.max() + 1)
    hour, has_habit = local_hours - hours[0], np.zeros(len(terms), bool)
    apart = [np.zeros((24, 24)), np.zeros((7, 7))]
    chosen = np.argsort(-pool.bid_counts * matters, kind="stable")[:_MOST_CAMPAIGNS]
    chosen = chosen[matters[chosen]]
    if not len(chosen):
        return Habits(hour, hours, apart[0], apart[1], has_habit)

    column, bids = np.full(len(terms), len(chosen)), np.zeros((len(hours), len(chosen) + 1))
    column[chosen] = np.arange(len(chosen))
    _count_bids(pool.first, pool.campaign, hour, column, bids)
    first_hour, last_hour = (local(each[chosen]) // HOUR_MS for each in (pool.seen_from_ms, terms["end_ms"]))
    sizes = np.bincount(hour)[:, None] * ((hours[:, None] > first_hour) & (hours[:, None] < last_hour))
    bids = bids[:, :-1] * (sizes > 0)
    expected = sizes * bids.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    for cycle, (place, length, hours_each) in enumerate(((hours % 24, 24, 1), (hours // 24 % 7, 7, 24))):
        if len(hours) < length * hours_each:
            break
        within = np.eye(length)[place].T
        actual, usual, times_seen = within @ bids, within @ expected, within @ (sizes > 0) / hours_each
        chance = _CHANCE * np.sqrt(usual + 1)
        beyond_chance = actual - np.clip(actual - usual, -chance, chance)
        # What was seen once may have been a drift and not a habit, so it counts half.
        habit = np.log(np.maximum((beyond_chance + 1) / (usual + 1), _ABSENT)) * times_seen / (times_seen + 1)
        is_known = times_seen > 0
        apart[cycle] = (np.abs(habit[:, None] - habit) * is_known[:, None] * is_known).max(axis=2)
        has_habit[chosen] |= np.ptp(habit, axis=0) > UNLIKE
        expected *= (actual / np.maximum(usual, 1e-9))[place]
    return Habits(hour, hours, apart[0], apart[1], has_habit)


@kernel
def _count_bids(
    first: np.ndarray, campaign: np.ndarray, hour: np.ndarray, column: np.ndarray, bids: np.ndarray
) -> None:
    for j in range(len(hour)):
        counts = bids[hour[j]]
        for b in range(first[j], first[j + 1]):
            counts[np.uint64(column[np.uint64(campaign[b])])] += 1
