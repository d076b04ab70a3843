"""Plans for shards that report at different times, or that chance has left unequally far ahead."""

import numpy as np
import pytest

from pipeline.engine.rules import Rule, paced_micros, unclipped_price
from pipeline.formats.json.impressions import decode_json
from pipeline.offline.network import Network
from pipeline.planning.planner import Planner, PlannerSettings
from pipeline.traffic.past import Traffic
from pipeline.traffic.sampler import Sampler
from tests.planning.runs import UNIT, traffic, varied
from tests.scenario import DAY, HOUR, MINUTE, START, campaign, decoded

SHARDS = 4


class Reporting:
    """A budget of one unit an hour, on shards that report only when they are told to."""

    def __init__(self):
        self._samplers, self._traffic, self._statements = [Sampler() for _ in range(SHARDS)], Traffic(), {}
        self.network = Network(
            SHARDS, Rule.ROLLING, lambda shard, each: self._samplers[shard.number].observe(each)
        )
        self.network.edit([campaign("a", 24 * UNIT, end=START + DAY)])
        self._planner = Planner(PlannerSettings(), SHARDS)
        self._records, self._sent = traffic([3000] * 5, varied(2000)), 0

    def run_until(self, elapsed_ms, reporting=range(SHARDS)):
        records = [each for each in self._records[self._sent :] if each["time"] < START + elapsed_ms]
        self.network.send_impressions(decoded(decode_json, records, self._sent))
        self._sent += len(records)
        for number in reporting:
            report = self._samplers[number].report(self.network.shards[number])
            self._traffic.absorb(report)
            self._statements[number] = report.statement

    def _known(self):
        listings = self.network.shards[0].roster.listings
        return list(listings.values()), list(self._statements.values()), self._traffic

    def is_due(self):
        return self._planner.due(*self._known())

    def plan(self):
        advice = self._planner.plan(*self._known())
        self.network.deliver(advice.plans)
        return advice

    def prices(self, time_ms):
        return [
            unclipped_price(shard.books.paces[1], paced_micros(shard.books, 1), time_ms, shard.seen)
            for shard in self.network.shards
        ]


def test_reports_that_are_still_to_come_do_not_look_like_a_lull():
    run = Reporting()
    run.run_until(4 * HOUR)
    run.run_until(4 * HOUR + 10 * MINUTE, reporting=[0])
    micros_per_ms = sum(plan.paces["micros_per_ms"][0] for plan in run.plan().plans.values())
    assert micros_per_ms * HOUR == pytest.approx(UNIT, rel=0.1)


def test_a_plan_between_solves_brings_the_shards_prices_together():
    run = Reporting()
    run.run_until(4 * HOUR)
    solved = run.plan()
    run.run_until(4 * HOUR + 15 * MINUTE)
    before = run.prices(START + 4 * HOUR + 15 * MINUTE)
    continued = run.plan()
    after = run.prices(continued.clock_ms)
    assert continued.solve_seconds == solved.solve_seconds
    assert np.ptp(after) < np.ptp(before) / 10
    assert np.mean(after) == pytest.approx(np.mean(before), abs=np.ptp(before) / 10)


def test_a_cold_start_waits_to_hear_of_every_shards_traffic_unless_one_seems_idle():
    run = Reporting()
    run.run_until(1000)
    run.run_until(5 * MINUTE, reporting=[0])
    assert not run.is_due()
    run.run_until(5 * MINUTE + 5000)
    assert run.is_due()

    run = Reporting()
    run.run_until(1000)
    run.run_until(HOUR, reporting=[0])
    assert run.is_due()
