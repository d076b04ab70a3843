"""Writing scenarios for the engine in a few words."""

import json
from datetime import datetime
from itertools import count

from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import FORMAT_VERSION, Upgrade
from pipeline.engine.ledger import read_unbounded
from pipeline.engine.reasons import OutcomeResult
from pipeline.engine.rules import Rule
from pipeline.formats.answers import AnswerWriter
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.settlements import write_settlements
from pipeline.offline.network import Network

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000


def at(text):
    return int(datetime.fromisoformat(text).timestamp() * 1000)


START = at("2026-03-02T00:00Z")


def campaign(id, budget=10**9, start=START, end=START + 30 * DAY, **terms):
    return Campaign(id=id, budget_micros=budget, start_ms=start, end_ms=end, **terms)


_ids = count()


def impression(time=START, user=None, id=None, **bids):
    """A bid is a value, or (value, cost)."""
    pairs = {name: bid if isinstance(bid, tuple) else (bid, bid) for name, bid in bids.items()}
    return {
        "id": id or f"i{next(_ids)}",
        "user": user,
        "time": time,
        "bids": [{"campaign": name, "value_micros": v, "cost_micros": c} for name, (v, c) in pairs.items()],
    }


def traffic(start, count=100, gap=SECOND, **bids):
    """Impressions in order of time, each of a new user."""
    return [impression(start + i * gap, f"u{next(_ids)}", **bids) for i in range(count)]


def decoded(decode, records, first_offset=0):
    offsets = range(first_offset, first_offset + len(records))
    result, rejects = decode(
        [json.dumps(record).encode() for record in records], offsets, [START] * len(records)
    )
    assert rejects == []
    return result


class Scenario:
    """The real shards, with no planner."""

    def __init__(self, *campaigns, shards=1, rule=Rule.GREEDY, format=FORMAT_VERSION):
        self.network = Network(shards, rule, self._note, format)
        self.network.on_settled = self._note_settled
        self.answers, self.rejects, self.settlements, self._offset = {}, [], [], 0
        self.edit(*campaigns)

    def _note(self, shard, decided):
        answers = AnswerWriter(shard.roster).write(decided)
        self.rejects += answers.rejects
        for key, value in zip(answers.keys, answers.values, strict=True):
            self.answers[key.decode()] = json.loads(value)

    def _note_settled(self, shard, settled):
        self.settlements += map(json.loads, write_settlements(shard, settled)[1])

    def _decoded(self, decode, records):
        self._offset += len(records)
        return decoded(decode, records, self._offset - len(records))

    def edit(self, *campaigns):
        self.network.edit(campaigns)

    def upgrade(self):
        self.network.format = FORMAT_VERSION
        self.network.deliver(dict.fromkeys(range(len(self.network.shards)), Upgrade()))

    @property
    def clock_ms(self):
        return max(shard.clock_ms for shard in self.network.shards)

    def send(self, impressions, wall_ms=0):
        """Send one batch, and return its answers in the same order."""
        impressions = list(impressions)
        self.network.send_impressions(self._decoded(decode_json, impressions), wall_ms)
        return [self.answers.get(impression["id"]) for impression in impressions]

    def winners(self, impressions):
        return [answer["campaign"] for answer in self.send(impressions)]

    def reasons(self, impressions):
        return [answer["reason"] for answer in self.send(impressions)]

    def settle(self, *outcomes):
        self.network.send_outcomes(self._decoded(decode_outcomes, outcomes))

    def total(self, field):
        """A field of the statements, over all shards and campaigns."""
        values = [
            value for statement in self.network.statements() for value in statement.lines[field].tolist()
        ]
        return sum(map(read_unbounded, values) if field in ("value", "late") else values)

    def results(self):
        counts = zip(*(statement.outcome_results for statement in self.network.statements()), strict=True)
        return {
            result.name.lower(): sum(n) for result, n in zip(OutcomeResult, counts, strict=True) if sum(n)
        }
