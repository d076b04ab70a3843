"""The traffic forecast. It learns the usual day and week, and corrects them by the latest traffic."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MAX_TIME_MS, MINUTE_MS, WEEK_MS
from pipeline.traffic.local_time import UTC, LocalTime
from pipeline.traffic.mishaps import ONE_OFF_MS, one_offs, outside_outages
from pipeline.traffic.past import COUNTS_KEPT_MS
from pipeline.traffic.sampler import TICK_MS

BIN_MS = 15 * MINUTE_MS
DAY_FADE, WEEK_FADE = 0.8, 0.5  # how much a day or a week counts, compared with the one after it
ENOUGH = 100  # a count of fewer impressions than this is mostly noise
# The forecast for a day ahead is raised by this share, because a surge that finds the budgets spent costs
# more than a lull does.
HEDGE = 0.05
# When traffic departs from the usual, the share LASTING of that persists. The rest fades over PASSING_MS.
LASTING, PASSING_MS = 0.4, 2 * HOUR_MS

_BINS_A_DAY = DAY_MS // BIN_MS
_BINS_A_BLOCK = 3 * HOUR_MS // BIN_MS  # the week's shape is learnt in blocks of three hours
_NEAR_LEADS_MS = np.geomspace(TICK_MS, BIN_MS, 9)
_TRICKLE = 1e-12  # the lowest rate forecast, in impressions a millisecond, so that no span has none


class Curve(NamedTuple):
    """The running total of impressions at each time, past and future. Both columns are float64 and rise."""

    times_ms: np.ndarray
    totals: np.ndarray

    def between(self, from_ms: np.ndarray | float, until_ms: np.ndarray | float) -> np.ndarray:
        times_ms, totals = self
        return np.interp(until_ms, times_ms, totals) - np.interp(from_ms, times_ms, totals)


def forecast(first_ms: int, counts: np.ndarray, now_ms: int, local: LocalTime = UTC) -> Curve:
    """Forecast from the impressions in each tick since `first_ms`. The first and last counts are not 0."""
    end_ms = min(first_ms + len(counts) * TICK_MS, max(now_ms, first_ms + (len(counts) - 1) * TICK_MS + 1))
    past_ms = np.append(first_ms + TICK_MS * np.arange(len(counts)), end_ms).astype(float)
    watched_ms = np.diff(past_ms) * outside_outages(counts)
    bins = local(past_ms[:-1]) // BIN_MS
    ordinary = ~_in_past_one_offs(bins, counts, watched_ms)
    ordinary_counts, watched_ms = counts * ordinary, watched_ms * ordinary
    expected, usual = _usual(bins, ordinary_counts, watched_ms)

    start_ms = max(now_ms, end_ms)
    edges_ms = (start_ms // BIN_MS + 1 + np.arange(WEEK_MS // BIN_MS)) * BIN_MS
    future_ms = np.unique(np.concatenate([[start_ms], start_ms + _NEAR_LEADS_MS, edges_ms]))
    middles_ms = (future_ms[:-1] + future_ms[1:]) / 2
    leads_ms = middles_ms - start_ms
    rates = usual[local(middles_ms) // BIN_MS % len(usual)]
    rates *= _level(ordinary_counts, expected, watched_ms, leads_ms) * (
        1 + HEDGE * np.minimum(leads_ms / DAY_MS, 1)
    )
    coming = np.maximum(rates, _TRICKLE) * np.diff(future_ms)

    mean_rate = ordinary_counts.sum() / watched_ms.sum()
    forgotten = mean_rate * first_ms * (end_ms - first_ms > COUNTS_KEPT_MS - DAY_MS)
    last_ms = 2.0 * MAX_TIME_MS
    distant = max(usual.mean() * (1 + HEDGE), _TRICKLE) * (last_ms - future_ms[-1])
    totals = np.concatenate([[0], counts, [0], coming, [distant]]).cumsum()
    return Curve(np.concatenate([[0], past_ms, future_ms, [last_ms]]), np.append(-forgotten, totals))


def _by_day(
    bins: np.ndarray, counts: np.ndarray, watched_ms: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """The first bin, and tables of both columns with a row for each 24 hours up to the newest bin."""
    days = int(bins.max() - bins.min()) // _BINS_A_DAY + 1
    first_bin = int(bins.max()) + 1 - days * _BINS_A_DAY
    seen, exposure = (np.bincount(bins - first_bin, each).reshape(days, -1) for each in (counts, watched_ms))
    return first_bin, seen, exposure


def _in_past_one_offs(bins: np.ndarray, counts: np.ndarray, watched_ms: np.ndarray) -> np.ndarray:
    """Whether each tick lies in a surge or a slump that is over. One that goes on is the present level."""
    if len(counts) * TICK_MS < 0.95 * DAY_MS:
        return np.zeros(len(counts), bool)
    first_bin, seen, exposure = _by_day(bins, counts, watched_ms)
    is_odd = one_offs(seen, exposure).ravel()
    # The newest bin may have only just begun, and so be too thin to judge.
    is_odd[np.flatnonzero(~is_odd[:-1])[-1] :] = False
    is_odd = is_odd[bins - first_bin]
    return is_odd & (counts[~is_odd].sum() >= ENOUGH)  # If there is nothing but surges, they are the usual.


def _usual(bins: np.ndarray, counts: np.ndarray, watched_ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What earlier days led one to expect in each tick, and the usual rate in each bin of the week."""
    week = np.arange(WEEK_MS // BIN_MS)
    if len(counts) * TICK_MS < 0.95 * DAY_MS or watched_ms.sum() < 0.95 * DAY_MS - ONE_OFF_MS:
        rate = counts.sum() / watched_ms.sum()
        return rate * watched_ms, np.full(len(week), rate)

    first_bin, seen, exposure = _by_day(bins, counts, watched_ms)
    in_week = (first_bin + np.arange(seen.size).reshape(seen.shape)) % len(week)
    weekly = _weekly_factors(seen, exposure, in_week // _BINS_A_BLOCK)[week // _BINS_A_BLOCK]
    exposure = exposure * weekly[in_week]

    foreseen = seen / np.maximum(exposure, 1e-9)  # a bin with no earlier day to go by predicts itself
    faded = np.zeros((2, _BINS_A_DAY))
    for day in np.flatnonzero(exposure.any(axis=1)):
        if faded[1].any():
            foreseen[day] = np.where(faded[1] > 0, _day_shape(*faded), foreseen[day])
        faded = DAY_FADE * faded + (seen[day], exposure[day])
    expected = (foreseen * weekly[in_week]).ravel()[bins - first_bin] * watched_ms
    return expected, _day_shape(*faded)[(week - first_bin) % _BINS_A_DAY] * weekly


def _day_shape(seen: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The rate in each bin of the day. A bin with few impressions is pulled towards its neighbours."""
    near_seen, near_exposure = (sum(np.roll(row, by) for by in range(-2, 3)) for row in (seen, exposure))
    prior = (near_seen + 0.01) / (near_exposure + 0.01 * exposure.sum() / max(seen.sum(), 0.01))
    return (seen + ENOUGH) / (exposure + ENOUGH / prior)


def _weekly_factors(seen: np.ndarray, exposure: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """How busy each block of the week is, against those hours of an average day. 1 until a week is known."""
    count = WEEK_MS // BIN_MS // _BINS_A_BLOCK
    if exposure.sum() < 0.95 * WEEK_MS:
        return np.ones(count)
    average = exposure * _day_shape(seen.sum(axis=0), exposure.sum(axis=0))
    weights = WEEK_FADE ** (np.arange(len(seen))[::-1, None] / 7)
    if exposure[:-1].sum() >= 0.95 * WEEK_MS:
        weights[-1] = 0  # leave today out, since `_level` corrects for what is unusual about it
    actual, usual = (np.bincount(blocks.ravel(), (each * weights).ravel(), count) for each in (seen, average))
    return (actual + ENOUGH) / (usual + ENOUGH)


def _level(
    counts: np.ndarray, expected: np.ndarray, watched_ms: np.ndarray, leads_ms: np.ndarray
) -> np.ndarray:
    """The ratio of actual to usual traffic to expect at each lead, judged by looking equally far back."""
    actual, usual, back_ms = (column[::-1].cumsum() for column in (counts, expected, watched_ms))
    ticks = np.maximum(back_ms.searchsorted(np.minimum(leads_ms, DAY_MS)), actual.searchsorted(ENOUGH))
    ticks = np.minimum(ticks, len(counts) - 1)
    persistence = LASTING + (1 - LASTING) * np.exp(-leads_ms / PASSING_MS)
    # From tomorrow on, the usual day has today's traffic in it already.
    return (actual[ticks] / usual[ticks]) ** (persistence * np.minimum(DAY_MS / leads_ms, 1) ** 2)
