"""The JSON records that users write and read. Their JSON Schemas come from these definitions."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from pipeline.engine.bounds import (
    MAX_AMOUNT_MICROS,
    MAX_BIDS,
    MAX_ID_BYTES,
    MAX_REPLY_PARTITION,
    MAX_TIME_MS,
    MIN_TIME_MS,
)

ARROW_CONTENT_TYPE = "application/vnd.apache.arrow.stream"

# A schema can bound only characters. The readers also hold ids to MAX_ID_BYTES in UTF-8.
Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_BYTES)]
User = Annotated[str, Meta(max_length=MAX_ID_BYTES)]
Micros = Annotated[int, Meta(ge=0, le=MAX_AMOUNT_MICROS)]
EpochMs = Annotated[int, Meta(ge=MIN_TIME_MS, le=MAX_TIME_MS)]
Position = Annotated[int, Meta(ge=0)]
Partition = Annotated[int, Meta(ge=0, le=MAX_REPLY_PARTITION)]
Time = Annotated[
    EpochMs | str | None,
    Meta(description="Epoch milliseconds, or ISO 8601 (UTC if no offset). Default: the record's timestamp."),
]


class Bid(Struct, gc=False, omit_defaults=True):
    """What one campaign offers for an impression. Money is in micros, millionths of a currency unit."""

    campaign: Annotated[Id, Meta(description="The campaign's id. An unknown one is counted and skipped.")]
    value_micros: Annotated[Micros, Meta(description="What the allocation earns.")]
    cost_micros: Annotated[
        Micros | None, Meta(description="What the allocation takes from the budget. Default: the value.")
    ] = None


class Impression(Struct, gc=False, omit_defaults=True):
    """One chance to show an ad, with the bids for it."""

    id: Annotated[Id, Meta(description="Unique to this impression. It is the key of the answer.")]
    bids: Annotated[list[Bid], Meta(max_length=MAX_BIDS, description="The bids, of which there may be none.")]
    user: Annotated[
        User | None, Meta(description="Whom frequency caps count. Absent, null or empty: no user.")
    ] = None
    time: Time = None
    floor_micros: Annotated[
        Micros | None, Meta(description="What the publisher can earn elsewhere. A bid must score above it.")
    ] = None
    exclusion_key: Annotated[
        User | None, Meta(description="Impressions with the same key and user go to different advertisers.")
    ] = None
    answer_by: Annotated[
        EpochMs | str | None, Meta(description="If it is not admitted by this wall-clock time, it expires.")
    ] = None
    reply_partition: Annotated[
        Partition | None, Meta(description="The partition that gets the answer, modulo their number.")
    ] = None


class Outcome(Struct, gc=False, omit_defaults=True):
    """What became of an allocation to a campaign that is billed on outcome or on click."""

    id: Annotated[Id, Meta(description="The impression's id.")]
    won: Annotated[bool, Meta(description="True settles the hold, and false releases it.")]
    user: Annotated[User | None, Meta(description="The impression's user, if it had one.")] = None
    time: Time = None
    cost_micros: Annotated[Micros | None, Meta(description="What to charge. Default: the hold.")] = None


class Allocation(Struct, gc=False):
    """The final answer to one accepted impression."""

    id: Annotated[Id, Meta(description="The impression's id.")]
    user: Annotated[User | None, Meta(description="The impression's user, or null if it had none.")]
    time: Annotated[EpochMs, Meta(description="The impression's time, in epoch milliseconds.")]
    campaign: Annotated[Id | None, Meta(description="The winner, or null if there is none.")]
    value_micros: Annotated[Micros, Meta(description="What the allocation earns: 0 with no winner.")]
    cost_micros: Annotated[Micros, Meta(description="What it takes from the budget: 0 with no winner.")]
    reason: Annotated[str, Meta(description="`allocated`, or why the impression went as it did.")]


class RejectRecord(Struct, gc=False, omit_defaults=True):
    """The answer to an input that was not accepted."""

    reason: Annotated[str, Meta(description="`malformed`, `over_limit` or `repeated_id`.")]
    detail: Annotated[str, Meta(description="The field at fault and the rule or limit, for people to read.")]
    topic: Annotated[str, Meta(description="The input's topic.")]
    partition: Annotated[Position, Meta(description="The input's partition.")]
    offset: Annotated[Position, Meta(description="The input's offset.")]
    row: Annotated[Position | None, Meta(description="Its row within the record, from 0, if known.")] = None
    id: Annotated[Id | None, Meta(description="The impression's id, if it could be read.")] = None


def is_marked_as_arrow(headers: Iterable[tuple[str, bytes | None]]) -> bool:
    return any(
        name.lower() == "content-type"
        and (value or b"").strip().lower().startswith(ARROW_CONTENT_TYPE.encode())
        for name, value in headers
    )
