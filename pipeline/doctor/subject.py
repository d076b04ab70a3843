"""The prefix under examination. What several checks need is asked of Kafka once."""

from functools import cached_property

from pipeline.doctor.findings import CannotCheck
from pipeline.kafka.admin import Admin, Place
from pipeline.kafka.cluster import Cluster
from pipeline.prefix.overview import Overview, live_rows, read_overview
from pipeline.prefix.topics import FORMAT_1_NAMES, Inventory, Topics


class Subject:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self._admin: Admin | None = None

    def connect(self) -> None:
        self._admin = Admin(self.cluster)

    @property
    def admin(self) -> Admin:
        if self._admin is None:
            raise CannotCheck("there is no connection to Kafka")
        return self._admin

    @cached_property
    def inventory(self) -> Inventory:
        return Inventory(self.cluster, self.admin)

    @cached_property
    def topics(self) -> Topics:
        """The topics as they are. `find_topics` would refuse a wrong setting, and so stop every check."""
        if self.inventory.missing(*FORMAT_1_NAMES):
            raise CannotCheck("topics are missing")
        shards = len(self.inventory.found[self.inventory.topic("log")].partitions)
        return self.inventory.unchecked(shards=shards, warnings=[])

    @cached_property
    def overview(self) -> Overview:
        return read_overview(self.cluster, self.topics, live_rows)


def named(places: list[Place]) -> str:
    """Partitions as text, such as "ads.log 0, 2 and ads.reports 0"."""
    numbers: dict[str, list[str]] = {}
    for topic, number in sorted(places):
        numbers.setdefault(topic, []).append(str(number))
    return " and ".join(f"{topic} {', '.join(each)}" for topic, each in numbers.items())
