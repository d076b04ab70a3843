"""Telling outages and one-off surges from the usual day, so that they are not expected again."""

import numpy as np

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MINUTE_MS
from pipeline.traffic.sampler import TICK_MS

# Something odd that lasts longer than this is taken for a habit, such as a night or a weekend.
ONE_OFF_MS = 8 * HOUR_MS
ODD = 2.5  # Traffic is odd if it is this many times above or below the usual.

_DAY, _LONGEST_NIGHT, _SHORTEST_SILENCE = (ms // TICK_MS for ms in (DAY_MS, 20 * HOUR_MS, 10 * MINUTE_MS))
_CHANCE = 4  # So many standard deviations of a count are put down to chance.
_SILENT_GAPS = 30  # A silence is this many times longer than the gaps beside it, and than most gaps.


def outside_outages(counts: np.ndarray) -> np.ndarray:
    """Whether each tick lies outside an outage: a silence that does not come back at that time of day."""
    busy = np.flatnonzero(counts)
    gaps = np.diff(busy)
    is_outage, beside = gaps > _LONGEST_NIGHT, np.pad(gaps, 1)
    usual = np.maximum(np.maximum(beside[:-2], beside[2:]), np.median(gaps) if len(gaps) else 0)
    silences = np.flatnonzero((gaps > np.maximum(_SILENT_GAPS * usual, _SHORTEST_SILENCE)) & ~is_outage)
    days = np.arange(1, len(counts) // _DAY + 2)
    elsewhen = (busy[silences] + gaps[silences] // 2)[:, None] + _DAY * np.append(-days, days)
    gap = np.minimum(busy.searchsorted(elsewhen, "right") - 1, len(gaps) - 1)
    is_known = (elsewhen >= busy[0]) & (elsewhen < busy[-1]) & ~is_outage[gap]
    known, again = is_known.sum(axis=1), (is_known & (2 * gaps[gap] >= gaps[silences, None])).sum(axis=1)
    is_night = (gaps[silences] * TICK_MS > ONE_OFF_MS) & (len(counts) > _LONGEST_NIGHT)
    is_outage[silences] = np.where(known > 0, 2 * again < known, ~is_night)
    return (counts > 0) | np.append((~is_outage).repeat(gaps), True)


def one_offs(seen: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Whether the impressions of each [day, time of day] are odd, and no habit.

    With three days to go by, the usual is their median. With fewer, only a surge can be told from a habit.
    """
    is_watched = exposure > 0
    rates = np.where(is_watched, seen / np.maximum(exposure, 1e-9), np.inf)
    days = is_watched.sum(axis=0)
    median = np.take_along_axis(np.sort(rates, axis=0), np.maximum(days - 1, 0)[None] // 2, axis=0)[0]
    usual = exposure * np.where(days >= 3, median, np.quantile(rates[is_watched], 0.75))
    is_odd = (seen > ODD * usual) | ((seen < usual / ODD) & (days >= 3))
    is_odd &= np.abs(seen - usual) > _CHANCE * np.sqrt(usual + 1)

    reach = ONE_OFF_MS * seen.shape[1] // DAY_MS
    nearby = np.convolve(is_odd.ravel(), np.ones(2 * reach + 3))[reach + 1 : -reach - 1].reshape(seen.shape)
    is_habit, is_weekly = nearby > reach + 1, is_odd[7:] & is_odd[:-7]
    is_habit[7:] |= is_weekly
    is_habit[:-7] |= is_weekly
    return is_odd & ~is_habit
