"""Asking the leaders of partitions which offsets they hold, over the consumer's own connections.

aiokafka lacks two of the requests: the version of Metadata that gives topic ids, and OffsetForLeaderEpoch.
"""

import asyncio
import base64
import struct
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka.errors import IncompatibleBrokerVersion, KafkaError, UnknownTopicOrPartitionError
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)
from faust.types import TP

from pipeline.engine.entries import NO_EPOCH

_ANSWER_S = 3.0
_CONSUMER, _READ_COMMITTED, _EARLIEST, _LATEST = -1, 1, -2, -1
_UNKNOWN = -1  # Kafka's offset for the end of an epoch that it does not know
_TEXT, _TAGS, _NODES = CompactString("utf-8"), ("tags", TaggedFields), CompactArray(Int32)
_TOPIC_ID = ("id_high", Int64), ("id_low", Int64)


class TopicState(NamedTuple):
    id: str | None  # None if the broker is too old to say
    leaders: dict[int, int]  # by partition


class Span(NamedTuple):
    """The offsets that a partition holds."""

    start: int
    end: int  # after its last committed record
    intact_until: int  # A reader in the given leader epoch that has passed this offset read lost records.


async def describe(
    client: Any, topics: Iterable[str], node: int | None = None
) -> dict[str, TopicState | None]:
    """The state of each topic, or None for one that does not exist. Empty if no broker answers."""
    found: dict[str, TopicState | None] = {}
    with suppress(KafkaError, TimeoutError):
        async with asyncio.timeout(_ANSWER_S):
            response = await client.send(
                client.get_random_node() if node is None else node, _Metadata(list(topics))
            )
        for topic in response.to_object()["topics"]:
            if topic["error_code"] == UnknownTopicOrPartitionError.errno:
                found[topic["topic"]] = None
            elif not topic["error_code"]:
                leaders = {each["partition"]: each["leader"] for each in topic["partitions"]}
                found[topic["topic"]] = TopicState(_topic_id(topic), leaders)
    return found


async def respect_quota(response: Any) -> None:
    """A broker ignores a client that is over its quota for a time. Asking then would look like silence."""
    if response.throttle_time_ms:
        await asyncio.sleep(response.throttle_time_ms / 1000)


def _topic_id(topic: Mapping[str, Any]) -> str | None:
    if "id_high" not in topic:
        return None
    packed = struct.pack(">qq", topic["id_high"], topic["id_low"])
    return base64.urlsafe_b64encode(packed).decode().rstrip("=")


async def spans(
    client: Any, topics: Mapping[str, TopicState | None], leader_epochs: Mapping[TP, int]
) -> dict[TP, Span]:
    """The span of each partition whose leader answers. Give each the leader epoch last read, or NO_EPOCH."""
    by_leader: dict[int, dict[TP, int]] = defaultdict(dict)
    for tp, epoch in leader_epochs.items():
        if (topic := topics.get(tp.topic)) and topic.leaders.get(tp.partition, -1) >= 0:
            by_leader[topic.leaders[tp.partition]][tp] = epoch
    answers = await asyncio.gather(*(_ask_leader(client, *each) for each in by_leader.items()))
    return {tp: span for answer in answers for tp, span in answer.items()}


async def _ask_leader(client: Any, node: int, epochs: Mapping[TP, int]) -> dict[TP, Span]:
    async def offsets(which: int) -> dict[TP, int]:
        request = OffsetRequest(_CONSUMER, _READ_COMMITTED, _by_topic(dict.fromkeys(epochs, (which,))))
        return _answered(await client.send(node, request))

    async def epoch_ends() -> dict[TP, int]:
        ends = {tp: _UNKNOWN for tp, epoch in epochs.items() if epoch == NO_EPOCH}
        asked = {tp: (NO_EPOCH, epoch) for tp, epoch in epochs.items() if epoch != NO_EPOCH}
        try:
            return ends | _answered(await client.send(node, _EpochEnds(_by_topic(asked)))) if asked else ends
        except (IncompatibleBrokerVersion, NotImplementedError):  # Some hosted services have no epochs.
            return dict.fromkeys(epochs, _UNKNOWN)

    with suppress(KafkaError, TimeoutError):
        async with asyncio.timeout(_ANSWER_S):
            starts, ends, by_epoch = await asyncio.gather(offsets(_EARLIEST), offsets(_LATEST), epoch_ends())
        return {
            tp: Span(
                starts[tp], ends[tp], intact_until=ends[tp] if by_epoch[tp] == _UNKNOWN else by_epoch[tp]
            )
            for tp in starts.keys() & ends.keys() & by_epoch.keys()
        }
    return {}


def _by_topic(fields: Mapping[TP, tuple[int, ...]]) -> list[tuple[str, list[Any]]]:
    topics = defaultdict(list)
    for tp, values in fields.items():
        topics[tp.topic].append((tp.partition, *values))
    return list(topics.items())


def _answered(response: Response) -> dict[TP, int]:
    return {
        TP(topic["topic"], each["partition"]): each["offset"]
        for topic in response.to_object()["topics"]
        for each in topic["partitions"]
        if not each["error_code"]
    }


class _MetadataResponse10(Response):
    API_KEY, API_VERSION = 3, 10
    _BROKERS = CompactArray(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)
    _PARTITIONS = CompactArray(
        *(("error_code", Int16), ("partition", Int32), ("leader", Int32), ("leader_epoch", Int32)),
        *(("replicas", _NODES), ("in_sync", _NODES), ("offline", _NODES), _TAGS),
    )
    _TOPICS = CompactArray(
        *(("error_code", Int16), ("topic", _TEXT), *_TOPIC_ID, ("is_internal", Boolean)),
        *(("partitions", _PARTITIONS), ("operations", Int32), _TAGS),
    )
    SCHEMA = Schema(
        *(("throttle_ms", Int32), ("brokers", _BROKERS), ("cluster_id", _TEXT), ("controller", Int32)),
        *(("topics", _TOPICS), ("operations", Int32), _TAGS),
    )


class _MetadataRequest10(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE, FLEXIBLE_VERSION = 3, 10, _MetadataResponse10, True
    SCHEMA = Schema(
        ("topics", CompactArray(*_TOPIC_ID, ("topic", _TEXT), _TAGS)),
        *(("create", Boolean), ("cluster_operations", Boolean), ("topic_operations", Boolean), _TAGS),
    )


class _Metadata(Request[MetadataRequest_v4 | _MetadataRequest10]):
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, version: Any) -> Any:
        if version is MetadataRequest_v4:
            return version(self._topics, False)
        return version([(0, 0, topic, {}) for topic in self._topics], False, False, False, {})


class _EpochEndsResponse2(Response):
    API_KEY, API_VERSION = 23, 2
    _PARTITIONS = Array(("error_code", Int16), ("partition", Int32), ("epoch", Int32), ("offset", Int64))
    SCHEMA = Schema(
        ("throttle_ms", Int32), ("topics", Array(("topic", String("utf-8")), ("partitions", _PARTITIONS)))
    )


class _EpochEndsRequest2(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 23, 2, _EpochEndsResponse2
    _PARTITIONS = Array(("partition", Int32), ("current_epoch", Int32), ("epoch", Int32))
    SCHEMA = Schema(("topics", Array(("topic", String("utf-8")), ("partitions", _PARTITIONS))))


class _EpochEnds(Request[_EpochEndsRequest2]):
    API_KEY = 23

    def __init__(self, topics: list[tuple[str, list[Any]]]) -> None:
        self._topics = topics

    def build(self, version: Any) -> Any:
        return version(self._topics)
