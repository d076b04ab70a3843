"""aiokafka's consumer, reduced to a member of the group. kafka/fetcher.py does the fetching."""

import asyncio
from collections.abc import Mapping
from typing import Any

import aiokafka
from aiokafka import OffsetAndMetadata, TopicPartition
from faust.types import TP

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.kafka.cluster import SESSION_TIMEOUT_MS, Cluster

CLIENT_ID = f"dualpace-format-{FORMAT_VERSION}"  # for `dualpace upgrade` to read
_COORDINATOR_S = 5.0
_NEVER_MS = 1 << 62


class Member(aiokafka.AIOKafkaConsumer):
    def __init__(self, cluster: Cluster, assignor: Any) -> None:
        super().__init__(
            **cluster.aiokafka_settings(),
            group_id=cluster.group,
            client_id=CLIENT_ID,
            partition_assignment_strategy=[assignor],
            enable_auto_commit=False,
            isolation_level="read_committed",
            session_timeout_ms=SESSION_TIMEOUT_MS,
            heartbeat_interval_ms=200,  # A rebalance is noticed within this time.
            rebalance_timeout_ms=30_000,
            max_poll_interval_ms=_NEVER_MS,  # It never polls. The watchdog ends a worker that is stuck.
            metadata_max_age_ms=5_000,  # New partitions are noticed within this time.
        )
        self.client = self._client  # the connections to the brokers

    async def start(self) -> None:
        await super().start()
        await self._fetcher.close()

    @property
    def identity(self) -> tuple[str, int]:
        """Its id in the group, and the group's generation."""
        return self._coordinator.member_id, self._coordinator.generation

    def raise_if_failed(self) -> None:
        if self._coordinator is not None:
            self._coordinator.check_errors()

    async def commit_offsets(self, offsets: Mapping[TP, OffsetAndMetadata]) -> None:
        """Kafka also takes them for partitions that this member has just lost."""
        assignment = self._subscription.subscription.assignment
        # Without a timeout, aiokafka would try for ever to commit to a topic that has been deleted.
        async with asyncio.timeout(_COORDINATOR_S):
            await self._coordinator.commit_offsets(
                assignment, {TopicPartition(*tp): offsets[tp] for tp in offsets}
            )

    async def committed_offsets(self, tps: set[TP]) -> dict[TP, OffsetAndMetadata] | None:
        """The group's offsets, with 0 where it has none. None if Kafka does not answer."""
        try:
            async with asyncio.timeout(_COORDINATOR_S):
                found = await self._coordinator.fetch_committed_offsets(tps)
        except (TimeoutError, aiokafka.errors.UnknownTopicOrPartitionError):
            return None
        committed = {TP(*tp): each for tp, each in found.items() if each.offset >= 0}
        return dict.fromkeys(tps, OffsetAndMetadata(0, "")) | committed
