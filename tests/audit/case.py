"""Writing down by hand what a prefix's topics hold, right or wrong, for the auditor to judge."""

import json

from msgspec.structs import replace

from pipeline.audit.answers import Progress, Settling
from pipeline.audit.auditor import Auditor
from pipeline.audit.evidence import Record
from pipeline.engine.entries import Change, Edit, Impressions, Outcomes, Source
from pipeline.engine.rules import Rule
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.storage.log import encode_entry
from tests.scenario import START, campaign, decoded, impression

SOURCE = Source("impressions", 0)


class Case:
    """The campaign `a`, and any that are added, on two shards. Times are counted from START."""

    def __init__(self, budget=100, **terms):
        self.auditor, self.now_ms = Auditor(2), START
        self.positions, self.offset, self.version = [0, 0], 0, 0
        self.campaigns, self.settlements = {"a": campaign("a", budget, **terms)}, 0
        self.edit()

    def append(self, entry, shard=0):
        value = entry if isinstance(entry, bytes) else encode_entry(entry)
        self.auditor.logs[shard].add(Record(None, value, shard, self.positions[shard], self.now_ms))
        self.positions[shard] += 1

    def edit(self, name="a", shards=(0, 1), **terms):
        self.campaigns[name] = replace(self.campaigns.get(name, campaign(name, None)), **terms)
        self.version += 1
        edit = Edit(self.version, [Change(self.campaigns[name], self.version - 1)])
        self.auditor.add_edit(edit)
        for shard in shards:
            self.append(edit, shard)
        return edit

    def _batch(self, impressions):
        self.offset += len(impressions)
        return decoded(decode_json, impressions, self.offset - len(impressions))

    def publish(self, *impressions):
        self.auditor.evidence.add_inputs(SOURCE, self._batch(impressions))

    def admit(self, *impressions, shard=0):
        entry = Impressions(SOURCE, Rule.GREEDY, self._batch(impressions), self.now_ms)
        self.append(entry, shard)
        return entry

    def answer(self, asked, cost=0, name="a", shard=0, **fields):
        record = {key: asked[key] for key in ("id", "user", "time")} | {"campaign": name, "cost_micros": cost}
        value = json.dumps(record | fields).encode()
        self.auditor.evidence.add_allocation(Record(asked["id"].encode(), value, shard, 0, self.now_ms))

    def reject(self, offset):
        value = json.dumps({"topic": SOURCE.topic, "partition": 0, "offset": offset}).encode()
        self.auditor.evidence.add_reject(Record(None, value))

    def win(self, cost=1, time=0, user="u", shard=0, name="a", **fields):
        asked = impression(START + time, user) | fields
        self.admit(asked, shard=shard)
        self.answer(asked, cost, name, shard, value_micros=cost)
        return asked

    def settle(self, asked, **outcome):
        outcomes = decoded(decode_outcomes, [{**asked, "won": True, **outcome}], self.positions[0])
        self.append(Outcomes(Source("outcomes", 0), outcomes))

    def record(self, asked, billed=0, result="settled", **fields):
        """Publish a settlement of shard 0."""
        record = {"id": asked["id"], "campaign": "a", "day": "2026-03-02", "result": result}
        record |= {"cost_micros": billed, "billed_micros": billed, "late_micros": 0, "held_micros": 0}
        record |= {"shard": 0, "number": self.settlements, **fields}
        self.settlements = max(self.settlements, record["number"] + 1)
        value = json.dumps(record).encode()
        self.auditor.evidence.add_settlement(Record(asked["id"].encode(), value, 0, 0, self.now_ms))

    def bill(self, asked, cost, **fields):
        self.settle(asked, cost_micros=cost)
        self.record(asked, cost, **fields)

    def settled_by(self, time=0, waiting_clicks=()):
        """The progress of a shard 0 that has made these settlements, and whose clock is at this time."""
        return {"settling": {0: Settling(0, range(self.settlements), START + time, waiting_clicks)}}

    def judge(self, **progress):
        """Unless told otherwise, the workers have passed everything."""
        passed = Progress({SOURCE: self.offset}, dict(enumerate(self.positions)))
        return self.auditor.judge(passed._replace(**progress))

    def kinds(self, **progress):
        return [finding.kind for finding in self.judge(**progress).findings.kept]
