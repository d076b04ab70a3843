"""The records of the prices topic."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from pipeline.planning.planner import Projection


class PriceRecord(Struct):
    """A campaign's current price. The record's key is the campaign's id."""

    campaign: str
    price: Annotated[float, Meta(ge=0, description="A bid's score is value_micros - cost_micros * price.")]
    time: Annotated[
        int, Meta(description="The stream's time when the price was made, in epoch milliseconds.")
    ]
    planned_spend_micros: Annotated[int, Meta(description="What the campaign should have spent by then.")]
    planned_micros_per_second: Annotated[float, Meta(description="How fast its plan rises from then on.")]
    forecast_spend_micros: Annotated[
        int, Meta(description="What it is expected to spend in its whole flight.")
    ]


def encode_price(campaign_id: str, projection: Projection, time_ms: int) -> bytes:
    planned = projection.planned_micros, projection.planned_micros_per_s
    return msgspec.json.encode(
        PriceRecord(campaign_id, float(projection.price), int(time_ms), *planned, projection.forecast_micros)
    )


def decode_price(value: bytes) -> tuple[str, Projection]:
    record = msgspec.json.decode(value, type=PriceRecord)
    amounts = record.planned_spend_micros, record.forecast_spend_micros
    return record.campaign, Projection(record.price, *amounts, record.time, record.planned_micros_per_second)
