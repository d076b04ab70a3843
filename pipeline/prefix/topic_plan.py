"""What each topic is created with, and which departures from that would lose data or money."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MAX_ARROW_BYTES, MINUTE_MS, WEEK_MS
from pipeline.kafka.cluster import FRAMING_BYTES
from pipeline.storage.envelope import MAX_RECORD_BYTES

INTERNAL_BYTES = (1 << 20) + 12  # Kafka's default
# Users' topics take more than dualpace does, so that a record just over its limit gets a clear reject.
PUBLIC_BYTES = MAX_ARROW_BYTES + (1 << 20)

# Segments are short, since recovery reads all that is not compacted and Kafka never compacts the open one.
COMPACTED = {
    "cleanup.policy": "compact",
    "segment.ms": 30_000,
    "segment.bytes": 64 << 20,
    "min.cleanable.dirty.ratio": 0.1,
    "min.compaction.lag.ms": 10_000,
    "delete.retention.ms": 5 * MINUTE_MS,
}


def _kept_for(retention_ms: int, segment_ms: int = DAY_MS) -> dict[str, object]:
    return {
        "cleanup.policy": "delete",
        "retention.ms": retention_ms,
        "retention.bytes": -1,
        "segment.ms": segment_ms,
        "segment.bytes": 256 << 20,
    }


@dataclass(frozen=True)
class TopicPlan:
    partitions: int
    cleanup: Mapping[str, object]
    internal: bool = True  # If not, users may create it with any number of partitions.
    any_policy: bool = False  # True if either cleanup policy is safe for it

    def settings(self, replication: int) -> dict[str, str]:
        settings = {
            **self.cleanup,
            "max.message.bytes": INTERNAL_BYTES if self.internal else PUBLIC_BYTES,
            "min.insync.replicas": 2 if replication >= 3 else 1,
            "unclean.leader.election.enable": "false",
        }
        return {name: str(value) for name, value in settings.items()}

    def essential_settings(self) -> dict[str, str]:
        """The settings that keep records from being lost. A cluster may refuse the rest, which only tune."""
        names = ["cleanup.policy"]
        if self.cleanup.get("retention.ms") == -1:
            names.append("retention.ms")
        return {name: str(self.cleanup[name]) for name in names}

    def faults(self, partitions: int, settings: Mapping[str, str]) -> Iterator[str]:
        """What is wrong with an existing topic, each with its remedy."""
        if self.internal and partitions != self.partitions:
            yield (
                f"has {partitions} partition(s) and must have {self.partitions}. "
                "Delete it if it is still empty, or else use another --prefix."
            )
        policy = self.cleanup["cleanup.policy"]
        policies = {word.strip() for word in settings.get("cleanup.policy", "").split(",")}
        if policy == "delete" and "compact" in policies and not self.any_policy:
            yield "is compacted, which drops records that share a key. Set cleanup.policy=delete."
        if policy == "compact" and "delete" in policies and not self.any_policy:
            yield "deletes old records, which would lose checkpointed state. Set cleanup.policy=compact."
        if self.cleanup.get("retention.ms") == -1:
            for name in ("retention.ms", "retention.bytes"):
                if int(settings.get(name, -1)) >= 0:
                    yield f"must keep every record, but has {name}={settings[name]}. Set {name}=-1."
        if self.internal:
            for name in ("max.message.bytes", "segment.bytes"):
                if int(settings.get(name, INTERNAL_BYTES)) < MAX_RECORD_BYTES + FRAMING_BYTES:
                    yield (
                        f"has {name}={settings[name]}, too small for its largest records. "
                        f"Set {name}={INTERNAL_BYTES}."
                    )


def plan_topics(shards: int, input_partitions: int) -> dict[str, TopicPlan]:
    week = _kept_for(WEEK_MS)
    return {
        "impressions": TopicPlan(input_partitions, week, internal=False),
        "outcomes": TopicPlan(input_partitions, week, internal=False),
        "allocations": TopicPlan(shards, week, internal=False, any_policy=True),
        "settlements": TopicPlan(shards, week, internal=False),
        "rejects": TopicPlan(1, week, internal=False),
        "prices": TopicPlan(1, COMPACTED, internal=False, any_policy=True),
        # An offset here is a version of the campaigns, so none may be dropped.
        "campaigns": TopicPlan(1, _kept_for(-1, WEEK_MS)),
        "log": TopicPlan(shards, week),
        "ledger": TopicPlan(shards, COMPACTED),
        "journal": TopicPlan(shards, COMPACTED),
        "reports": TopicPlan(1, _kept_for(HOUR_MS, 10 * MINUTE_MS)),
        "sample": TopicPlan(1, COMPACTED),
        "progress": TopicPlan(1, _kept_for(10 * MINUTE_MS, 10 * MINUTE_MS)),
        "delivery": TopicPlan(1, _kept_for(-1, WEEK_MS)),
        "layout": TopicPlan(1, _kept_for(-1, WEEK_MS)),
        "snapshot": TopicPlan(1, COMPACTED),
    }
