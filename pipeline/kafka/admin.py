"""Questions to the cluster, with every way of getting no answer put in the user's terms."""

import re
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, wait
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
RETRY_SECONDS = 0.03

ABSENT = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.LEADER_NOT_AVAILABLE)
# What a broker says while a new topic or a new leader has yet to reach it.
SETTLING = (
    *ABSENT,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._TRANSPORT,
)
_BAD_SETTINGS = (KafkaError.INVALID_CONFIG, KafkaError.POLICY_VIOLATION, KafkaError.INVALID_REQUEST)

Key = TypeVar("Key")


class SettingsRefused(DualpaceError):
    """The cluster will not create a topic with these settings."""


class Member(NamedTuple):
    """Of a consumer group."""

    client_id: str
    host: str
    partitions: list[tuple[str, int]]


class Admin:
    """A connection that has been shown to work: making one raises DualpaceError if it does not."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._faults: list[KafkaError] = []
        settings: dict[str, Any] = {**cluster.librdkafka_settings(), "error_cb": self._faults.append}
        self._client = AdminClient(settings)
        asked = self._client.describe_cluster(request_timeout=CONNECT_SECONDS)
        self._wait([asked])
        if asked.exception():
            raise self._silence()
        self.brokers = len(asked.result().nodes)

    def describe(self, topics: Iterable[str]) -> dict[str, Any]:
        """The TopicDescription of each of the topics that exists."""
        asked = self._client.describe_topics(TopicCollection(list(topics)), request_timeout=CONNECT_SECONDS)
        return self._answers(asked, "describe", tolerated=ABSENT)

    def settings(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        """The settings in force on existing topics, the broker's defaults included."""
        found: dict[str, dict[str, str]] = {}
        left = set(topics)
        deadline = time.monotonic() + REQUEST_SECONDS
        while left:
            resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in sorted(left)]
            asked = self._client.describe_configs(resources, request_timeout=CONNECT_SECONDS)
            by_topic = {resource.name: future for resource, future in asked.items()}
            for topic, entries in self._answers(by_topic, "read the settings of", SETTLING).items():
                found[topic] = {name: entry.value for name, entry in entries.items()}
            if left := left - found.keys():
                pause(deadline, f"Kafka does not give the settings of {min(left)}")
        return found

    def create(self, topics: list[NewTopic]) -> None:
        """Create the topics. One that another command has just created is left as it is."""
        asked = self._client.create_topics(
            topics, request_timeout=REQUEST_SECONDS, operation_timeout=REQUEST_SECONDS
        )
        self._answers(asked, "create", tolerated=(KafkaError.TOPIC_ALREADY_EXISTS,))

    def would_create(self, topic: NewTopic) -> bool:
        """Whether the cluster takes a new topic's settings. This creates nothing."""
        asked = self._client.create_topics([topic], request_timeout=REQUEST_SECONDS, validate_only=True)
        return bool(self._answers(asked, "create", (*_BAD_SETTINGS, KafkaError.TOPIC_ALREADY_EXISTS)))

    def topic_names(self) -> set[str]:
        """All that this user may see."""
        try:
            return set(self._client.list_topics(timeout=CONNECT_SECONDS).topics)
        except KafkaException:
            raise self._silence() from None

    def offsets(self, partitions: Iterable[tuple[str, int]], *, end: bool) -> dict[tuple[str, int], int]:
        """Where each partition starts, or where its committed records end. Waits for leaders to answer."""
        found: dict[tuple[str, int], int] = {}
        left = set(partitions)
        spec = OffsetSpec.latest() if end else OffsetSpec.earliest()
        deadline = time.monotonic() + REQUEST_SECONDS
        while left:
            asked = self._client.list_offsets(
                {TopicPartition(*place): spec for place in left},
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=CONNECT_SECONDS,
            )
            by_place = {(place.topic, place.partition): future for place, future in asked.items()}
            answers = self._answers(by_place, "find the offsets of", SETTLING)
            found |= {place: answer.offset for place, answer in answers.items() if answer.offset >= 0}
            if left := left - found.keys():
                topic, partition = min(left)
                pause(deadline, f"partition {partition} of {topic} has no leader")
        return found

    def members(self, group: str) -> list[Member]:
        asked = self._client.describe_consumer_groups([group], request_timeout=REQUEST_SECONDS)
        found = self._answers(asked, "describe", tolerated=(KafkaError.GROUP_ID_NOT_FOUND,))
        return [
            Member(
                each.client_id,
                each.host.lstrip("/"),
                [(place.topic, place.partition) for place in each.assignment.topic_partitions],
            )
            for one in found.values()
            for each in one.members
        ]

    def committed(self, group: str) -> dict[tuple[str, int], int]:
        """The offset that a group has committed for each partition, where it has."""
        asked = self._client.list_consumer_group_offsets(
            [ConsumerGroupTopicPartitions(group)], request_timeout=REQUEST_SECONDS
        )
        found = self._answers(asked, "describe", tolerated=(KafkaError.GROUP_ID_NOT_FOUND,))
        places = (place for one in found.values() for place in one.topic_partitions or ())
        return {(place.topic, place.partition): place.offset for place in places if place.offset >= 0}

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
                    raise self._silence() from None
                raise refusal(verb, key[0] if isinstance(key, tuple) else str(key), error) from None
        return answers

    def _wait(self, futures: Iterable[Future[Any]]) -> None:
        # librdkafka retries a refused sign-in until the request times out, and tells only `error_cb`.
        while wait(futures, timeout=0.05).not_done:
            seen = len(self._faults)
            self._client.poll(0)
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
        if security.token_source:
            return (
                f"Kafka at {servers} refused the token from {security.token_source} "
                f"(SASL {security.mechanism} authentication failed)"
            )
        return (
            f"Kafka at {servers} refused the user name or password of {security.username!r} "
            f"(SASL {security.mechanism} authentication failed)"
        )

    def _silence(self) -> DualpaceError:
        self._client.poll(0)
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


def pause(deadline: float, complaint: str) -> None:
    """Sleep before another try, or give up if the monotonic `deadline` has passed."""
    if time.monotonic() > deadline:
        raise DualpaceError(f"{complaint} after {REQUEST_SECONDS} s. Are all the brokers up?")
    time.sleep(RETRY_SECONDS)


def _plain(fault: KafkaError) -> str:
    """librdkafka's text, less the connection's name before it and the timings after it."""
    return re.sub(r"^\S+/\w+: | \(after \d+ms.*", "", fault.str())
