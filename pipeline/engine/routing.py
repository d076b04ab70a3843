"""Splitting inputs into the log entries of the shards that they belong to."""

import numpy as np

from pipeline.engine.batch import NO_USER, Batch, audience_hashes, route, take
from pipeline.engine.entries import Impressions, Outcomes, Source


def route_impressions(
    source: Source, rule: int, batch: Batch, shards: int, wall_ms: int = 0
) -> dict[int, Impressions]:
    return {
        shard: Impressions(source, rule, batch if len(picked) == batch.size else take(batch, picked), wall_ms)
        for shard, picked in route(audience_hashes(batch.impressions), shards).items()
    }


def route_outcomes(source: Source, outcomes: np.ndarray, shards: int) -> dict[int, Outcomes]:
    audiences = np.where(outcomes["user_hash"] == NO_USER, outcomes["id_hash"], outcomes["user_hash"])
    return {shard: Outcomes(source, outcomes[picked]) for shard, picked in route(audiences, shards).items()}
