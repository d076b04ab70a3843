"""The prices of many campaigns, in a form that is cheap to hand over, and which of them to publish."""

from collections.abc import Iterator, Mapping
from math import isclose

import msgspec
import numpy as np
from msgspec.structs import astuple

from pipeline.engine.bounds import MINUTE_MS
from pipeline.engine.campaign import Campaign, campaign_key, lineage
from pipeline.formats.prices import PlannedSpend
from pipeline.planning.planner import Projection
from pipeline.planning.projections import planned_a_day_on
from pipeline.prefix.campaign_table import KeyFinder
from pipeline.prefix.prices import decode_price, encode_price

OLD_MS = 10 * MINUTE_MS
# The share by which each figure must move to count as changed. The rate of spend is the noisiest.
_TOLERANCES = {"planned_micros_per_s": 0.1} | dict.fromkeys(
    (
        "price",
        "planned_micros",
        "forecast_micros",
        "planned_impressions",
        "forecast_impressions",
        "bonus_micros",
    ),
    0.01,
)


class _Figures(msgspec.Struct):
    """The numbers of a price record that a census needs."""

    price: float
    time: float
    planned_spend_micros: float
    planned_micros_per_second: float
    forecast_spend_micros: float
    planned_impressions: float | None = None
    forecast_impressions: float | None = None
    plan_ahead: tuple[PlannedSpend, ...] = ()

    def as_row(self) -> tuple[float | None, ...]:
        points = list(map(astuple, self.plan_ahead))
        ahead = (
            (points[-1][0], planned_a_day_on(self.time, self.planned_spend_micros, points))
            if points
            else (None, None)
        )
        return *astuple(self)[:-1], *ahead


_FIGURES = np.dtype(
    [(name, float) for name in (*_Figures.__struct_fields__[:-1], "until_ms", "a_day_on_micros")]
)
_decode_figures = msgspec.json.Decoder(_Figures).decode


class PriceList(Mapping[str, Projection]):
    """Records of the prices topic, by campaign. One is decoded in full only when it is asked for."""

    def __init__(self, records: dict[str, bytes]) -> None:
        self.records = records
        rows = [_decode_figures(record).as_row() for record in records.values()]
        rows.append((None,) * len(_FIGURES.descr))  # for ABSENT
        self._figures = np.array(rows, float).view(_FIGURES).ravel()
        self._finder = KeyFinder(np.fromiter(map(campaign_key, records), np.int64, len(records)))

    @classmethod
    def of(cls, projections: Mapping[str, Projection]) -> "PriceList":
        if isinstance(projections, PriceList):
            return projections
        return cls({name: encode_price(name, each, each.clock_ms) for name, each in projections.items()})

    def __getitem__(self, campaign_id: str) -> Projection:
        return decode_price(self.records[campaign_id])[1]

    def __iter__(self) -> Iterator[str]:
        return iter(self.records)

    def __len__(self) -> int:
        return len(self.records)

    def figures_of(self, keys: np.ndarray) -> np.ndarray:
        """Each has the fields of _FIGURES. They are NaN for a campaign with no price."""
        return self._figures.take(self._finder.places_of(keys))


class PriceUpdates:
    """Publishes a price that has moved or grown old, and one last record for a campaign that has ended.

    No record is ever deleted, since a consumer may not expect a null value.
    """

    def __init__(self) -> None:
        self._published: dict[str, Projection] = {}  # for the campaigns of the last plan
        self._ended: set[str] = set()
        self.prices = PriceList({})  # the same, as records

    def of_plan(
        self, projections: Mapping[str, Projection], book: Mapping[str, Campaign], clock_ms: int
    ) -> dict[str, bytes]:
        """The records to publish, by campaign. `book` has every campaign of the plan."""
        ended = {
            name
            for name in projections
            if any(each.until_ms <= clock_ms for each in lineage(book[name], book))
        }
        due = {
            name: new
            for name, new in projections.items()
            if (name in ended) != (name in self._ended)
            or (name not in ended and _has_moved(self._published.get(name), new))
        }
        # If the clock leaps, a campaign may leave the plans without ever being in one as ended.
        for name in self._published.keys() - projections.keys() - self._ended:
            stopped = {"price": 0.0, "planned_micros_per_s": 0.0, "bonus_micros": 0.0, "clock_ms": clock_ms}
            due[name] = self._published[name]._replace(**stopped)  # type: ignore[arg-type]
        records = {name: encode_price(name, each, clock_ms) for name, each in due.items()}
        self._published = {name: due.get(name) or self._published[name] for name in projections}
        self.prices = PriceList(
            {name: records.get(name) or self.prices.records[name] for name in projections}
        )
        self._ended = ended
        return records


def _has_moved(old: Projection | None, new: Projection) -> bool:
    if old is None or not 0 <= new.clock_ms - old.clock_ms < OLD_MS or old.rivals != new.rivals:
        return True
    return (old.forecast_impressions is None) != (new.forecast_impressions is None) or not all(
        isclose(getattr(old, name) or 0, getattr(new, name) or 0, rel_tol=tolerance, abs_tol=1e-6)
        for name, tolerance in _TOLERANCES.items()
    )
