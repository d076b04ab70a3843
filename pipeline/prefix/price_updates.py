"""Which of a plan's prices are worth publishing: those that have moved or grown old, and each one's last."""

from collections.abc import Mapping

import numpy as np

from pipeline.engine.bounds import MINUTE_MS
from pipeline.engine.campaign import campaign_key
from pipeline.planning.planner import Projection
from pipeline.prefix.campaign_table import ABSENT, CampaignTable, KeyFinder

OLD_MS = 10 * MINUTE_MS
PROJECTION = np.dtype([(name, float) for name in Projection._fields])
# The share by which a figure must move to count as changed. The rate of spend is the noisiest.
_TOLERANCES = {"planned_micros_per_s": 0.1, "rivals": 0.0}
_USUAL_TOLERANCE = 0.01


def projection_rows(projections: Mapping[str, Projection]) -> tuple[np.ndarray, np.ndarray]:
    """The campaigns' keys, and a PROJECTION for each. None becomes NaN, and the rivals become their hash."""
    rows = np.empty(len(projections), PROJECTION)
    for name, column in zip(Projection._fields, zip(*projections.values(), strict=True), strict=False):
        rows[name] = np.array(list(map(hash, column)) if name == "rivals" else column, float)
    return np.fromiter(map(campaign_key, projections), np.int64, len(rows)), rows


def take_or_nan(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Some PROJECTION rows. Where a place is ABSENT, every figure is NaN."""
    return np.append(rows.view(float), [np.nan] * len(PROJECTION)).view(PROJECTION).take(places)


class PriceUpdates:
    """Remembers what was last published for the campaigns of the last plan."""

    def __init__(self) -> None:
        self._projections: Mapping[str, Projection] = {}
        self._keys, self._published = projection_rows({})
        self._is_final = np.empty(0, bool)

    def of_plan(
        self, projections: Mapping[str, Projection], table: CampaignTable, clock_ms: int
    ) -> dict[str, Projection]:
        """The records to publish, by campaign. `table` must have every campaign of the plan."""
        keys, rows = projection_rows(projections)
        places = KeyFinder(self._keys).places_of(keys)
        published, was_final = take_or_nan(self._published, places), np.append(self._is_final, False)[places]
        has_ended = table.until_ms[table.rows_of_keys(keys)] <= clock_ms
        is_due = (places == ABSENT) | (np.abs(clock_ms - published["clock_ms"]) >= OLD_MS)
        for name in set(Projection._fields) - {"clock_ms"}:
            tolerance = _TOLERANCES.get(name, _USUAL_TOLERANCE)
            is_due |= ~np.isclose(rows[name], published[name], rtol=tolerance, atol=1e-6, equal_nan=True)
        is_due = np.where(has_ended, ~was_final, is_due | was_final)

        ids, old_ids = list(projections), list(self._projections)
        updates = {ids[at]: projections[ids[at]] for at in np.flatnonzero(is_due).tolist()}
        # If the clock leaps, a campaign may leave the plans without ever being in one as ended.
        for at in np.flatnonzero(~self._is_final & ~np.isin(self._keys, keys)).tolist():
            last = self._projections[old_ids[at]]
            updates[old_ids[at]] = last._replace(price=0.0, planned_micros_per_s=0.0, bonus_micros=0.0)
        published[is_due] = rows[is_due]
        self._projections, self._keys, self._published, self._is_final = (
            projections,
            keys,
            published,
            has_ended,
        )
        return updates
