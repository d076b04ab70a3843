"""Nothing is stranded: at the end of a run, one user's shard can use all that is left of any limit."""

import json
from itertools import count

from msgspec.structs import replace

from pipeline.engine.bounds import MAX_AMOUNT_MICROS
from pipeline.engine.campaign import lineage
from pipeline.engine.entries import Source
from pipeline.engine.limits import LimitKind
from pipeline.engine.routing import route_impressions, route_outcomes
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from tests.faults.purses import FIELDS, account_total, all_know, limits_at, may_have_leaked, totals_of
from tests.faults.simulated_campaigns import ALWAYS, CHILDREN, PARENTS
from tests.faults.simulated_cluster import NEW
from tests.scenario import START, decoded, impression

_MONEY = LimitKind.BUDGET, LimitKind.DAILY_CAP, LimitKind.MONTHLY_CAP
# With these terms, only its limits can stand in a probe's way.
_OPEN = {"start_ms": ALWAYS[0], "end_ms": ALWAYS[1], "status": "active", "pacing": "asap"}
_OPEN |= {"frequency_cap": None, "dayparts": ()}


class _Prober:
    def __init__(self, world):
        self._world, self._user, self._numbers = world, f"prober{world.rng.randrange(9)}", count()
        (self._shard,) = self._routed([impression(START, self._user)], 0)
        self._time_ms = world.states[self._shard].clock_ms or START
        self._offset = 0

    def open_campaigns(self, kinds, billing):
        """Take away all but some kinds of limit, and those of them whose purses are not known everywhere."""
        campaigns = []
        for old in self._world.campaigns.values():
            if old.house:
                continue
            limits = limits_at(old, self._time_ms)
            gone = [
                k
                for k, period in limits
                if k not in kinds
                or not all_know(self._world, old.id, k, period)
                or may_have_leaked(self._world, k, period)
            ]
            is_sound = (old.id in CHILDREN and old.parent in list(PARENTS)) or (old.id, old.parent) == (
                "p",
                "q",
            )
            terms = {"parent": old.parent if is_sound else None, "billing": billing}
            campaigns.append(replace(old, **_OPEN, **terms, **{FIELDS[kind]: None for kind in gone}))
        self._world.edit(campaigns)
        self._world.come_to_rest()
        return [each.id for each in campaigns]

    def _routed(self, impressions, offset):
        batch = decoded(decode_json, impressions, offset)
        return route_impressions(
            Source("probes", 0),
            self._world.rule,
            batch,
            self._world.shards,
            generation=self._world.generation,
        )

    def _deliver(self, entries, inputs):
        self._offset += inputs
        self._world.append(self._shard, entries[self._shard], "admit")
        self._world.come_to_rest()

    def _bid(self, name, cost_micros, times=1):
        """Returns the ids that were won, and the reasons of the answers."""
        ids = [f"probe{next(self._numbers)}" for _ in range(times)]
        bid = {name: (max(cost_micros, 1), cost_micros)}
        first = len(self._world.answers)
        impressions = [impression(self._time_ms, self._user, each, **bid) for each in ids]
        self._deliver(self._routed(impressions, self._offset), times)
        answers = [json.loads(value) for _, _, value in self._world.answers[first:]]
        return [each["id"] for each in answers if each["campaign"] == name], {e["reason"] for e in answers}

    def _left(self, name):
        """Under the tightest limit of the campaign and its parents. None if they have none."""
        campaigns, left = self._world.campaigns, []
        for payer in lineage(campaigns[name], campaigns):
            committed, _ = totals_of(self._world, payer.id)
            left += [amount - committed[purse] for purse, amount in limits_at(payer, self._time_ms).items()]
        return min(left, default=None)

    def _left_micros(self, name):
        left = self._left(name)
        return MAX_AMOUNT_MICROS if left is None else min(left, MAX_AMOUNT_MICROS)

    def _stuck(self, name, left, got):
        return f"stuck: {name} has {left} left, and shard {self._shard} got {got}"

    def fill_goal(self, name):
        if (left := self._left(name) or 0) > 0:
            won, reasons = self._bid(name, 0, times=left + 1)  # The audit sees to it that the last one loses.
            if len(won) < left:
                yield self._stuck(name, f"{left} impressions", f"{len(won)}: {reasons}")

    def spend_by_bid(self, name):
        if (left := self._left_micros(name)) > 0:
            won, reasons = self._bid(name, left)
            if not won:
                yield self._stuck(name, f"{left} micros", reasons)

    def spend_by_click(self, name):
        if self._left_micros(name) <= 0:
            return
        won, reasons = self._bid(name, 0)
        left, campaigns = self._left_micros(name), self._world.campaigns
        if not won:
            # Money is set aside for the clicks that are still to come, and that can be all that is left.
            payers = lineage(campaigns[name], campaigns)
            if not any(account_total(self._world, payer.id, "awaited_micros") for payer in payers):
                yield self._stuck(name, f"{left} micros", reasons)
            return
        click = {"id": won[0], "user": self._user, "time": self._time_ms, "won": True}
        clicks = decoded(decode_outcomes, [{**click, "cost_micros": MAX_AMOUNT_MICROS}], self._offset)
        shards, generation = self._world.shards, self._world.generation
        self._deliver(route_outcomes(Source("probes", 1), clicks, shards, generation=generation), 1)
        values = [value for _, key, value in self._world.settlements if key == won[0].encode()]
        if (billed := sum(json.loads(value)["billed_micros"] for value in values)) < left:
            yield self._stuck(name, f"{left} micros", f"{billed} for a click")


def nothing_is_stranded(world):
    """A run probes in one of three ways. All of a goal is won, or all the money by one bid or one click."""
    rng, prober, campaigns = world.rng, _Prober(world), world.campaigns
    may_click = world.formats["apply"] == world.formats["admit"] == NEW
    awaits_clicks = any(account_total(world, name, "awaited_micros") for name in campaigns)
    if any(each.goal is not None for each in campaigns.values()) and rng.random() < 0.4:
        probe, kinds, billing = prober.fill_goal, [LimitKind.GOAL], "allocation"
    elif awaits_clicks or (may_click and rng.random() < 0.2):
        world.formats["admit"] = NEW  # Format 1 would drop the click's id.
        probe, kinds, billing = prober.spend_by_click, _MONEY, "click"
    else:
        probe, kinds, billing = prober.spend_by_bid, _MONEY, "allocation"
    for name in prober.open_campaigns(kinds, billing):
        yield from probe(name)
