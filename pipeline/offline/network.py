"""Several shards in one process. Their transfers are delivered at once, and not through Kafka."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from pipeline.engine import format1
from pipeline.engine.batch import Batch
from pipeline.engine.bounds import NO_END_MS
from pipeline.engine.campaign import Campaign
from pipeline.engine.delivery import Closing
from pipeline.engine.entries import FORMAT_VERSION, Change, Edit, Entry, Seal, Source, Tuning
from pipeline.engine.resharding import reshard
from pipeline.engine.routing import route_impressions, route_outcomes
from pipeline.engine.rules import Rule
from pipeline.engine.settling import Settled
from pipeline.engine.shard import Decided, Shard
from pipeline.engine.statement import Statement, statement_of

IMPRESSIONS, OUTCOMES = Source("impressions", 0), Source("outcomes", 0)
OnDecided = Callable[[Shard, Decided], None]
OnSettled = Callable[[Shard, Settled], None]


class Network:
    def __init__(self, shards: int, rule: Rule, on_decided: OnDecided, format: int = FORMAT_VERSION) -> None:
        self.shards = [Shard(number, shards, format) for number in range(shards)]
        self.format = format  # the format in which entries are applied
        self._rule, self._on_decided = rule, on_decided
        self.on_settled: OnSettled | None = None
        self.closings: list[Closing] = []
        self._versions: dict[str, int] = {}
        self._version = self._generation = 0

    def edit(self, campaigns: Iterable[Campaign]) -> None:
        self._version += 1
        changes = [Change(campaign, self._versions.get(campaign.id, 0)) for campaign in campaigns]
        self._versions.update((change.campaign.id, self._version) for change in changes)
        self.deliver(dict.fromkeys(range(len(self.shards)), Edit(self._version, changes)))

    def send_impressions(self, batch: Batch, wall_ms: int = 0) -> None:
        """Positions must rise from call to call, as in a topic."""
        if self.format == format1.FORMAT:
            batch = format1.without_optional_fields(batch)
        self.deliver(
            route_impressions(
                IMPRESSIONS, self._rule, batch, len(self.shards), wall_ms, generation=self._generation
            )
        )

    def send_outcomes(self, outcomes: np.ndarray) -> None:
        self.deliver(route_outcomes(OUTCOMES, outcomes, len(self.shards), generation=self._generation))

    def reshard(self, shards: int) -> None:
        self.deliver(dict.fromkeys(range(len(self.shards)), Seal()))
        self._generation += 1
        self.shards = reshard(self.shards, shards, self._generation)

    def never_retire(self) -> None:
        for shard in self.shards:
            shard.tune(Tuning(retire_after_ms=NO_END_MS))

    def deliver(self, entries: Mapping[int, Entry]) -> None:
        """Apply an entry to each of some shards, and then every transfer that follows."""
        queue = deque(entries.items())
        while queue:
            number, entry = queue.popleft()
            effects = self.shards[number].apply(entry, self.format)
            for decided in effects.decided:
                self._on_decided(self.shards[number], decided)
            if effects.settled and self.on_settled:
                self.on_settled(self.shards[number], effects.settled)
            self.closings += effects.closings
            queue.extend((transfer.receiver, transfer) for transfer in effects.transfers)

    def statements(self) -> list[Statement]:
        return [statement_of(shard) for shard in self.shards]
