"""Splitting inputs into the log entries of the shards that they belong to."""

import numpy as np

from pipeline.engine.batch import Batch, audience_hashes, outcome_audiences, route, take
from pipeline.engine.entries import Impressions, Outcomes, Source


def route_impressions(
    source: Source, rule: int, batch: Batch, shards: int, wall_ms: int = 0, *, generation: int = 0
) -> dict[int, Impressions]:
    return {
        shard: Impressions(source, rule, batch if len(picked) == batch.size else take(batch, picked), wall_ms)
        for shard, picked in route(audience_hashes(batch.impressions), shards, generation).items()
    }


def route_outcomes(
    source: Source, outcomes: np.ndarray, shards: int, *, generation: int = 0
) -> dict[int, Outcomes]:
    by_shard = route(outcome_audiences(outcomes), shards, generation)
    return {shard: Outcomes(source, outcomes[picked]) for shard, picked in by_shard.items()}
