"""The impressions that a shard would answer: no repeated ids, and no times that are too distant."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pipeline.engine.batch import Batch, take
from pipeline.engine.decide import DECISION, screen
from pipeline.engine.reasons import Reason
from pipeline.engine.shard import Decided, Shard
from pipeline.formats.answers import rejects_of
from pipeline.formats.rejects import Reject
from pipeline.offline.network import IMPRESSIONS


def accepted(batches: Iterable[Batch], on_rejects: Callable[[list[Reject]], None]) -> Iterator[Batch]:
    shard = Shard()
    for batch in batches:
        decisions = np.zeros(batch.size, DECISION)
        shard.ids.reserve(batch.size)
        screen(shard.clocks, shard.ids.rows, shard.holds.rows, shard.desks, batch.rows, -1, 0, decisions)
        passed = np.flatnonzero(decisions["reason"] == Reason.UNDECIDED)
        if len(passed) < batch.size:
            on_rejects(rejects_of(Decided(IMPRESSIONS, batch, decisions)))
            batch = take(batch, passed)
        yield batch
