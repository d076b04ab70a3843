"""What must be true of a simulated cluster. Each check yields a line for every way in which it is not."""

import json
from collections import defaultdict

from msgspec.structs import replace

from pipeline.audit.auditor import Auditor
from pipeline.audit.evidence import Record
from pipeline.audit.progress import ledger_of, progress_of
from pipeline.engine import format1, periods
from pipeline.engine.bounds import MAX_AMOUNT_MICROS
from pipeline.engine.campaign import campaign_key
from pipeline.engine.entries import Source
from pipeline.engine.limits import LimitKind
from pipeline.engine.routing import route_impressions
from pipeline.engine.shard import Shard
from pipeline.formats.json.impressions import decode_json
from pipeline.storage.checkpoint import checkpoint_of, restore
from pipeline.storage.envelope import format_of
from pipeline.storage.log import decode_entry
from tests.faults.simulated_campaigns import ALWAYS
from tests.faults.simulated_cluster import OLD, SOURCES
from tests.faults.simulated_traffic import PARTITIONS
from tests.scenario import DAY, START, decoded, impression

WHOLE_FLIGHT = 0  # the number of a budget's one period


def _auditor_of(world, removed_share=0):
    """An auditor that has read the topics, less a share from the start of each log."""
    auditor = Auditor(world.shards)
    for offset, (shard, key, value) in enumerate(world.answers):
        auditor.evidence.add_allocation(Record(key, value, shard, offset))
    for value in world.rejects:
        auditor.evidence.add_reject(Record(None, value))
    for log, records in zip(auditor.logs, world.logs, strict=True):
        if first := int(len(records) * removed_share):
            log.note_removal(0)
        for offset in range(first, len(records)):
            log.add(Record(None, records[offset], log.shard, offset))
    for source, batch in zip(SOURCES, world.traffic.partitions, strict=False):
        auditor.evidence.add_inputs(source, batch)
    for edit in world.edits:
        auditor.add_edit(edit)
    return auditor


def audit_in_motion(world):
    """The audit of a running cluster, which knows only what its checkpoints say."""
    shards = [restore(n, world.shards, table, journals=False) for n, table in enumerate(world.tables)]
    ledger = ledger_of(world.campaigns.values(), shards)
    auditor = _auditor_of(world, removed_share=world.rng.choice([0, 0, 0.3]))
    totals, _, findings = auditor.judge(progress_of({}, shards, ledger))
    for kind, detail in [*findings.kept, *totals.unanswered_in(ledger), *totals.overspent_in(ledger)]:
        yield f"{kind}: {detail}"


def audit_at_rest(world):
    shards = [owner.shard for owner in world.owners]
    ledger = ledger_of(world.campaigns.values(), shards)
    committed = dict(zip(SOURCES, world.cursors, strict=True))
    # Nothing may be waiting any longer, so an impression that is counts as unanswered.
    progress = progress_of(committed, shards, ledger)._replace(waiting=())
    totals, _, findings = _auditor_of(world).judge(progress)
    differences = [*totals.unanswered_in(ledger), *totals.unbooked_in(ledger), *totals.overspent_in(ledger)]
    for kind, detail in findings.kept + differences:
        yield f"{kind}: {detail}"


def _purses(shard, name):
    """A campaign's (committed, transferred) micros by day, with those of days that have lost their slot."""
    index = shard.roster.indexes[campaign_key(name)]
    put_away = shard.past_purses.cells[shard.past_purses.cells[:, periods.CAMPAIGN] == index]
    listed = put_away[:, [periods.PERIOD, periods.COMMITTED, periods.TRANSFERRED]].tolist()
    # An unused slot for a day has the same number as the budget's one period, so that is read last.
    listed += shard.books.purses[index][["period", "committed_micros", "transferred_micros"]][::-1].tolist()
    return {day: (committed, transferred) for day, committed, transferred in listed}


def _knows_day(shard, name, day):
    """Whether the shard can neither have dropped a purse nor be unable to open it."""
    if day == WHOLE_FLIGHT:
        return True
    if shard.format == OLD:
        return shard.clock_ms and format1.oldest_day(shard.clock_ms) <= day <= shard.clock_ms // DAY + 2
    return (
        day
        >= shard.books.known["first_periods"][shard.roster.indexes[campaign_key(name)], LimitKind.DAILY_CAP]
    )


def _totals(world, name):
    """As `_purses`, over all shards."""
    totals = defaultdict(lambda: (0, 0))
    for owner in world.owners:
        for day, (committed, transferred) in _purses(owner.shard, name).items():
            totals[day] = totals[day][0] + committed, totals[day][1] + transferred
    return totals


def money_is_conserved(world):
    for name in world.campaigns:
        for day, (_, transferred) in _totals(world, name).items():
            if transferred and all(_knows_day(owner.shard, name, day) for owner in world.owners):
                yield f"conservation: the transfers of {name} on day {day} add up to {transferred}"


def _day_of(campaign, time_ms):
    offsets = [offset for from_ms, offset in campaign.utc_offsets if from_ms <= time_ms]
    return (time_ms + (offsets[-1] if offsets else 0)) // DAY


def cuts_hold(world):
    """A campaign that served after its last edit is within those limits, with its holds counted in full."""
    answers = [json.loads(value) for _, _, value in world.answers]
    for name, furthest in world.admitted_before_edit.items():
        if furthest is None:
            continue
        impressions, campaign = world.traffic.impressions, world.campaigns[name]
        before = {each["id"] for p in range(PARTITIONS) for each in impressions[p::PARTITIONS][: furthest[p]]}
        served = [each for each in answers if each["campaign"] == name and each["id"] not in before]
        limits = {_day_of(campaign, each["time"]): campaign.daily_cap_micros for each in served}
        limits |= {WHOLE_FLIGHT: campaign.budget_micros} if served else {}
        for day, (committed, _) in _totals(world, name).items():
            if limits.get(day) is not None and committed > limits[day]:
                limit = f"daily cap on day {day}" if day else "budget"
                yield f"cut: {name} served after its last edit, and is past its {limit}"


def money_is_spendable(world):
    """One impression, on any shard, can win all that is left of a campaign's budget and daily cap."""
    for offset, (name, old) in enumerate(list(world.campaigns.items())):
        probe = impression(START, "prober", f"probe-{name}")
        source = Source("probes", 0)
        (number,) = route_impressions(source, world.rule, decoded(decode_json, [probe]), world.shards)
        time_ms = world.owners[number].shard.clock_ms or START
        day = _day_of(old, time_ms)
        is_known = all(_knows_day(owner.shard, name, day) for owner in world.owners)
        daily_micros = old.daily_cap_micros if is_known else None
        # Only money may stand in the probe's way.
        terms = {"status": "active", "pacing": "asap", "frequency_cap": None, "dayparts": ()}
        world.edit(
            [replace(old, start_ms=ALWAYS[0], end_ms=ALWAYS[1], daily_cap_micros=daily_micros, **terms)]
        )
        world.come_to_rest()

        totals = _totals(world, name)
        left = min(old.budget_micros - totals[WHOLE_FLIGHT][0], MAX_AMOUNT_MICROS)
        left = left if daily_micros is None else min(left, daily_micros - totals[day][0])
        if left <= 0:
            continue
        batch = decoded(decode_json, [impression(time_ms, "prober", probe["id"], **{name: left})], offset)
        world.append(number, route_impressions(source, world.rule, batch, world.shards)[number], "admit")
        world.come_to_rest()
        answer = next((value for _, key, value in world.answers[-1:] if key.decode() == probe["id"]), None)
        if answer is None or json.loads(answer)["campaign"] != name:
            yield f"stuck: {name} has {left} micros left, and a bid of that on shard {number} got {answer}"


def state_follows_from_the_log(world):
    """Reading a log again is a large part of a run's cost, so one shard stands for all."""
    owner = world.rng.choice(world.owners)
    undisturbed = Shard(owner.number, world.shards, OLD)
    for record in world.logs[owner.number]:
        undisturbed.apply(decode_entry(record), format_of(record))
    if checkpoint_of(undisturbed, ()) != checkpoint_of(owner.shard, ()):
        yield f"state: shard {owner.number} differs from one that read its log with no faults"
