"""The prefix under examination. What several checks need is asked of Kafka once."""

from functools import cached_property
from typing import Any

from pipeline.doctor.findings import CannotCheck
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.prefix.overview import Overview, read_overview
from pipeline.prefix.topics import NAMES, Topics

Place = tuple[str, int]  # a topic and one of its partitions


class Subject:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.group = f"{cluster.prefix}.workers"
        self._admin: Admin | None = None

    def connect(self) -> None:
        self._admin = Admin(self.cluster)

    def require_connection(self) -> Admin:
        """Call this before making another client, which with no broker would only wait and fail again."""
        if self._admin is None:
            raise CannotCheck("there is no connection to Kafka")
        return self._admin

    @property
    def admin(self) -> Admin:
        return self.require_connection()

    @cached_property
    def descriptions(self) -> dict[str, Any]:
        """The TopicDescription of each topic of the prefix that exists."""
        return self.admin.describe(map(self.cluster.topic, NAMES))

    @cached_property
    def topics(self) -> Topics:
        """The topics as they are. `find_topics` would refuse a wrong setting, and so stop every check."""
        found, names = self.descriptions, {name: self.cluster.topic(name) for name in NAMES}
        if any(topic not in found for name, topic in names.items() if name != "progress"):
            raise CannotCheck("topics are missing")
        partitions = {topic: len(description.partitions) for topic, description in found.items()}
        shards = partitions[names["log"]]
        return Topics(**names, group=self.group, shards=shards, partitions=partitions, ids={}, warnings=[])

    @cached_property
    def overview(self) -> Overview:
        return read_overview(self.cluster, self.topics)

    def places(self, *topics: str) -> list[Place]:
        return [(topic, number) for topic in topics for number in range(self.topics.partitions[topic])]


def named(places: list[Place]) -> str:
    """For example, "ads.log 0, 2 and ads.reports 0"."""
    numbers: dict[str, list[str]] = {}
    for topic, number in sorted(places):
        numbers.setdefault(topic, []).append(str(number))
    return " and ".join(f"{topic} {', '.join(each)}" for topic, each in numbers.items())
