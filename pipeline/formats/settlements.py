"""A shard's settlements as the records that users read. The same settlement always gives the same bytes."""

from datetime import date, timedelta
from functools import lru_cache
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.settling import Settled
from pipeline.engine.shard import Shard
from pipeline.formats.records import Id, Micros, Position

_RESULTS = [result.name.lower() for result in OutcomeResult]


class SettlementRecord(Struct, gc=False):
    """What became of one outcome or one expired hold. It is final, and its key is the impression's id."""

    id: Annotated[Id | None, Meta(description="The impression's id. Null if it was held before an upgrade.")]
    campaign: Annotated[Id | None, Meta(description="The winner. Null if no campaign's books were touched.")]
    day: Annotated[str | None, Meta(description="The campaign's local date of the impression, if known.")]
    time: Annotated[int, Meta(description="The outcome's time, or when its wait ended, in epoch ms.")]
    result: Annotated[str, Meta(description="`settled`, or else what became of it.")]
    cost_micros: Annotated[Micros, Meta(description="What the outcome says that the impression cost.")]
    billed_micros: Annotated[Micros, Meta(description="What is charged to the campaign.")]
    late_micros: Annotated[Micros, Meta(description="What was spent and cannot be charged.")]
    value_micros: Annotated[Micros, Meta(description="What is earned by it.")]
    held_micros: Annotated[Micros, Meta(description="The hold that it ended.")]
    shard: Annotated[Position, Meta(description="With `number`, it names this record and its repeats.")]
    number: Annotated[Position, Meta(description="Its place among the settlements of its shard.")]


@lru_cache(maxsize=1024)
def format_day(day: int) -> str:
    """The ISO date of a day since 1970."""
    return (date(1970, 1, 1) + timedelta(day)).isoformat()


def write_settlements(shard: Shard, settled: Settled) -> tuple[list[bytes], list[bytes]]:
    """The keys and the values of the records."""
    listings = shard.roster.listings
    records = [
        SettlementRecord(
            id=impression_id,
            campaign=listings[each.campaign].campaign.id if each.campaign else None,
            day=format_day(each.day) if each.day else None,
            time=each.time_ms,
            result=_RESULTS[each.result],
            cost_micros=each.cost_micros,
            billed_micros=each.billed_micros,
            late_micros=each.late_micros,
            value_micros=each.value_micros,
            held_micros=each.held_micros,
            shard=shard.number,
            number=settled.first_number + place,
        )
        for place, (each, impression_id) in enumerate(zip(settled.settlements, settled.ids, strict=True))
    ]
    return [(record.id or "").encode() for record in records], list(map(msgspec.json.encode, records))
