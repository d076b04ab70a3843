"""What must be true of a simulated cluster. Each check yields a line for every way in which it is not."""

import json
from collections import Counter, defaultdict
from itertools import chain

from pipeline.audit.auditor import Auditor
from pipeline.audit.evidence import Record
from pipeline.audit.progress import ledger_of, progress_of
from pipeline.engine import holds
from pipeline.engine.campaign import campaign_key, lineage
from pipeline.engine.delivery import unclosed
from pipeline.engine.journal import KEY
from pipeline.engine.limits import LimitKind
from pipeline.formats.settlements import format_day
from pipeline.storage.checkpoint import checkpoint_of, restore
from pipeline.storage.envelope import format_of
from pipeline.storage.log import decode_entry
from tests.faults.purses import account_total, all_know, limits_at, may_have_leaked, totals_of
from tests.faults.simulated_cluster import OLD, SOURCES
from tests.faults.simulated_traffic import PARTITIONS


def _auditor_of(world, removed_share=0):
    """An auditor that has read the topics, less a share from the start of each log."""
    generations = [*world.earlier_logs, world.logs]
    auditor = Auditor(len(generations[0]))
    for offset, (shard, key, value) in enumerate(world.answers):
        auditor.evidence.add_allocation(Record(key, value, shard, offset))
    for offset, (shard, key, value) in enumerate(world.settlements):
        auditor.evidence.add_settlement(Record(key, value, shard, offset))
    for value in world.rejects:
        auditor.evidence.add_reject(Record(None, value))
    seals = [each.sealed_at for each in world.states[0].progress.earlier]
    for logs, stored in zip(auditor.generations(seals, world.shards), generations, strict=True):
        for log, records in zip(logs, stored, strict=True):
            if first := int(len(records) * removed_share):
                log.note_removal(0)
            for offset in range(first, len(records)):
                log.add(Record(None, records[offset], offset=offset))
    for source, batch in zip(SOURCES, world.traffic.partitions, strict=False):
        auditor.evidence.add_inputs(source, batch)
    for edit in world.edits:
        auditor.add_edit(edit)
    return auditor


def _differences(totals, ledger):
    return [*totals.unanswered_in(ledger), *totals.overspent_in(ledger), *totals.overbilled_in(ledger)]


def audit_in_motion(world):
    """The audit of a running cluster, which knows only what its checkpoints say."""
    shards = [restore(n, world.shards, table, journals=False) for n, table in enumerate(world.tables)]
    ledger = ledger_of(world.campaigns.values(), shards)
    auditor = _auditor_of(world, removed_share=world.rng.choice([0, 0, 0.3]))
    totals, _, findings = auditor.judge(progress_of({}, shards, ledger))
    for kind, detail in [*findings.kept, *_differences(totals, ledger)]:
        yield f"{kind}: {detail}"


def audit_at_rest(world):
    shards = world.states
    ledger = ledger_of(world.campaigns.values(), shards)
    committed = dict(zip(SOURCES, world.cursors, strict=True))
    # Nothing may be waiting any longer, so an impression that is counts as unanswered.
    progress = progress_of(committed, shards, ledger)
    settling = {number: each._replace(waiting_clicks=()) for number, each in progress.settling.items()}
    progress = progress._replace(waiting=(), settling=settling)
    totals, _, findings = _auditor_of(world).judge(progress)
    for kind, detail in [*findings.kept, *_differences(totals, ledger), *totals.unbooked_in(ledger)]:
        yield f"{kind}: {detail}"


def distinct(records):
    """The answers or the settlements, without their repeats."""
    return [json.loads(value) for value in dict.fromkeys(value for _, _, value in records)]


def transfers_are_conserved(world):
    for name in world.campaigns:
        for (kind, period), amount in totals_of(world, name)[1].items():
            is_wrong = amount > 0 or (amount < 0 and not may_have_leaked(world, kind, period))
            if is_wrong and all_know(world, name, kind, period):
                yield f"conservation: {name}'s transfers of {LimitKind(kind).name} {period} come to {amount}"


def _pending(shard, state):
    """The rows of the journal of holds that are still waiting, in one state."""
    newest = {row[KEY]: row for row in shard.holds.cells[shard.hold_totals["cursor"].item() :].tolist()}
    return [row for row in newest.values() if row[holds.STATE] == state]


def nothing_is_left_open(world):
    """All held money can still come back, and each outcome has one settlement or still waits for its win."""
    if world.upgrade_at != 0:
        return  # Format 1 wrote no settlements, and could lose a hold to a second with the same id.
    for shard in world.states:
        open_micros = sum(row[holds.COST] for row in _pending(shard, holds.HELD))
        if (held_micros := sum(shard.books.accounts["held_micros"].tolist())) != open_micros:
            yield f"stuck: shard {shard.number} holds {held_micros} micros, and can release {open_micros}"
    ended = [each for each in distinct(world.settlements) if each["result"] != "expired"]
    early = sum(len(_pending(shard, holds.EARLY)) for shard in world.states)
    if len(ended) + early != len(world.traffic.outcomes):
        yield f"outcomes: of {len(world.traffic.outcomes)}, {len(ended)} are settled and {early} wait"


def cuts_hold(world):
    """What served after its last edit is within those limits, with its holds counted in full."""
    campaigns, impressions = world.campaigns, world.traffic.impressions
    wins = [each for each in distinct(world.answers) if each["reason"] == "allocated"]
    limits = {name: {} for name in campaigns}
    for name, winner in campaigns.items():
        earlier = set()  # the ids that may have been decided before the last edit of it or of a parent
        for payer in lineage(winner, campaigns):
            if (furthest := world.admitted_before_edit[payer.id]) is None:
                break
            for p in range(PARTITIONS):
                earlier.update(each["id"] for each in impressions[p::PARTITIONS][: furthest[p]])
            for win in wins:
                if win["campaign"] == name and win["id"] not in earlier:
                    limits[payer.id] |= limits_at(payer, win["time"])
    # Late money and late wins use up limits, and nothing can keep them within those.
    late_wins = Counter(each["result"] for each in distinct(world.settlements))["late"]
    for name in filter(limits.get, campaigns):
        (committed, _), late_micros = (
            totals_of(world, name),
            account_total(world, name, "counted_late_micros"),
        )
        for (kind, period), amount in limits[name].items():
            if committed[kind, period] - (late_wins if kind == LimitKind.GOAL else late_micros) > amount:
                yield f"cut: {name} served after its last edit, and is past its {kind.name} {period}"


def delivery_adds_up(world):
    """The days, closed or not, come to each campaign's books. Each has its settlements' late money."""
    closings = {}
    for each in world.closings:
        if closings.setdefault((each.generation, each.shard, each.number), each.rows) != each.rows:
            yield f"delivery: closing {each.number} of shard {each.shard} has a second version"
    if any(shard.format == OLD for shard in world.states):
        return
    days, settled = defaultdict(Counter), defaultdict(Counter)
    for row in chain(*closings.values(), *map(unclosed, world.states)):
        days[row.key][format_day(row.day)] += row.late_micros
        days[row.key].update(wins=row.wins, spend_micros=row.spend_micros, held_micros=row.held_micros)
    for each in distinct(world.settlements):
        settled[each["campaign"]][each["day"] or format_day(0)] += each["late_micros"]
    for name in world.campaigns:
        booked = {
            field: account_total(world, name, field) for field in ("wins", "spend_micros", "held_micros")
        }
        delivered = days[campaign_key(name)]
        if world.upgrade_at != 0:  # Late money from format 1 has no settlement.
            delivered, settled[name] = Counter({field: delivered[field] for field in booked}), Counter()
        if delivered != settled[name] + Counter(booked):
            yield f"delivery: {name} has {dict(delivered)}, and its books {booked}"


def state_follows_from_the_log(world):
    """Reading a log again is a large part of a run's cost, so one shard stands for all."""
    owner = world.rng.choice(world.owners)
    undisturbed = restore(owner.number, world.shards, world.first_tables[owner.number])
    for record in world.logs[owner.number]:
        undisturbed.apply(decode_entry(record), format_of(record))
    if checkpoint_of(undisturbed, ()) != checkpoint_of(owner.shard, ()):
        yield f"state: shard {owner.number} differs from one that read its log with no faults"
