"""Asking Kafka what fetches do not show: whether the topics still exist, and where unfetched ones end."""

import logging
import time
from typing import NamedTuple

from faust.types import TP

from pipeline.engine.entries import NO_EPOCH
from pipeline.errors import DualpaceError
from pipeline.kafka import leaders
from pipeline.prefix.topics import Topics
from pipeline.streaming.faust_internals.consumer import RunConsumer

log = logging.getLogger(__name__)


class Unread(NamedTuple):
    """Records of an input partition that no worker has taken."""

    records: int
    seconds: float


class Survey:
    def __init__(self, consumer: RunConsumer, topics: Topics) -> None:
        self._consumer, self._topics = consumer, topics
        self._with_state = topics.campaigns, topics.log, topics.ledger, topics.journal
        self._suspected: set[str] = set()
        self._waiting_at: dict[TP, tuple[int, float]] = {}  # the group's offset, and since when
        self._deleted_inputs: set[str] = set()
        self.ends: dict[TP, int] = {}
        self.unread: dict[TP, Unread] = {}  # Only the worker that plans looks for these.

    @property
    def problem(self) -> str | None:
        return next((f"the topic {name} has been deleted" for name in self._deleted_inputs), None)

    async def refresh(self) -> None:
        client, inputs = self._consumer.member.client, (self._topics.impressions, self._topics.outcomes)
        topics = await leaders.describe(client, [*inputs, *self._with_state])
        self._check_state_is_there(topics)
        deleted = {name for name in inputs if name in topics and topics[name] is None}
        for name in deleted - self._deleted_inputs:
            log.warning("The topic %s has been deleted. It will be read once it is made again.", name)
        self._deleted_inputs = deleted
        partitions = {
            TP(name, number)
            for name in (*inputs, self._topics.log)
            if (topic := topics.get(name))
            for number in topic.leaders
        }
        spans = await leaders.spans(client, topics, dict.fromkeys(partitions, NO_EPOCH))
        self.ends = {tp: span.end for tp, span in spans.items()}
        if TP(self._topics.reports, 0) in self._consumer.assignment():
            await self._find_unread({tp: span for tp, span in spans.items() if tp.topic in inputs})
        else:
            self.unread, self._waiting_at = {}, {}

    def _check_state_is_there(self, topics: dict[str, leaders.TopicState | None]) -> None:
        suspected = {
            name
            for name, topic in topics.items()
            if name in self._with_state and (topic is None or topic.id not in (None, self._topics.ids[name]))
        }
        # It takes two surveys in a row, since a broker that has just started may not know a topic yet.
        if deleted := suspected & self._suspected:
            raise DualpaceError(
                f"The topic {min(deleted)} has been deleted, so this worker stops. "
                "See 'Deleted topics' in the manual's page on operating."
            )
        self._suspected = suspected

    async def _find_unread(self, spans: dict[TP, leaders.Span]) -> None:
        """A partition is unread if records were waiting at the last survey, and the group has not moved."""
        if (committed := await self._consumer.member.committed_offsets(set(spans))) is None:
            return
        now, unread, waiting_at = time.monotonic(), {}, {}
        for tp, span in spans.items():
            offset = max(committed[tp].offset, span.start)
            if offset < span.end:
                last_offset, since = self._waiting_at.get(tp, (-1, now))
                waiting_at[tp] = offset, since if offset == last_offset else now
                if offset == last_offset:
                    unread[tp] = Unread(span.end - offset, now - since)
        self.unread, self._waiting_at = unread, waiting_at
