"""The progress topic, on which intake workers and the planner tell each other how far they have come.

The notes are only advice. If one is lost, late or unreadable, a backlog may be decided out of order, but no
answer or money is lost.
"""

import math
import secrets
import time
from contextlib import suppress

import msgspec
from confluent_kafka import OFFSET_END, Consumer, KafkaError, TopicPartition
from msgspec import Struct
from msgspec.structs import replace

from pipeline.kafka.cluster import QUICK_TO_RECONNECT, Cluster
from pipeline.kafka.reading import groupless_settings
from pipeline.kafka.sender import Sender
from pipeline.prefix.topics import Topics

SILENCE_S = 8.0  # A worker that says nothing for this long counts as gone.
_HEARTBEAT_S = 1.0
_NEWS_MS = 20_000  # A smaller move in a worker's time can wait for its next heartbeat.


class Intake(Struct, frozen=True, tag=True):
    """The note of a worker that admits."""

    partitions: list[tuple[str, int]]
    time_ms: int | None = None  # its oldest waiting record's time: None with no backlog, 0 if not yet known
    is_waiting: bool = False  # True if it is waiting for another worker or the planner, and is not stuck
    awaited: dict[int, int] = {}  # by shard, the position in the log that it waits for the planner to reach


class Planning(Struct, frozen=True, tag=True):
    """The note that the planner sends after each pass, whether or not a plan was due."""

    positions: dict[int, int] = {}  # by shard, the position in the log that it has considered
    clock_ms: int = 0
    interval_ms: int | None = None  # the time between plans, or None if nothing is paced
    due_ms: int = 0  # the time of the next plan
    is_warming: bool = False


class _Note(Struct):
    worker: str
    body: Intake | Planning


class Peer(Struct):
    intake: Intake
    heard_at: float
    moved_at: float  # when its time last changed, or it was last waiting for somebody


class Progress:
    """One worker's notes. Before `start` it neither reads nor writes, so the topic need not exist."""

    def __init__(self, cluster: Cluster, topics: Topics, sender: Sender) -> None:
        self._cluster, self._topics, self._sender = cluster, topics, sender
        self._name = secrets.token_hex(8)
        self._consumer: Consumer | None = None
        self.faults = 0
        # What this worker says. `intake` is None unless it admits, and `_own_planning` unless it plans.
        self.intake: Intake | None = None
        self._own_planning: Planning | None = None
        self._sent_ms: int | None = None
        self._heartbeat_at = 0.0
        self.peers: dict[str, Peer] = {}  # the other intake workers that have sent a note lately
        self.planning, self._planning_at = Planning(), -math.inf

    @property
    def is_started(self) -> bool:
        return self._consumer is not None

    def start(self) -> None:
        settings = groupless_settings(self._cluster) | QUICK_TO_RECONNECT | {"error_cb": self._on_error}
        self._consumer = Consumer(settings)
        self._consumer.assign([TopicPartition(self._topics.progress, 0, OFFSET_END)])

    def use_password(self, username: str, password: str) -> None:
        if self._consumer is not None:
            self._consumer.set_sasl_credentials(username, password)

    def _on_error(self, error: KafkaError) -> None:
        self.faults += 1

    def backlogs(self) -> list[Intake]:
        """The intake workers that are catching up, this one included."""
        intakes = [self.intake, *(peer.intake for peer in self.peers.values())]
        return [each for each in intakes if each and each.time_ms is not None and self.is_started]

    @property
    def solver_is_warming(self) -> bool:
        return self.planning.is_warming and time.monotonic() - self._planning_at < SILENCE_S

    def say_intake(self, intake: Intake) -> None:
        before, self.intake = self.intake, intake
        if intake == before:
            return
        self._forget_owners_of(intake)
        is_small_move = (
            before is not None
            and intake.time_ms is not None
            and self._sent_ms is not None
            and abs(intake.time_ms - self._sent_ms) < _NEWS_MS
            and replace(before, time_ms=intake.time_ms) == intake
        )
        if not is_small_move:
            self._send(intake)

    def say_planning(self, planning: Planning | None) -> None:
        """Send the planner's note. Give None when this worker stops planning."""
        self._own_planning = planning
        if planning is not None:
            self._hear(_Note(self._name, planning))
            self._send(planning)

    def exchange(self) -> None:
        """Take in what the others have said, and send a heartbeat if one is due. It never blocks."""
        if self._consumer is None:
            return
        while (message := self._consumer.poll(0)) is not None:
            if not message.error():  # The client gets over its errors by itself.
                with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
                    note = msgspec.json.decode(message.value() or b"", type=_Note)
                    if note.worker != self._name:
                        self._hear(note)
        now = time.monotonic()
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + _HEARTBEAT_S
            self.peers = {name: peer for name, peer in self.peers.items() if now - peer.heard_at < SILENCE_S}
            self.say_planning(self._own_planning)
            if self.intake is not None:
                self._send(self.intake)

    def _hear(self, note: _Note) -> None:
        now = time.monotonic()
        if isinstance(note.body, Planning):
            self.planning, self._planning_at = note.body, now
            return
        known = self.peers.get(note.worker)
        is_still = known and not note.body.is_waiting and note.body.time_ms == known.intake.time_ms
        self._forget_owners_of(note.body)
        self.peers[note.worker] = Peer(note.body, now, moved_at=known.moved_at if known and is_still else now)

    def _forget_owners_of(self, intake: Intake) -> None:
        """A worker whose partitions have gone to another may have ended, and must hold nobody up."""
        taken = set(intake.partitions)
        self.peers = {
            name: peer for name, peer in self.peers.items() if taken.isdisjoint(peer.intake.partitions)
        }

    def _send(self, body: Intake | Planning) -> None:
        if isinstance(body, Intake):
            self._sent_ms = body.time_ms
        if self.is_started:
            self._sender.send(
                self._topics.progress, msgspec.json.encode(_Note(self._name, body)), partition=0
            )
