"""Recent rejects, unknown campaigns and misnamed fields, as `status` shows them."""

from pipeline.cli.tables import counted, moment, printable
from pipeline.formats.near_misses import NearMiss, describe
from pipeline.prefix.mistakes import MisnamedFields, RejectExample, Rejects, UnknownCampaign, UnknownCampaigns


def reject_lines(rejects: Rejects) -> list[str]:
    if not rejects.stored:
        return []
    heading = f"Rejects: {rejects.stored:,}."
    if rejects.note:
        return [f"{heading} No examples: {printable(rejects.note)}"]
    if 0 < rejects.recent < rejects.stored:
        heading += f" Of the last {rejects.recent:,}:"
    lines = [heading, *(line for example in rejects.examples for line in _reject_example(example))]
    if others := rejects.recent - sum(example.count for example in rejects.examples):
        lines.append(f"  {others:,} with other faults")
    return list(map(printable, lines))


def unknown_campaign_lines(unknown: UnknownCampaigns) -> list[str]:
    if not unknown.bids:
        return []
    heading = f"Bids for unknown campaigns: {unknown.bids:,}."
    if unknown.note:
        return [f"{heading} No examples: {printable(unknown.note)}"]
    if not unknown.recent_impressions:
        return [heading]
    recent = f"the last {counted(unknown.recent_impressions, 'impression')}"
    if not unknown.examples:
        return [f"{heading} Every campaign in {recent} is stored now."]
    lines = [f"{heading} In {recent}:", *map(_unknown_example, unknown.examples)]
    if others := unknown.recent_campaigns - len(unknown.examples):
        lines.append(f"  and {counted(others, 'other campaign')}")
    return list(map(printable, lines))


def misnamed_field_lines(misnamed: MisnamedFields) -> list[str]:
    lines = [
        f"  {each.topic}: {describe(NearMiss(each.field, each.meant), each.records)}"
        for each in misnamed.examples
    ]
    return ["Misnamed fields in recent records:", *map(printable, lines)] if lines else []


def _reject_example(example: RejectExample) -> list[str]:
    reject = example.latest
    place = f"{reject.topic}, partition {reject.partition}, offset {reject.offset}"
    place += "" if reject.row is None else f", row {reject.row}"
    place += "" if reject.id is None else f", id {reject.id!r}"
    return [
        f"  {example.count:,} {reject.reason}: {reject.detail}",
        f"    last at {moment(example.time)}: {place}",
    ]


def _unknown_example(example: UnknownCampaign) -> str:
    line = f"  {example.campaign!r}: {counted(example.bids, 'bid')}, as in impression {example.impression!r}."
    return line if example.near_miss is None else f"{line} Did you mean {example.near_miss!r}?"
