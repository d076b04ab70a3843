"""The overview for the live page of a worker that does not plan, read from the reports and the prices."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from confluent_kafka import Message

from pipeline.engine.bounds import DAY_MS
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.overview import Overview
from pipeline.prefix.price_list import PriceList
from pipeline.prefix.reported import Reported
from pipeline.prefix.topics import Topics
from pipeline.storage.envelope import is_foreign
from pipeline.storage.pieces import Assembler
from pipeline.storage.reports import decode_report
from pipeline.traffic.patches import CYCLE_REPORTS

# A tail this long has every line of a busy shard. One that is idle reports an eighth as often, so with many
# campaigns its lines take up to a minute more.
_REPORTS_PER_SHARD = 2 * CYCLE_REPORTS
_PRICE_KEPT_MS = DAY_MS  # after its campaign has ended


class Follower:
    """Each call reads only what is new since the last. One thread at a time may call it."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self._topics, self._catalogue = cluster, topics, Catalogue(cluster, topics)
        self._reported, self._prices = Reported(topics.generation), PriceList({})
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
                report = decode_report(record)
                self._reported.take(report.statement, report.patch)
        if self._catalogue.version < stored[topics.campaigns, 0].stop:
            self._catalogue.refresh()
        self._take_prices(unread(topics.prices))
        if len(statements := self._reported.statements()) < topics.shards:
            return None
        return Overview(self._catalogue.table, statements, self._prices)

    def _take_prices(self, messages: Iterator[Message]) -> None:
        news = {
            (each.key() or b"").decode(errors="replace"): value
            for each in messages
            if (value := each.value())
        }
        if not news:
            return
        records, table = self._prices.records | news, self._catalogue.table
        is_wanted = np.append(table.until_ms > self._reported.clock_ms - _PRICE_KEPT_MS, False)
        self._prices = PriceList(dict(compress(records.items(), is_wanted[table.rows_of(records)].tolist())))
