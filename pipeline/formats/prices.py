"""The records of the prices topic."""

from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType


class PriceRecord(Struct):
    """A campaign's current price. The record's key is the campaign's id."""

    campaign: str
    price: Annotated[
        float,
        Meta(
            ge=0,
            description="A bid's score is value_micros - cost_micros * price. Add the prices of its parents.",
        ),
    ]
    time: Annotated[
        int, Meta(description="The stream's time when the price was made, in epoch milliseconds.")
    ]
    planned_spend_micros: Annotated[int, Meta(description="What the campaign should have spent by then.")]
    planned_micros_per_second: Annotated[float, Meta(description="How fast its plan rises from then on.")]
    forecast_spend_micros: Annotated[
        int, Meta(description="What it is expected to spend in its whole flight.")
    ]
    # The rest are left out unless the campaign has a goal.
    planned_impressions: (
        Annotated[int, Meta(description="What it should have delivered by then.")] | UnsetType
    ) = UNSET
    forecast_impressions: (
        Annotated[int, Meta(description="What it is expected to deliver in its whole flight.")] | UnsetType
    ) = UNSET
    bonus_micros: (
        Annotated[float, Meta(description="What its goal adds to the score of each bid. It may be negative.")]
        | UnsetType
    ) = UNSET
    rivals: (
        Annotated[tuple[str, ...], Meta(description="The campaigns that its goal competes with most.")]
        | UnsetType
    ) = UNSET
