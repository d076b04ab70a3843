"""The planner's view, for a worker that does not plan: the same reports and prices, read when asked for."""

from collections.abc import Iterator

from confluent_kafka import Message

from pipeline.engine.statement import Statement
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.planning.planner import Projection
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.overview import Overview
from pipeline.prefix.prices import decode_price
from pipeline.prefix.topics import Topics
from pipeline.storage.envelope import is_foreign
from pipeline.storage.pieces import Assembler
from pipeline.storage.reports import decode_report

# A busy shard reports eight times as often as an idle one, so a tail this long has every shard in it.
_REPORTS_PER_SHARD = 16


class Follower:
    """Each call reads only what is new since the last. One thread at a time may call it."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self._topics, self._catalogue = cluster, topics, Catalogue(cluster, topics)
        self._statements: dict[int, Statement] = {}
        self._projections: dict[str, Projection] = {}
        self._pieces = Assembler()
        self._positions: dict[tuple[str, int], int] = {}

    def overview(self) -> Overview | None:
        """None until every shard has reported."""
        topics, admin = self._topics, Admin(self._cluster)
        followed = topics.reports, topics.prices, topics.campaigns
        places = [(topic, number) for topic in followed for number in range(topics.partitions[topic])]
        earliest, ends = admin.offsets(places, end=False), admin.offsets(places, end=True)

        def unread(topic: str, most: int | None = None) -> Iterator[Message]:
            for number in range(topics.partitions[topic]):
                place, end = (topic, number), ends[topic, number]
                first = max(self._positions.get(place, 0), earliest[place], end - (most or end))
                if first < end:
                    yield from read_topic(self._cluster, topic, [number], {number: first})
                self._positions[place] = end

        for message in unread(topics.reports, _REPORTS_PER_SHARD * topics.shards):
            record = self._pieces.add(message.value() or b"") or b""
            if not is_foreign(record) and (statement := decode_report(record).statement):
                known = self._statements.get(statement.shard)
                if known is None or statement.position > known.position:
                    self._statements[statement.shard] = statement
        latest = {message.key(): message.value() for message in unread(topics.prices)}
        self._projections |= dict(map(decode_price, filter(None, latest.values())))
        if self._catalogue.version < ends[topics.campaigns, 0]:
            self._catalogue.refresh()
        if len(self._statements) < topics.shards:
            return None
        campaigns = list(self._catalogue.campaigns().values())
        return Overview(campaigns, list(self._statements.values()), self._projections)
