"""The overview for the live page of a worker that does not plan, read from the reports and the prices."""

from collections.abc import Iterator

from confluent_kafka import Message

from pipeline.engine.bounds import DAY_MS
from pipeline.engine.statement import Statement
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.planning.planner import Projection
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.overview import Overview, keep_newest
from pipeline.prefix.prices import newest_projections
from pipeline.prefix.topics import Topics
from pipeline.storage.envelope import is_foreign
from pipeline.storage.pieces import Assembler
from pipeline.storage.reports import decode_report

# A busy shard reports eight times as often as an idle one, so a tail this long has every shard in it.
_REPORTS_PER_SHARD = 16
_PRICE_KEPT_MS = DAY_MS  # A price that is so much older than the newest is the last of an ended campaign.


class Follower:
    """Each call reads only what is new since the last. One thread at a time may call it."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self._topics, self._catalogue = cluster, topics, Catalogue(cluster, topics)
        self._statements: dict[int, Statement] = {}
        self._projections: dict[str, Projection] = {}
        self._pieces = Assembler()
        self._positions: dict[tuple[str, int], int] = {}

    def overview(self) -> Overview | None:
        """The whole state, or None until every shard has reported."""
        topics, admin = self._topics, Admin(self._cluster)
        stored = admin.stored(topics.places(topics.reports, topics.prices, topics.campaigns))

        def unread(topic: str, most: int | None = None) -> Iterator[Message]:
            for place in topics.places(topic):
                end = stored[place].stop
                first = max(self._positions.get(place, 0), stored[place].start, end - (most or end))
                if first < end:
                    yield from read_topic(self._cluster, topic, [place[1]], start={place[1]: first})
                self._positions[place] = end

        for message in unread(topics.reports, _REPORTS_PER_SHARD * topics.shards):
            record = self._pieces.add(message.value() or b"") or b""
            if not is_foreign(record):
                keep_newest(self._statements, decode_report(record).statement, topics.generation)
        if news := newest_projections(unread(topics.prices)):
            merged = self._projections | news
            oldest_ms = max(each.clock_ms for each in news.values()) - _PRICE_KEPT_MS
            self._projections = {name: each for name, each in merged.items() if each.clock_ms > oldest_ms}
        if self._catalogue.version < stored[topics.campaigns, 0].stop:
            self._catalogue.refresh()
        if len(self._statements) < topics.shards:
            return None
        return Overview(self._catalogue.table, list(self._statements.values()), self._projections)
