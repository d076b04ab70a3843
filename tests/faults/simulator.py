"""A seeded simulator of faults over the real engine, its log records and its checkpoints.

Each step is one thing that can happen to a cluster: an owner applies an entry, one of its writes is
stored, it crashes, a second owner starts beside it, Admit rewinds, a transfer comes again or late, a
planner lies, a budget is edited. At the end the faults stop, and the auditor judges the answers.

    python -m tests.faults.simulator 10000
"""

import json
import random
import sys
from collections import defaultdict, deque

import numpy as np
from msgspec.structs import replace

from pipeline.audit.tally import Booked, Tally
from pipeline.engine.batch import take
from pipeline.engine.campaign import FrequencyCap, campaign_key
from pipeline.engine.entries import Change, Edit, Plan, Source, Timeout
from pipeline.engine.routing import route_impressions, route_outcomes
from pipeline.engine.rules import PACE, Rule
from pipeline.engine.shard import Shard
from pipeline.engine.statement import statement_of
from pipeline.formats.answers import AnswerWriter
from pipeline.formats.checkpoint import checkpoint_of, restore
from pipeline.formats.impressions import decode_json
from pipeline.formats.log import decode_entry, encode_entry
from pipeline.formats.outcomes import decode_outcomes
from pipeline.planning.standings import standings_of
from tests.scenario import HOUR, MINUTE, START, campaign, decoded, impression

IMPRESSIONS, PARTITIONS, STEPS = 120, 2, 500


class BrokenPromise(AssertionError):
    pass


class Owner:
    """A worker's hold on one shard. Its writes keep their order only within each destination."""

    def __init__(self, world, number):
        self.world, self.number = world, number
        self.known = set(world.tables[number])
        self.shard = restore(number, world.shards, world.tables[number])
        self.writer = AnswerWriter(self.shard.roster)
        self.unsent = defaultdict(deque)  # (ticket, write), by destination
        self.stages, self.barrier, self.tickets = deque(), 0, 0

    def queue(self, destination, write):
        self.tickets += 1
        self.unsent[destination].append((self.tickets, write))

    def apply(self):
        log = self.world.logs[self.number]
        if self.shard.progress.position == len(log):
            return False
        effects = self.shard.apply(decode_entry(log[self.shard.progress.position]))
        for transfer in effects.transfers:
            self.queue(transfer.receiver, encode_entry(transfer))
        for decided in effects.decided:
            answers = self.writer.write(decided)
            self.queue("answers", list(zip(answers.keys, answers.values, strict=True)))
            self.queue("rejects", [(decided.source.partition, reject.offset) for reject in answers.rejects])
        return True

    def send(self):
        if not self.unsent:
            return False
        destination = self.world.rng.choice(list(self.unsent))
        self.world.store(self.number, destination, self.unsent[destination].popleft()[1])
        if not self.unsent[destination]:
            del self.unsent[destination]
        return True

    def is_acknowledged(self):
        return all(queue[0][0] > self.barrier for queue in self.unsent.values())

    def checkpoint(self):
        if not self.stages:
            self.stages.extend(checkpoint_of(self.shard, self.known))
        elif not self.is_acknowledged():
            return
        for key, value in self.stages.popleft().items():
            self.queue("table", (key, value))
            (self.known.add if value else self.known.discard)(key)
        self.barrier = self.tickets


class World:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.shards, self.rule = rng.choice([1, 2, 3, 4]), rng.choice([Rule.GREEDY, *Rule])
        self.logs = [[] for _ in range(self.shards)]
        self.tables = [{} for _ in range(self.shards)]
        self.answers, self.rejects, self.transfers, self.edits = [], set(), [], []
        self.versions, self.current, self.admitted_before_edit = defaultdict(list), {}, {}
        self._make_inputs()
        self._edit([self._new_campaign(name) for name in "abc"], died=False)
        self.owners = [Owner(self, number) for number in range(self.shards)]

    def _new_campaign(self, name):
        rng = self.rng
        return campaign(
            name,
            rng.randrange(20, 400),
            daily_cap_micros=rng.choice([None, None, rng.randrange(20, 200)]),
            frequency_cap=rng.choice([None, FrequencyCap(rng.randint(1, 3), HOUR)]),
            billing=rng.choice(["allocation", "allocation", "outcome"]),
            pacing=rng.choice(["asap", "asap", "even"]),
        )

    def _make_inputs(self):
        rng, gap = self.rng, self.rng.choice([1, MINUTE, 20 * MINUTE])
        self.inputs = []
        for j in range(IMPRESSIONS):
            bids = {
                name: (rng.randint(1, 30), rng.randint(0, 20))
                for name in rng.sample("abcd", rng.randint(0, 3))
            }
            fresh = impression(START + j * gap, f"u{int(rng.random() ** 2 * 12)}", f"i{j}", **bids)
            self.inputs.append(rng.choice(self.inputs) if j and rng.random() < 0.05 else fresh)
        self.sources = [decoded(decode_json, self.inputs[p::PARTITIONS]) for p in range(PARTITIONS)]
        outcomes = [
            {**each, "won": rng.random() < 0.6, "cost_micros": rng.choice([None, rng.randint(0, 25)])}
            for each in self.inputs
            for _ in range(rng.choice([0, 1, 1, 2]))
        ]
        self.sources.append(decoded(decode_outcomes, outcomes))
        self.cursors, self.furthest = [0] * len(self.sources), [0] * len(self.sources)

    def store(self, number, destination, write):
        if destination == "answers":
            self.answers += write
        elif destination == "rejects":
            self.rejects.update(write)
        elif destination == "table":
            key, value = write
            self.tables[number].pop(key, None)
            self.tables[number].update({key: value} if value else {})
        else:
            self.logs[destination].append(write)
            self.transfers.append((destination, write))

    def admit(self, p=None, dies=False):
        p = self.rng.randrange(len(self.sources)) if p is None else p
        start, length = self.cursors[p], len(self.sources[p]) if p == PARTITIONS else self.sources[p].size
        end = min(start + self.rng.randint(1, 8), length)
        if p == PARTITIONS:
            entries = route_outcomes(Source("outcomes", 0), self.sources[p][start:end], self.shards)
        else:
            batch = take(self.sources[p], np.arange(start, end))
            entries = route_impressions(Source("impressions", p), self.rule, batch, self.shards)
        for shard, entry in entries.items():
            if not dies or self.rng.random() < 0.5:
                self.logs[shard].append(encode_entry(entry))
        self.furthest[p] = max(self.furthest[p], end)
        self.cursors[p] = max(0, start - self.rng.randrange(10)) if dies else end
        return start < end

    def _edit(self, campaigns, died):
        version = len(self.edits) + 1
        self.edits.append(
            encode_entry(Edit(version, [Change(c, self.current.get(c.id, 0)) for c in campaigns]))
        )
        for each in campaigns:
            self.current[each.id] = version
            self.versions[each.id].append(each)
            self.admitted_before_edit[each.id] = None if died else list(self.furthest)
        for log in self.logs:
            if not died or self.rng.random() < 0.5:
                log.append(self.edits[-1])

    def edit(self):
        old = self.versions[self.rng.choice("abc")][-1]
        scale = self.rng.choice([0.2, 0.5, 0.9, 1.5])
        daily = old.daily_cap_micros and int(old.daily_cap_micros * self.rng.choice([0.5, 1, 1.5]))
        new = replace(old, budget_micros=int(old.budget_micros * scale), daily_cap_micros=daily)
        self._edit([new], died=self.rng.random() < 0.2)

    def lie(self):
        paces = np.zeros(3, PACE)
        for name in PACE.names:
            wild = [0, 0, 1, -1, 10**18, START + HOUR] + (
                [1e-3, np.nan, np.inf] if PACE[name].kind == "f" else []
            )
            paces[name] = [self.rng.choice(wild) for _ in paces]
        keys, versions = (
            np.array([campaign_key(n) for n in "abc"]),
            np.array([self.current[n] for n in "abc"]),
        )
        self.rng.choice(self.logs).append(
            encode_entry(Plan(self.rule, self.rng.getrandbits(42), keys, versions, paces))
        )

    def time_out(self, owner):
        if owner.shard.open_round is not None:
            self.logs[owner.number].append(encode_entry(Timeout(owner.shard.open_round)))
        return owner.shard.open_round is not None

    def step(self):
        rng, dice = self.rng, self.rng.random()
        owner = rng.choice(self.owners)
        if dice < 0.30:
            owner.apply()
        elif dice < 0.55:
            for _ in range(rng.randint(1, 6)):
                owner.send()
        elif dice < 0.72:
            owner.checkpoint()
        elif dice < 0.90:
            self.admit(dies=rng.random() < 0.1)
        elif dice < 0.925:  # a crash
            self.owners[self.owners.index(owner)] = Owner(self, owner.number)
        elif (
            dice < 0.935 and len(self.owners) < 2 * self.shards
        ):  # the first owner does not know, and goes on
            self.owners.append(Owner(self, owner.number))
        elif dice < 0.955 and self.transfers:
            receiver, record = rng.choice(self.transfers)
            self.logs[receiver].append(record)
        elif dice < 0.965:
            self.time_out(owner)
        elif dice < 0.975:
            self.edit()
        elif dice < 0.985:
            rng.choice(self.logs).append(rng.choice(self.edits))
        else:
            self.lie()

    def settle(self):
        """Kill every owner, start one for each shard, and let all work finish."""
        self.owners = [Owner(self, number) for number in range(self.shards)]
        for log in self.logs:
            log.extend(self.edits)
        busy = True
        while busy:
            busy = sum(map(self.admit, range(len(self.sources))))
            for owner in self.owners:
                while owner.apply() | owner.send():
                    busy = True
            busy = busy or sum(map(self.time_out, self.owners))

    def broken_promises(self):
        tally = Tally(self.versions)
        for key, value in self.answers:
            tally.add(key, value)
        statements = [statement_of(owner.shard) for owner in self.owners]
        standings = standings_of([versions[-1] for versions in self.versions.values()], statements, {})
        ledger = {s.campaign.id: Booked(s.spend_micros, s.held_micros, s.wins) for s in standings}
        findings = [*tally.findings(), *tally.unanswered_in(ledger), *tally.unbooked_in(ledger)]
        yield from (f"{kind}: {detail}" for kind, detail in findings)

        answers = {key.decode(): json.loads(value) for key, value in self.answers}
        if (
            answers.keys() != {each["id"] for each in self.inputs}
            or len(answers) + len(self.rejects) != IMPRESSIONS
        ):
            yield f"lost: {len(answers)} answers and {len(self.rejects)} rejects"
        for name, furthest in self.admitted_before_edit.items():
            if furthest is not None:
                before = {
                    each["id"]
                    for p in range(PARTITIONS)
                    for each in self.inputs[p::PARTITIONS][: furthest[p]]
                }
                served = any(
                    answer["campaign"] == name for id_, answer in answers.items() if id_ not in before
                )
                if served and sum(ledger[name][:2]) > self.versions[name][-1].budget_micros:
                    yield f"cut: {name} served after its budget was cut, and is past the new budget"
        for owner in self.owners:
            undisturbed = Shard(owner.number, self.shards)
            for record in self.logs[owner.number]:
                undisturbed.apply(decode_entry(record))
            if checkpoint_of(undisturbed, ()) != checkpoint_of(owner.shard, ()):
                yield f"state: shard {owner.number} differs from one that read its log with no faults"


def simulate(seed):
    world = World(seed)
    for _ in range(STEPS):
        world.step()
    world.settle()
    if broken := list(world.broken_promises()):
        raise BrokenPromise(f"seed {seed}: {'; '.join(broken)}")
    return world


if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        simulate(seed)
    print(f"{sys.argv[1]} seeds, no broken promise")
