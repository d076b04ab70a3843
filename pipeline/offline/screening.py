"""Filters a stream as a shard would: it rejects repeated ids and times that are too distant."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pipeline.engine.batch import Batch, take
from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Change, Edit
from pipeline.engine.reasons import Reason
from pipeline.engine.shard import Decided, Shard
from pipeline.formats.answers import rejects_of
from pipeline.formats.rejects import Reject
from pipeline.offline.network import IMPRESSIONS


def accepted(
    batches: Iterable[Batch], campaigns: Iterable[Campaign], on_rejects: Callable[[list[Reject]], None]
) -> Iterator[Batch]:
    shard = Shard()
    shard.apply(Edit(1, list(map(Change, campaigns))))
    for batch in batches:
        decisions = shard.screen(batch)
        passed = np.flatnonzero(decisions["reason"] == Reason.UNDECIDED)
        if len(passed) < batch.size:
            on_rejects(rejects_of(Decided(IMPRESSIONS, batch, decisions)))
            batch = take(batch, passed)
        yield batch
