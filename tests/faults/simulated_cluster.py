"""The simulator's cluster: topics as lists, and real shards whose owners can fail at any step.

Each step is one thing that can happen: an owner applies an entry, one of its writes is stored, it crashes,
a second owner starts beside it, Admit rewinds, a transfer or a referral comes again or late, a planner
lies, a campaign is edited, or one part of the cluster moves to the new format.
"""

from collections import defaultdict, deque

import numpy as np
from msgspec.structs import replace

from pipeline.engine.batch import take
from pipeline.engine.campaign import campaign_key
from pipeline.engine.entries import PLANNED_GOAL, Change, Edit, Plan, Source, Timeout, Tuning, Upgrade
from pipeline.engine.format1 import can_store, without_optional_fields
from pipeline.engine.routing import route_outcomes, route_together
from pipeline.engine.rules import PACE, Rule
from pipeline.formats.answers import AnswerWriter
from pipeline.formats.rejects import encode_reject
from pipeline.formats.settlements import write_settlements
from pipeline.storage.checkpoint import checkpoint_of, restore
from pipeline.storage.envelope import format_of
from pipeline.storage.log import decode_entry, encode_entry
from tests.faults.simulated_campaigns import (
    NEWCOMER,
    PARENTS,
    adopted,
    capped,
    edited,
    ending,
    new_campaigns,
    newcomer,
)
from tests.faults.simulated_traffic import PARTITIONS, YEAR, Traffic
from tests.scenario import DAY, HOUR, MINUTE, START

STEPS = 250
ENDINGS_SHARE = 0.25  # of the runs, in which flights end, so that campaigns retire
OLD, NEW = 1, 2
SOURCES = [*(Source("impressions", p) for p in range(PARTITIONS)), Source("outcomes", 0)]
_SHARDS = {1: 24, 2: 36, 3: 20, 4: 12, 5: 3, 8: 3, 16: 2}  # with the weight of each


def some_shards(rng):
    return rng.choices(list(_SHARDS), list(_SHARDS.values()))[0]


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
        shard, log = self.shard, self.world.logs[self.number]
        if shard.progress.position == len(log):
            return False
        record = log[shard.progress.position]
        old_clock_ms = shard.progress.old_clock_ms
        effects = shard.apply(decode_entry(record), format_of(record))
        if shard.format == OLD:
            self.world.format_1_clock_ms = max(self.world.format_1_clock_ms, shard.clock_ms)
        if old_clock_ms and not shard.progress.old_clock_ms and self.world.traffic.rerun:
            # Format 1's clock has been judged. If it had fallen days behind the wall clock, the rerun
            # passes for a return from a wrong date. The manual's section on upgrades states this limit.
            self.world.may_restart_caps |= abs(old_clock_ms - shard.clocks["wall_ms"].item()) >= 2 * DAY
        for transfer in effects.transfers:
            self.queue(transfer.receiver, encode_entry(transfer, shard.format))
        for decided in effects.decided:
            answers, (topic, partition, *_) = self.writer.write(decided), decided.source
            if answers.keys:
                self.queue("answers", list(zip(answers.keys, answers.values, strict=True)))
            if answers.rejects:
                self.queue("rejects", [encode_reject(reject, topic, partition) for reject in answers.rejects])
        if effects.closings:
            self.queue("closings", effects.closings)
        if effects.settled:
            self.queue("settlements", list(zip(*write_settlements(shard, effects.settled), strict=True)))
        return True

    def send(self, destination=None):
        if not self.unsent:
            return False
        destination = destination or self.world.rng.choice(list(self.unsent))
        self.world.store(self.number, destination, self.unsent[destination].popleft()[1])
        if not self.unsent[destination]:
            del self.unsent[destination]
        return True

    def catch_up(self):
        """Apply the whole log and store every write. Says whether there was anything to do."""
        was_busy = False
        while self.apply() | self.send():
            was_busy = True
        return was_busy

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

    def time_out(self):
        if (round_ := self.shard.open_round) is not None:
            self.world.logs[self.number].append(encode_entry(Timeout(round_), self.shard.format))
        return round_ is not None


class World:
    def __init__(self, rng):
        self.rng, self.rule = rng, rng.choice([Rule.GREEDY, *Rule])
        self.shards = some_shards(rng)
        self.logs = [[] for _ in range(self.shards)]
        self.tables = [{} for _ in range(self.shards)]
        self.answers, self.settlements = [], []  # (shard, key, value)
        self.rejects, self.transfers, self.edits = [], [], []  # The transfers include the referrals.
        self.closings, self.generation, self.earlier_logs = [], 0, []
        self.first_tables = [{} for _ in range(self.shards)]  # what this generation began with

        self.unit = rng.choice([1, 1, 1, 2 * 10**9])
        self.has_endings = rng.random() < ENDINGS_SHARE
        self.traffic = Traffic(rng, self.unit, lasts_for_weeks=self.has_endings)
        # Admit's wall clock: none, the true time, or far from it as in a replay or a simulation.
        self.wall_error = rng.choice([None, 0, 0, YEAR, -YEAR])
        self.cursors, self.furthest = [0] * len(SOURCES), [0] * len(SOURCES)
        self.plain_until = [0] * PARTITIONS  # The impressions before these were first admitted in format 1.

        self.formats = dict.fromkeys(("admit", "planner", "apply"), OLD)
        self.upgrade_at = rng.choice([0, 0, 0, 0, None, *rng.sample(range(STEPS), 3)])
        if self.has_endings and self.wall_error == -YEAR:  # Nothing retires ahead of the wall clock.
            self.wall_error = 0
        if self.traffic.rerun == "hours" or (self.has_endings and self.upgrade_at is None):
            self.upgrade_at = 0
        elif self.traffic.rerun and self.upgrade_at:
            # The upgrade then comes just before the rerun, which is the hardest time. Only a true wall clock
            # tells that rerun from a return after a wrong date: see tests/engine/test_upgrading.py.
            self.upgrade_at, self.wall_error = STEPS, 0
        self.may_restart_caps, self.format_1_clock_ms = False, 0
        self.not_upgraded = list(range(self.shards))
        self.tuning = Tuning() if rng.random() < 0.15 else self._hasty_tuning()
        if self.traffic.rerun == "hours":  # It shows nothing unless wins have been dropped by then.
            self.tuning = replace(self.tuning, proof_votes=2, patience_ms=0, stale_votes=50, future_wins=0)
        if self.has_endings:
            # The last retires a campaign that is still in flight, as a wrong clock would. That must be safe.
            after_ms = rng.choice([0, DAY, -self.traffic.flight[1]])
            self.tuning = replace(self.tuning, proof_votes=2, patience_ms=0, retire_after_ms=after_ms)
        if self.upgrade_at == 0:
            self._upgrade_all_shards()
            self.formats = dict.fromkeys(self.formats, NEW)

        self.campaigns, self.versions, self.admitted_before_edit = {}, {}, {}
        self.wants_new_terms = rng.random() < (0.3 if self.traffic.rerun else 0.85)
        campaigns = new_campaigns(rng, self.unit, self.wants_new_terms and self.upgrade_at == 0)
        if self.has_endings:
            campaigns = [ending(rng, each, self.traffic.flight) for each in campaigns]
        self.edit(list(map(capped, campaigns)) if self.traffic.rerun == "hours" else campaigns)
        self.restart()

    @property
    def states(self):
        """The Shard of each owner. Once the faults have stopped, there is one for each log."""
        return [owner.shard for owner in self.owners]

    def _hasty_tuning(self):
        """With these the clock proves itself, and the shards forget, within one short run."""
        return Tuning(
            proof_votes=self.rng.choice([2, 2, 5, 20]),
            proof_ms=self.rng.choice([10 * MINUTE, 3 * HOUR]),
            patience_ms=self.rng.choice([0, HOUR]),
            stale_votes=self.rng.choice([8, 50]),
            future_wins=self.rng.choice([0, 1000]),
            clickables=self.rng.choice([4, 1000, 1000, 1000]),
        )

    def store(self, number, destination, write):
        if destination == "answers":
            self.answers += [(number, *answer) for answer in write]
        elif destination == "settlements":
            self.settlements += [(number, *settlement) for settlement in write]
        elif destination == "rejects":
            self.rejects += write
        elif destination == "closings":
            self.closings += write
        elif destination == "table":
            key, value = write
            self.tables[number].pop(key, None)
            self.tables[number].update({key: value} if value else {})
        else:
            self.logs[destination].append(write)
            self.transfers.append((destination, write))

    def append(self, shard, entry, writer):
        self.logs[shard].append(encode_entry(entry, self.formats[writer]))

    def admit(self, p, dies=False):
        """Pass on a few records of one source. Says whether any were left."""
        traffic, most = self.traffic, 12
        if p < PARTITIONS and traffic.rerun:
            # The partitions keep in step, or format 1's clock would not follow traffic that is so sparse.
            p, most = min(range(PARTITIONS), key=self.cursors.__getitem__), 1
        start = self.cursors[p]
        length = traffic.partitions[p].size if p < PARTITIONS else len(traffic.outcomes)
        end = min(start + self.rng.randint(1, most), length)
        if p < PARTITIONS:
            # What format 1 forgot while it was lost to a first wrong date cannot be known after a second.
            if self.upgrade_at is not None and end * PARTITIONS > traffic.second_era():
                self._upgrade_all_shards()
                if traffic.rerun:
                    self.formats["admit"] = NEW  # Format 1 does not carry the wall clock.
            true_ms = traffic.start + max(end, *self.furthest[:PARTITIONS]) * PARTITIONS * traffic.gap
            wall_ms = 0 if self.wall_error is None else true_ms + self.wall_error
            # An exclusion key can change an impression's shard, so an impression must never come once with it
            # and once without. Producers start to send the optional fields after the upgrade.
            if self.formats["admit"] == OLD:
                self.plain_until[p] = max(self.plain_until[p], end)
            is_plain = start < self.plain_until[p]
            end = min(end, self.plain_until[p]) if is_plain else end
            batch = take(traffic.partitions[p], np.arange(start, end))
            batch = without_optional_fields(batch) if is_plain else batch
            # Admit gathers several parts into one entry. Format 1 cannot store that.
            shares = np.array_split(np.arange(batch.size), 1 if self.formats["admit"] == OLD else 1 + end % 3)
            parts = [(SOURCES[p], take(batch, share)) for share in shares]
            entries = route_together(parts, self.rule, self.shards, wall_ms, generation=self.generation)
        else:
            entries = route_outcomes(
                SOURCES[p], traffic.outcomes[start:end], self.shards, generation=self.generation
            )
        for shard, entry in entries.items():
            if not dies or self.rng.random() < 0.5:
                self.append(shard, entry, "admit")
        self.furthest[p] = max(self.furthest[p], end)
        self.cursors[p] = max(0, start - self.rng.randrange(10)) if dies else end
        return start < end

    def edit(self, campaigns, dies=False):
        assert self.formats["apply"] == NEW or all(map(can_store, campaigns))
        edit = Edit(len(self.edits) + 1, [Change(each, self.versions.get(each.id, 0)) for each in campaigns])
        self.edits.append(edit)
        for each in campaigns:
            self.campaigns[each.id], self.versions[each.id] = each, edit.version
            self.admitted_before_edit[each.id] = None if dies else list(self.furthest)
        for shard in range(self.shards):
            if not dies or self.rng.random() < 0.5:
                self.append(shard, edit, "apply")

    def edit_something(self):
        rng, campaigns = self.rng, self.campaigns
        has_new_terms = self.wants_new_terms and self.formats["apply"] == NEW
        if has_new_terms and PARENTS[0] not in campaigns:
            self.edit(adopted(rng, campaigns.values(), self.unit), dies=rng.random() < 0.2)
        elif (
            has_new_terms and rng.random() < 0.08
        ):  # Two edits race, and each puts its row below the other's.
            for name, parent in (PARENTS, PARENTS[::-1]):
                self.edit([replace(campaigns[name], parent=parent)], dies=rng.random() < 0.5)
        elif self.has_endings and rng.random() < 0.5:
            # A newcomer may get the index of one that has retired, and a later end brings that one back.
            old = rng.choice(list(campaigns.values()))
            is_time = NEWCOMER not in campaigns and any(shard.archive.pages for shard in self.states)
            new = newcomer(rng, self.unit) if is_time else ending(rng, old, self.traffic.flight)
            self.edit([new], dies=rng.random() < 0.2)
        else:
            old = rng.choice(list(campaigns.values()))
            self.edit([edited(rng, old, self.unit, has_new_terms)], dies=rng.random() < 0.2)

    def _wild(self, dtype):
        rows = np.zeros(len(self.versions), dtype)
        for name in dtype.names:
            wild = [0, 0, 1, -1, 10**18, -(10**18), START + HOUR]
            if dtype[name].kind == "f":
                wild += [1e-3, self.rng.choice([1e-3, np.nan, np.inf])]
            rows[name] = self.rng.choices(wild, k=len(rows))
        return rows

    def _lie(self):
        keys, versions = np.array(list(map(campaign_key, self.versions))), np.array([*self.versions.values()])
        goals = self._wild(PLANNED_GOAL)
        goals["key"], goals["version"] = keys, versions
        plan = Plan(self.rule, self.rng.getrandbits(42), keys, versions, self._wild(PACE), goals)
        self.append(self.rng.randrange(self.shards), plan, "planner")

    def _upgrade_shard(self, shard):
        self.not_upgraded.remove(shard)
        self.logs[shard].append(encode_entry(Upgrade(self.tuning), NEW))

    def _upgrade_all_shards(self):
        for shard in list(self.not_upgraded):
            self._upgrade_shard(shard)

    def _go_on_upgrading(self):
        """Each shard gets its Upgrade, and each writer changes its format, in its own time."""
        for shard in [shard for shard in self.not_upgraded if self.rng.random() < 0.1]:
            self._upgrade_shard(shard)
        if self.rng.random() < 0.1:
            self.formats[self.rng.choice(list(self.formats))] = NEW

    def _crash(self, owner):
        self.owners[self.owners.index(owner)] = Owner(self, owner.number)

    def step(self, number):
        rng, dice = self.rng, self.rng.random()
        owner = rng.choice(self.owners)
        if self.upgrade_at is not None and number >= self.upgrade_at:
            self._go_on_upgrading()
        if dice < 0.27:
            for _ in range(rng.randint(1, self.shards)):
                owner.apply()
        elif dice < 0.50:
            for _ in range(rng.randint(1, 2 + 2 * self.shards)):
                owner.send()
        elif dice < 0.53:  # a calm moment, without which many shards would seldom finish a round
            for each in self.owners:
                each.catch_up()
        elif dice < 0.70:
            owner.checkpoint()
        elif dice < 0.71:  # only the tables' partitions are reachable for a while, and then the owner crashes
            for _ in range(3):
                owner.checkpoint()
                while "table" in owner.unsent:
                    owner.send("table")
            self._crash(owner)
        elif dice < 0.88:
            self.admit(rng.randrange(len(SOURCES)), dies=rng.random() < 0.1)
        elif dice < 0.905:
            self._crash(owner)
        elif dice < 0.915:  # a second owner, which the first does not know of
            if len(self.owners) < self.shards + 3:
                self.owners.append(Owner(self, owner.number))
        elif dice < 0.93:  # a transfer or a referral comes again
            for receiver, record in rng.sample(self.transfers, min(1, len(self.transfers))):
                self.logs[receiver].append(record)
        elif dice < 0.945:
            owner.time_out()
        elif dice < 0.975:
            self.edit_something()
        elif dice < 0.985:  # an edit comes again
            self.append(owner.number, rng.choice(self.edits), "apply")
        else:
            self._lie()

    def restart(self):
        """Kill every owner, and start one for each shard."""
        self.owners = [Owner(self, number) for number in range(self.shards)]

    def relay_edits(self):
        """Pass on each edit whose `apply` died."""
        for name, version in self.versions.items():
            if self.admitted_before_edit[name] is None:
                for shard in range(self.shards):
                    self.append(shard, self.edits[version - 1], "apply")

    def stop_faults(self):
        self.restart()
        self.relay_edits()
        while sum(map(self.admit, range(len(SOURCES)))):
            for owner in self.owners:
                owner.catch_up()
        self.come_to_rest()

    def come_to_rest(self):
        """No reply is lost now, so no round needs a timeout."""
        while sum(owner.catch_up() for owner in self.owners):
            pass
