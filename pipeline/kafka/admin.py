"""Asking the cluster about topics and groups. Each failure becomes an error that says what to do."""

import re
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import (
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec, ResourceType

from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.credentials import SignInFailed

CONNECT_SECONDS = 8
REQUEST_SECONDS = 30
_RETRY_SECONDS = 0.03

ABSENT = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.LEADER_NOT_AVAILABLE)
# What a broker says while a new topic or a new leader has yet to reach it.
_SETTLING = (
    *ABSENT,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._NOENT,  # "No leaders found"
    KafkaError._TRANSPORT,
)
# What it says while a group's coordinator starts or moves, as when a new cluster is first asked for one.
_NO_COORDINATOR = (
    KafkaError.NOT_COORDINATOR,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
)
_BAD_SETTINGS = (KafkaError.INVALID_CONFIG, KafkaError.POLICY_VIOLATION, KafkaError.INVALID_REQUEST)

Key = TypeVar("Key")
Place = tuple[str, int]  # a topic and one of its partitions


class SettingsRefused(DualpaceError):
    """The cluster will not create a topic with these settings."""


class Member(NamedTuple):
    """A member of a consumer group."""

    client_id: str
    host: str
    partitions: list[Place]


class Admin:
    """A connection that has been shown to work: making one raises DualpaceError if it does not."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._faults: list[KafkaError] = []
        settings: dict[str, Any] = {**cluster.librdkafka_settings(), "error_cb": self._faults.append}
        self.client = AdminClient(settings)
        asked = self.client.describe_cluster(request_timeout=CONNECT_SECONDS)
        self._wait([asked])
        if asked.exception():
            raise self._no_answer()
        self.brokers = len(asked.result().nodes)

    def describe(self, topics: Iterable[str]) -> dict[str, Any]:
        """The TopicDescription of each of the topics that exists."""
        asked = self.client.describe_topics(TopicCollection(list(topics)), request_timeout=CONNECT_SECONDS)
        return self._answers(asked, "describe", tolerated=ABSENT)

    def settings(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        """The settings in force on existing topics, the broker's defaults included."""

        def ask(left: list[str]) -> dict[str, dict[str, str]]:
            resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in left]
            asked = self.client.describe_configs(resources, request_timeout=CONNECT_SECONDS)
            found = self._answers(asked, "read the settings of", _SETTLING)
            return {
                topic.name: {name: entry.value for name, entry in found[topic].items()} for topic in found
            }

        return keep_asking(ask, topics, complaint="Kafka does not give the settings of {}")

    def create(self, topics: list[NewTopic]) -> None:
        """Create the topics. One that another command has just created is left as it is."""
        asked = self.client.create_topics(
            topics, request_timeout=REQUEST_SECONDS, operation_timeout=REQUEST_SECONDS
        )
        self._answers(asked, "create", tolerated=(KafkaError.TOPIC_ALREADY_EXISTS,))

    def delete(self, topics: list[str]) -> None:
        asked = self.client.delete_topics(
            topics, request_timeout=REQUEST_SECONDS, operation_timeout=REQUEST_SECONDS
        )
        self._answers(asked, "delete", tolerated=ABSENT)

    def would_create(self, topic: NewTopic) -> bool:
        """Whether the cluster takes a new topic's settings. This creates nothing."""
        asked = self.client.create_topics([topic], request_timeout=REQUEST_SECONDS, validate_only=True)
        return bool(self._answers(asked, "create", (*_BAD_SETTINGS, KafkaError.TOPIC_ALREADY_EXISTS)))

    def topic_names(self) -> set[str]:
        """The names of all the topics that this user may see."""
        try:
            return set(self.client.list_topics(timeout=CONNECT_SECONDS).topics)
        except KafkaException:
            raise self._no_answer() from None

    def offsets(self, partitions: Iterable[Place], *, end: bool) -> dict[Place, int]:
        """Where each partition starts, or where its committed records end. Waits for leaders to answer."""

        def ask(left: list[Place]) -> dict[Place, int]:
            asked = self.client.list_offsets(
                {
                    TopicPartition(*place): OffsetSpec.latest() if end else OffsetSpec.earliest()
                    for place in left
                },
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=CONNECT_SECONDS,
            )
            found = self._answers(asked, "find the offsets of", _SETTLING)
            return {(tp.topic, tp.partition): each.offset for tp, each in found.items() if each.offset >= 0}

        return keep_asking(ask, partitions, complaint="partition {0[1]} of {0[0]} has no leader")

    def stored(self, partitions: list[Place]) -> dict[Place, range]:
        """The offsets that each partition holds. This needs no right to read the topic."""
        starts, ends = self.offsets(partitions, end=False), self.offsets(partitions, end=True)
        return {place: range(starts[place], ends[place]) for place in partitions}

    def members(self, group: str) -> list[Member]:
        describe = partial(self.client.describe_consumer_groups, [group])
        return [
            Member(
                client_id=each.client_id,
                host=each.host.lstrip("/"),
                partitions=[(place.topic, place.partition) for place in each.assignment.topic_partitions],
            )
            for one in self._ask_coordinator(group, describe)
            for each in one.members
        ]

    def committed(self, group: str) -> dict[Place, int]:
        """The offset that a group has committed for each partition, where it has."""
        # Wait for the coordinator first. librdkafka crashes if it asks another broker for these offsets.
        self.members(group)
        list_offsets = partial(self.client.list_consumer_group_offsets, [ConsumerGroupTopicPartitions(group)])
        places = (
            place
            for one in self._ask_coordinator(group, list_offsets)
            for place in one.topic_partitions or ()
        )
        return {(place.topic, place.partition): place.offset for place in places if place.offset >= 0}

    def _ask_coordinator(self, group: str, request: Callable[..., Mapping[str, Future[Any]]]) -> list[Any]:
        """The answer about a group, or none if Kafka does not know the group."""

        def ask(_: list[str]) -> dict[str, list[Any]]:
            asked = request(request_timeout=REQUEST_SECONDS)
            found = self._answers(asked, "describe", (KafkaError.GROUP_ID_NOT_FOUND, *_NO_COORDINATOR))
            failure = asked[group].exception()
            return {} if failure and failure.args[0].code() in _NO_COORDINATOR else {group: [*found.values()]}

        return keep_asking(ask, [group], complaint="the group {} has no coordinator")[group]

    def _answers(
        self, asked: Mapping[Key, Future[Any]], verb: str, tolerated: tuple[int, ...]
    ) -> dict[Key, Any]:
        self._wait(asked.values())
        answers = {}
        for key, future in asked.items():
            try:
                answers[key] = future.result()
            except KafkaException as failure:
                error = failure.args[0]
                if error.code() in tolerated:
                    continue
                if error.code() in (KafkaError._TIMED_OUT, KafkaError._TRANSPORT):
                    raise self._no_answer() from None
                # The key is a name, a TopicPartition or a ConfigResource.
                raise refusal(verb, getattr(key, "topic", getattr(key, "name", str(key))), error) from None
        return answers

    def _wait(self, futures: Iterable[Future[Any]]) -> None:
        # librdkafka retries a refused sign-in until the request times out, and tells only `error_cb`.
        while wait(futures, timeout=0.05).not_done:
            seen = len(self._faults)
            self.client.poll(0)
            for fault in self._faults[seen:]:
                if message := self._lasting_fault(fault):
                    raise SignInFailed(message)

    def _lasting_fault(self, fault: KafkaError) -> str | None:
        servers, security, text = self._cluster.servers, self._cluster.security, _plain(fault)
        if "certificate verify failed" in text:
            return (
                f"the TLS certificate of Kafka at {servers} is not trusted. Give the authority that signed "
                "it with --tls-ca-file, and use a host name that the certificate lists."
            )
        if re.search(r"alert (bad certificate|certificate|unknown ca)", text):
            return f"Kafka at {servers} wants a client certificate that it trusts: check --tls-cert-file"
        if fault.code() != KafkaError._AUTHENTICATION or "transport failure" in text:
            return None
        if "mechanism handshake failed" in text:
            offered = text.partition("supported mechanisms:")[2].strip() or "no SASL on this port"
            return f"Kafka at {servers} does not take SASL {security.mechanism}: it offers {offered}"
        refused = f"the user name or password of {security.username!r}"
        if security.token_source:
            refused = f"the token from {security.token_source}"
        return f"Kafka at {servers} refused {refused} (SASL {security.mechanism} authentication failed)"

    def _no_answer(self) -> DualpaceError:
        self.client.poll(0)
        causes = [_plain(fault) for fault in self._faults if fault.code() != KafkaError._ALL_BROKERS_DOWN]
        cause = causes[-1] if causes else ""
        if "Connection refused" in cause:
            cause = "connection refused"
        elif not cause or re.search("disconnected|handshake|reset|invalid response", cause, re.IGNORECASE):
            # A listener that speaks another protocol just hangs up, which librdkafka may not report.
            cause = f"no reply: is {self._cluster.security.protocol} the right --security-protocol?"
        return DualpaceError(
            f"no Kafka broker answers at {self._cluster.servers} ({cause}). "
            "Start a local one with `dualpace broker`, or name yours with --broker."
        )


def refusal(verb: str, topic: str, error: KafkaError) -> DualpaceError:
    if error.code() in (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED):
        return DualpaceError(f"not authorized to {verb} the topic {topic}: check this user's ACLs")
    if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
        return DualpaceError(f"not authorized to {verb} the group {topic}: check this user's ACLs")
    kind = SettingsRefused if error.code() in _BAD_SETTINGS else DualpaceError
    return kind(f"cannot {verb} the topic {topic}: {error.str()}")


def keep_asking(
    ask: Callable[[list[Key]], dict[Key, Any]], keys: Iterable[Key], *, complaint: str
) -> dict[Key, Any]:
    """Ask about the keys until each has an answer. `complaint` is formatted with one that never got any."""
    found: dict[Key, Any] = {}
    left, deadline = list(keys), time.monotonic() + REQUEST_SECONDS
    while left:
        found |= ask(left)
        if left := [key for key in left if key not in found]:
            if time.monotonic() > deadline:
                raise DualpaceError(
                    f"{complaint.format(left[0])} after {REQUEST_SECONDS} s. Are all the brokers up?"
                )
            time.sleep(_RETRY_SECONDS)
    return found


def has_leader(partition: Any) -> bool:
    return partition.leader is not None and partition.leader.id >= 0


def _plain(fault: KafkaError) -> str:
    """librdkafka's text, less the connection's name before it and the timings after it."""
    return re.sub(r"^\S+/\w+: | \(after \d+ms.*", "", fault.str())
