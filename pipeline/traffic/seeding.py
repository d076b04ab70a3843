"""Turning a past period's impressions into reports, to give the planner a warm start."""

from collections.abc import Iterable, Iterator

from pipeline.engine.batch import Batch
from pipeline.engine.entries import Impressions, Source
from pipeline.engine.rules import Rule
from pipeline.engine.shard import Shard
from pipeline.traffic.past import Traffic
from pipeline.traffic.sampler import Report, Sampler


def history_reports(batches: Iterable[Batch]) -> Iterator[Report]:
    """Summarise batches whose positions rise, in at most a few hundred reports of under 2 MB each."""
    # A shard with no campaigns keeps the clock and drops repeated ids, as a live one would have.
    shard, sampler, traffic = Shard(), Sampler(), Traffic()
    for batch in batches:
        for decided in shard.apply(Impressions(Source("history", 0), Rule.GREEDY, batch)).decided:
            sampler.observe(decided)
        traffic.absorb(sampler.report(shard))
    return traffic.as_history(shard.sure_ms)
