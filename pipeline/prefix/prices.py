"""The planner's projections, as they are written to the prices topic and read back."""

import msgspec

from pipeline.formats.prices import PriceRecord
from pipeline.planning.planner import Projection


def encode_price(campaign_id: str, projection: Projection, time_ms: int) -> bytes:
    record = PriceRecord(
        campaign=campaign_id,
        price=float(projection.price),
        time=int(time_ms),
        planned_spend_micros=projection.planned_micros,
        planned_micros_per_second=projection.planned_micros_per_s,
        forecast_spend_micros=projection.forecast_micros,
    )
    return msgspec.json.encode(record)


def decode_price(value: bytes) -> tuple[str, Projection]:
    record = msgspec.json.decode(value, type=PriceRecord)
    amounts = record.planned_spend_micros, record.forecast_spend_micros
    return record.campaign, Projection(record.price, *amounts, record.time, record.planned_micros_per_second)
