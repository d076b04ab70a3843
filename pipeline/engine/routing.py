"""Splitting inputs into the log entries of the shards that they belong to."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from pipeline.engine.batch import Batch, audience_hashes, concatenate, outcome_audiences, route, take
from pipeline.engine.entries import Impressions, Outcomes, Source


def route_impressions(
    source: Source, rule: int, batch: Batch, shards: int, wall_ms: int = 0, *, generation: int = 0
) -> dict[int, Impressions]:
    return route_together([(source, batch)], rule, shards, wall_ms, generation=generation)


def route_together(
    parts: Sequence[tuple[Source, Batch]], rule: int, shards: int, wall_ms: int = 0, *, generation: int = 0
) -> dict[int, Impressions]:
    """One entry for each shard that gets any impression, with the parts in their order."""
    sources, batches = zip(*parts, strict=True)
    whole, ends = concatenate(batches), np.array(list(accumulate(batch.size for batch in batches)))
    entries = {}
    for shard, picked in route(audience_hashes(whole.impressions), shards, generation).items():
        spans = zip(sources, pairwise([0, *picked.searchsorted(ends).tolist()]), strict=True)
        (first, _), *later = [(source, start) for source, (start, end) in spans if start < end]
        batch = whole if len(picked) == whole.size else take(whole, picked)
        entries[shard] = Impressions(first, rule, batch, wall_ms, tuple(later))
    return entries


def route_outcomes(
    source: Source, outcomes: np.ndarray, shards: int, *, generation: int = 0
) -> dict[int, Outcomes]:
    by_shard = route(outcome_audiences(outcomes), shards, generation)
    return {shard: Outcomes(source, outcomes[picked]) for shard, picked in by_shard.items()}
