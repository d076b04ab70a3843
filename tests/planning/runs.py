"""Replays under the planner, and the traffic for them."""

import random
from collections import Counter

import numpy as np

from pipeline.engine.reasons import Reason
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.offline.replay import Replay
from pipeline.planning.planner import PlannerSettings
from tests.scenario import HOUR, START, decoded, impression

UNIT = 10**6


class Run:
    def __init__(self, *campaigns, shards=1, history=(), **settings):
        self.wins, self.advice, self._offset = [], [], 0
        self.replay = Replay(
            campaigns,
            PlannerSettings(**settings),
            shards,
            on_decided=self._note,
            on_advice=self.advice.append,
        )
        if history:
            self.replay.seed([decoded(decode_json, history)])

    def _note(self, shard, decided):
        won = decided.decisions["reason"] == Reason.ALLOCATED
        for time, (campaign_index, cost) in zip(
            decided.batch.impressions["time_ms"][won].tolist(),
            decided.decisions[won][["campaign", "cost_micros"]].tolist(),
            strict=True,
        ):
            self.wins.append((shard.roster.listings[campaign_index].campaign.id, time, cost))

    def send(self, records, outcomes=()):
        self._offset += len(records)
        batch = decoded(decode_json, records, self._offset - len(records))
        self.totals = self.replay.run([batch], [decoded(decode_outcomes, outcomes)] if outcomes else ())
        return self

    def count(self, name, until=float("inf")):
        return sum(winner == name and time < until for winner, time, _ in self.wins)

    def projection(self, name, time):
        """The first that was made after this time."""
        return next(advice.projections[name] for advice in self.advice if advice.clock_ms >= time)

    def spend(self, name, period, periods, start=START):
        """In units, for each period from the start."""
        micros = Counter()
        for winner, time, cost in self.wins:
            micros[(time - start) // period] += cost * (winner == name)
        return np.array([micros[number] / UNIT for number in range(periods)])


def traffic(hourly, bids, start=START, seed=1):
    """So many impressions in each hour, evenly spaced."""
    rng = random.Random(seed)
    times = [start + hour * HOUR + j * HOUR // n for hour, n in enumerate(hourly) for j in range(n)]
    return [impression(time, f"u{rng.randrange(10**6)}", f"{time}", **bids(rng)) for time in times]


def same(cost):
    return lambda rng: {"a": cost}


def varied(cost):
    return lambda rng: {"a": (rng.randint(cost // 2, 3 * cost), cost)}
