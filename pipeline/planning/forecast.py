"""How many impressions have come and will come: the usual day and week, corrected by the latest traffic."""

from typing import NamedTuple

import numpy as np

from pipeline.engine.limits import DAY_MS, HOUR_MS, MAX_TIME_MS, MINUTE_MS, WEEK_MS
from pipeline.planning.sampling import TICK_MS
from pipeline.planning.traffic import COUNTS_KEPT_MS

BIN_MS = 15 * MINUTE_MS
DAY_FADE, WEEK_FADE = 0.8, 0.5  # the weight of a day or a week beside the one after it
ENOUGH = 100  # impressions: a smaller count is mostly noise
# Traffic a day ahead is taken to be this much more than its likeliest. A surge that finds the budgets
# spent costs more than a lull does.
HEDGE = 0.1
LASTING, PASSING_MS = 0.4, 2 * HOUR_MS  # of a departure from the usual: the part that lasts; the rest's life

_BINS_A_DAY = DAY_MS // BIN_MS
_BINS_A_BLOCK = 3 * HOUR_MS // BIN_MS  # the week's shape is learnt by the block
_NEAR_LEADS_MS = np.geomspace(TICK_MS, BIN_MS, 9)
_TRICKLE = 1e-12  # impressions a millisecond: no span is forecast to have none


class Curve(NamedTuple):
    """Impressions up to each time, past and future. Both columns are float64 and rise."""

    times_ms: np.ndarray
    totals: np.ndarray

    def between(self, from_ms: np.ndarray | float, until_ms: np.ndarray | float) -> np.ndarray:
        return np.interp(until_ms, *self) - np.interp(from_ms, *self)


def forecast(first_ms: int, counts: np.ndarray, now_ms: int) -> Curve:
    """`counts` has the impressions of each tick from `first_ms`. Its first and last are not 0."""
    end_ms = min(first_ms + len(counts) * TICK_MS, max(now_ms, first_ms + (len(counts) - 1) * TICK_MS + 1))
    past_ms = np.append(first_ms + TICK_MS * np.arange(len(counts)), end_ms).astype(float)
    watched_ms = np.diff(past_ms) * _outside_outages(counts)
    bins = past_ms[:-1].astype(np.int64) // BIN_MS
    expected, usual = _usual(bins, counts, watched_ms)

    start_ms = max(now_ms, end_ms)
    edges_ms = (start_ms // BIN_MS + 1 + np.arange(WEEK_MS // BIN_MS)) * BIN_MS
    future_ms = np.unique(np.concatenate([[start_ms], start_ms + _NEAR_LEADS_MS, edges_ms]))
    middles_ms = (future_ms[:-1] + future_ms[1:]) / 2
    leads_ms = middles_ms - start_ms
    rates = usual[(middles_ms // BIN_MS).astype(np.int64) % len(usual)]
    rates *= _level(counts, expected, watched_ms, leads_ms) * (1 + HEDGE * np.minimum(leads_ms / DAY_MS, 1))
    coming = np.maximum(rates, _TRICKLE) * np.diff(future_ms)

    mean_rate = counts.sum() / watched_ms.sum()
    forgotten = mean_rate * first_ms * (end_ms - first_ms > COUNTS_KEPT_MS - DAY_MS)
    last_ms = 2.0 * MAX_TIME_MS
    distant = max(usual.mean() * (1 + HEDGE), _TRICKLE) * (last_ms - future_ms[-1])
    totals = np.concatenate([[0], counts, [0], coming, [distant]]).cumsum()
    return Curve(np.concatenate([[0], past_ms, future_ms, [last_ms]]), np.append(-forgotten, totals))


def _outside_outages(counts: np.ndarray) -> np.ndarray:
    """False in each silence so long that it says nothing about the usual traffic."""
    busy = np.flatnonzero(counts)
    gaps = np.diff(busy)
    longest = 20 * HOUR_MS // TICK_MS
    if len(gaps) and gaps[gaps <= longest].sum() * TICK_MS < longest * TICK_MS:
        longest = min(longest, max(10 * MINUTE_MS // TICK_MS, 30 * int(np.median(gaps))))
    return (counts > 0) | np.append((gaps <= longest).repeat(gaps), True)


def _usual(bins: np.ndarray, counts: np.ndarray, watched_ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What earlier days led one to expect in each tick, and the usual rate in each bin of the week."""
    week = np.arange(WEEK_MS // BIN_MS)
    if watched_ms.sum() < 0.95 * DAY_MS:
        rate = counts.sum() / watched_ms.sum()
        return rate * watched_ms, np.full(len(week), rate)

    # Rows are the 24 hours up to the newest bin, the 24 before those, and so on, oldest first.
    days = int(bins[-1] - bins[0]) // _BINS_A_DAY + 1
    first_bin = int(bins[-1]) + 1 - days * _BINS_A_DAY
    cells = bins - first_bin
    seen, exposure = (np.bincount(cells, column).reshape(days, -1) for column in (counts, watched_ms))
    in_week = (first_bin + np.arange(seen.size).reshape(seen.shape)) % len(week)
    weekly = _weekly_factors(seen, exposure, in_week // _BINS_A_BLOCK)[week // _BINS_A_BLOCK]
    exposure = exposure * weekly[in_week]

    foreseen = seen / np.maximum(exposure, 1e-9)  # where no earlier day was watched
    faded = np.zeros((2, _BINS_A_DAY))
    for day in np.flatnonzero(exposure.any(axis=1)):
        if faded[1].any():
            foreseen[day] = np.where(faded[1] > 0, _day_shape(*faded), foreseen[day])
        faded = DAY_FADE * faded + (seen[day], exposure[day])
    expected = (foreseen * weekly[in_week]).ravel()[cells] * watched_ms
    return expected, _day_shape(*faded)[(week - first_bin) % _BINS_A_DAY] * weekly


def _day_shape(seen: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The rate in each bin of the day. One with few impressions leans on its neighbours."""
    near_seen, near_exposure = (sum(np.roll(row, by) for by in range(-2, 3)) for row in (seen, exposure))
    prior = (near_seen + 0.01) / (near_exposure + 0.01 * exposure.sum() / seen.sum())
    return (seen + ENOUGH) / (exposure + ENOUGH / prior)


def _weekly_factors(seen: np.ndarray, exposure: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Each block of the week against the same hours of an average day. All 1 until a week is known."""
    count = WEEK_MS // BIN_MS // _BINS_A_BLOCK
    if exposure.sum() < 0.95 * WEEK_MS:
        return np.ones(count)
    average = exposure * _day_shape(seen.sum(axis=0), exposure.sum(axis=0))
    weights = WEEK_FADE ** (np.arange(len(seen))[::-1, None] / 7)
    if exposure[:-1].sum() >= 0.95 * WEEK_MS:
        weights[-1] = 0  # what is unusual about today is the level's to correct
    actual, usual = (np.bincount(blocks.ravel(), (rows * weights).ravel(), count) for rows in (seen, average))
    return (actual + ENOUGH) / (usual + ENOUGH)


def _level(
    counts: np.ndarray, expected: np.ndarray, watched_ms: np.ndarray, leads_ms: np.ndarray
) -> np.ndarray:
    """How unusual traffic will be so far ahead, judged by how unusual it has been for so far back."""
    actual, usual, back_ms = (column[::-1].cumsum() for column in (counts, expected, watched_ms))
    ticks = np.maximum(back_ms.searchsorted(np.minimum(leads_ms, DAY_MS)), actual.searchsorted(ENOUGH))
    ticks = np.minimum(ticks, len(counts) - 1)
    persistence = LASTING + (1 - LASTING) * np.exp(-leads_ms / PASSING_MS)
    # From tomorrow on, the usual day has today's traffic in it already.
    return (actual[ticks] / usual[ticks]) ** (persistence * np.minimum(DAY_MS / leads_ms, 1) ** 2)
