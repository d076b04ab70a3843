"""The engine in this process, with no Kafka."""

import math
import time
from itertools import pairwise

import numpy as np

from pipeline import Allocator
from pipeline.engine.batch import concatenate
from pipeline.engine.decide import decide
from pipeline.engine.rules import Rule
from pipeline.offline.hindsight import hindsight_of
from pipeline.offline.network import Network
from pipeline.offline.replay import Replay
from tests.benchmarks.reporting import medians, report, seconds_of
from tests.benchmarks.rig import first, market
from tests.lp.plain_lp import solve_plain


class PythonAllocator:
    """`rolling` between two plans, as one would write it without a compiler."""

    def __init__(self, campaigns, prices):
        self._campaigns, self._prices, self._spend = campaigns, prices.tolist(), [0] * len(campaigns)

    def decide(self, time_ms, numbers, values, costs):
        winner, best = None, 0
        for number, value, cost in zip(numbers, values, costs, strict=True):
            campaign, spend = self._campaigns[number], self._spend[number]
            if campaign.start_ms <= time_ms < campaign.end_ms and spend + cost <= campaign.budget_micros:
                due = (time_ms - campaign.start_ms) / (campaign.end_ms - campaign.start_ms)
                ahead = spend / campaign.budget_micros - due
                price = max(0, (self._prices[number] + 1) * math.exp(30 * ahead) - 1)
                if value - cost * price > best:
                    winner, best = (number, cost), value - cost * price
        if winner:
            self._spend[winner[0]] += winner[1]
        return winner


def python_api():
    generator = market(campaigns=700, bids=200, frequency_cap=None)
    campaigns, batch = generator.campaigns(), concatenate(list(first(generator, 10_000)))
    order_book = [
        {"id": each.id, "budget": f"{each.budget_micros / 1e6:.6f}"}
        | {"start": "2026-03-02T00:00Z", "end": "2026-03-02T01:00Z"}
        for each in campaigns
    ]
    columns, prices = (batch.campaign.astype(np.int64), batch.value, batch.cost), np.full(len(campaigns), 0.3)
    arrays = [
        (time_ms, *(column[start:end] for column in columns))
        for time_ms, (start, end) in zip(
            batch.impressions["time_ms"].tolist(), pairwise(batch.first), strict=True
        )
    ]
    lists = [(time_ms, *(column.tolist() for column in bids)) for time_ms, *bids in arrays]

    def percentiles(allocator, impressions):
        return 1e6 * np.percentile([seconds_of(allocator.decide, *each) for each in impressions], [50, 99])

    def measure():
        allocator = Allocator(order_book)
        allocator.set_prices(prices)
        return *percentiles(allocator, arrays), percentiles(PythonAllocator(campaigns, prices), lists)[0]

    p50, p99, loop = medians(measure)
    figures = f"p50 {p50:.1f} µs, p99 {p99:.1f} µs; a Python loop's p50 {loop:.1f} µs"
    report("Decide one impression of 200 bids through the Python API", figures, loop / p50, at_least=10)


def dense_kernel():
    generator = market(campaigns=700, bids=200)
    opening, *batches = first(generator, 50_000)

    def measure():
        network = Network(1, Rule.ROLLING, lambda shard, decided: None)
        network.edit(generator.campaigns())
        (shard,), seconds = network.shards, 0
        network.send_impressions(opening)  # It sets the clock, so that `decide` has no cause to stop early.
        for batch in batches:
            decisions, campaigns = shard.screen(batch), shard.roster.indexes_of(batch.keys)
            arguments = shard.market(batch.size), batch, campaigns, int(Rule.ROLLING), shard.format
            seconds += seconds_of(decide, *arguments, np.zeros(2, np.int64), 0, decisions)
        assert shard.books.accounts["wins"].sum() > 10_000
        return seconds, seconds_of(lambda: [column.sum() for batch in batches for column in batch[-3:]])

    ours, summing = np.array(medians(measure)) * 1e9 / sum(len(batch.cost) for batch in batches)
    figures = f"{ours:.2f} ns a bid; numpy summing the three columns {summing:.2f} ns"
    report("The kernel on dense batches", figures, ours / summing, at_most=3)


def scaling():
    """A whole replay: the shard, the sample and the planner."""

    def microseconds(count=300_000, campaigns=100, users=30_000):
        generator = market(campaigns, bids=10, users=users)
        batches, replay = list(first(generator, count)), Replay(generator.campaigns())
        return 1e6 * seconds_of(replay.run, batches) / count

    larger = {
        "impressions": {"count": 3_000_000},
        "users": {"users": 300_000},
        "campaigns": {"campaigns": 1000},
    }
    base, *figures = medians(lambda: [microseconds(**change) for change in ({}, *larger.values())])
    for name, figure in zip(larger, figures, strict=True):
        text = f"{figure:.1f} µs an impression; {base:.1f} µs with a tenth as many"
        report(f"Replay with ten times the {name}", text, figure / base, at_most=1.5)


def solver():
    def hindsight(count):
        generator = market(campaigns=700, bids=200, rate=52_000 / 3600, frequency_cap=None)
        found = hindsight_of(generator.campaigns(), first(generator, count))
        return found._replace(problem=found.problem._replace(budget=found.problem.budget * count / 52_000))

    whole, part = hindsight(52_000), hindsight(500)

    def measure():
        started, solution = time.perf_counter(), whole.solve()
        return time.perf_counter() - started, seconds_of(solve_plain, part.problem), solution.gap

    ours, plain, gap = medians(measure)
    assert gap <= 1e-4
    figures = f"{ours:.1f} s to a gap of {gap:.0e}; plain PuLP and CBC, on the first 500 alone, {plain:.1f} s"
    report("Prices from 52,000 impressions of 200 bids", figures, ours / plain, at_most=0.5)
