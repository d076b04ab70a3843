"""The records of the prices topic."""

from typing import Annotated

from msgspec import Meta, Struct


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
