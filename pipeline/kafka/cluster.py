"""Where Kafka is, how to sign in, and what to ask for if the topics must be created."""

import re
from dataclasses import dataclass, field
from typing import Any

from pipeline.engine.bounds import MAX_SHARDS
from pipeline.errors import DualpaceError
from pipeline.kafka.security import Security

SESSION_TIMEOUT_MS = 6000  # Failover takes this long. Kafka allows no less by default.
FORMAT_1_RECORD_BYTES = 64 << 20  # the largest internal record in format 1
# Kafka's limits count a record's key, headers and batch framing too.
FRAMING_BYTES = 16 << 10

SETUP_TIMEOUT_MS = 8000  # for a worker to connect and sign in
# Settings for a worker's librdkafka clients, against connections that go silent. A request with no answer in
# this time is sent again on a new connection. Kafka drops a repeat from an idempotent producer.
QUICK_TO_RECONNECT = {"socket.timeout.ms": 5000, "socket.connection.setup.timeout.ms": SETUP_TIMEOUT_MS}

_SERVER = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})")
_IPV4_LOOPBACK = re.compile(r"(?:localhost|127(?:\.[0-9]+){3}):[0-9]+")
_PREFIX = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}")


@dataclass(frozen=True)
class Cluster:
    """`shards`, `partitions` and `replication` are requests. `ensure_topics` says what there really is."""

    servers: str = "127.0.0.1:9092"  # HOST:PORT, or several with commas between
    prefix: str = "dualpace"
    shards: int | None = None
    partitions: int | None = None
    replication: int | None = None
    security: Security = field(default_factory=Security)

    def __post_init__(self) -> None:
        for server in self.bootstrap_servers:
            if "@" in server:  # Not quoted back: it may hold a password.
                raise DualpaceError("a broker's address is HOST:PORT, with no user name or password in it")
            found = _SERVER.fullmatch(server)
            if not found or not 0 < int(found[1]) < 65536:
                raise DualpaceError(
                    f"a broker's address is HOST:PORT, such as 127.0.0.1:9092, not {server!r}"
                )
        if not _PREFIX.fullmatch(self.prefix):
            raise DualpaceError(
                f"the prefix {self.prefix!r} cannot begin a topic's name: use up to 200 letters, digits, "
                "dots, hyphens and underscores, starting with a letter or digit"
            )
        if self.shards is not None and not 1 <= self.shards <= MAX_SHARDS:
            raise DualpaceError(f"--shards must be from 1 to {MAX_SHARDS}, not {self.shards}")
        for flag, count in (("--partitions", self.partitions), ("--replication", self.replication)):
            if count is not None and not 1 <= count <= 10_000:
                raise DualpaceError(f"{flag} must be from 1 to 10000, not {count}")

    @property
    def bootstrap_servers(self) -> list[str]:
        return [server.strip() for server in self.servers.split(",")]

    @property
    def group(self) -> str:
        return f"{self.prefix}.workers"

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{name}"

    def librdkafka_settings(self) -> dict[str, Any]:
        """Settings for any confluent-kafka client. It logs nothing, so pass `error_cb` to hear of faults."""
        loopback = all(map(_IPV4_LOOPBACK.fullmatch, self.bootstrap_servers))
        return {
            "bootstrap.servers": ",".join(self.bootstrap_servers),
            "client.id": "dualpace",
            "log_level": 0,
            # localhost resolves to ::1 too, and each refusal there costs a reconnection back-off.
            "broker.address.family": "v4" if loopback else "any",
            "reconnect.backoff.max.ms": 1000,
            "socket.nagle.disable": True,
            "socket.keepalive.enable": True,
            "message.max.bytes": FORMAT_1_RECORD_BYTES + FRAMING_BYTES,
            "allow.auto.create.topics": False,
            "enable.metrics.push": False,
            **self.security.librdkafka_settings(),
        }

    def aiokafka_settings(self) -> dict[str, Any]:
        """Keyword arguments for any aiokafka client."""
        return {"bootstrap_servers": self.bootstrap_servers, **self.security.aiokafka_settings()}
