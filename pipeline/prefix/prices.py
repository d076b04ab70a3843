"""The planner's projections, as they are written to the prices topic and read back."""

from collections.abc import Iterable

import msgspec
from confluent_kafka import Message
from msgspec.structs import replace

from pipeline.formats.prices import PlannedSpend, PriceRecord
from pipeline.planning.planner import Projection

_OF_GOALS = ("planned_impressions", "forecast_impressions", "bonus_micros", "rivals")


def encode_price(campaign_id: str, projection: Projection, time_ms: int) -> bytes:
    record = PriceRecord(
        campaign=campaign_id,
        price=float(projection.price),
        time=int(time_ms),
        planned_spend_micros=projection.planned_micros,
        planned_micros_per_second=projection.planned_micros_per_s,
        forecast_spend_micros=projection.forecast_micros,
        plan_ahead=tuple(PlannedSpend(*point) for point in projection.plan_ahead),
    )
    if projection.forecast_impressions is not None:
        record = replace(record, **{name: getattr(projection, name) for name in _OF_GOALS})
    return msgspec.json.encode(record)


def newest_projections(messages: Iterable[Message]) -> dict[str, Projection]:
    """Decode the last record of each campaign."""
    newest = {message.key(): message.value() for message in messages}
    return dict(decode_price(value) for value in newest.values() if value)


def decode_price(value: bytes) -> tuple[str, Projection]:
    record = msgspec.json.decode(value, type=PriceRecord)
    return record.campaign, Projection(
        price=record.price,
        planned_micros=record.planned_spend_micros,
        forecast_micros=record.forecast_spend_micros,
        clock_ms=record.time,
        planned_micros_per_s=record.planned_micros_per_second,
        plan_ahead=tuple((point.time, point.spend_micros) for point in record.plan_ahead),
        **{name: found for name in _OF_GOALS if (found := getattr(record, name)) is not msgspec.UNSET},
    )
