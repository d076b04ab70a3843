"""Keeping a running worker signed in as its credentials are rotated, and saying when it is refused.

The clients retry a refused sign-in for ever, and do not say clearly why. So after any client has had
a fault, or a file has changed, a fresh connection tries the credentials as they are now. The probe, the
gauge and the log report the result.

A new password is handed to the clients in place, and they ask for new tokens themselves. librdkafka
reads TLS files only once, and a second producer could not keep the order of the first one's unconfirmed
records. So for new TLS files the worker restarts, but only after Kafka has accepted them.
"""

import asyncio
import hashlib
import logging
import os
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, Protocol

from confluent_kafka import KafkaException

from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.credentials import SignInFailed
from pipeline.kafka.tokens import tokens_of

log = logging.getLogger(__name__)

_CHECK_S, _TRIAL_S = 2.0, 5.0
_ASK_FOR_VERSIONS = struct.pack(">ihhih", 10, 18, 0, 0, -1)  # the shortest request, which needs no sign-in


class Client(Protocol):
    """A Kafka client that lasts as long as the worker."""

    faults: int  # how often its connections have failed

    def use_password(self, username: str, password: str) -> None:
        """Sign in with this from now on. Connections that are open stay open."""


class SignIn:
    """Watches the credentials. Make it before the clients, so that it misses no change to their files."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._security = cluster, cluster.security
        self._tls_in_use = self._tls_digests()
        self._password = self._security.current_password()
        self.refusal: str | None = None  # Other threads may read it.
        self.needs_restart = asyncio.Event()

    async def keep_watching(self, clients: Sequence[Client]) -> None:
        accepted = 0, self._password, self._tls_in_use
        while self._security.protocol != "PLAINTEXT":
            await asyncio.sleep(_CHECK_S)
            self._pass_on_password(clients)
            tls_files = self._tls_digests()
            state = sum(client.faults for client in clients), self._password, tls_files
            if state == accepted and not self.refusal:
                continue
            if await asyncio.to_thread(self._is_accepted):
                accepted = state
                # If the files changed again during the trial, what they now hold has not been tried.
                if tls_files != self._tls_in_use and tls_files == self._tls_digests():
                    log.info("The TLS files have changed, and Kafka accepts them. Restarting to use them.")
                    self.needs_restart.set()
                    return

    def _pass_on_password(self, clients: Sequence[Client]) -> None:
        with suppress(SignInFailed):  # The file may be half written. The clients keep the password they have.
            username, password = self._security.username, self._security.current_password()
            if username and password and password != self._password:
                log.info("The password file has changed. New connections use the new password.")
                self._password = password
                for client in clients:
                    client.use_password(username, password)

    def _tls_digests(self) -> list[bytes | None]:
        paths = self._security.ca_file, self._security.cert_file, self._security.key_file
        return [_digest(Path(path)) for path in paths if path]

    def _is_accepted(self) -> bool:
        try:
            Admin(self._cluster)
            if self._security.cert_file and self._tls_digests() != self._tls_in_use:
                _present_certificate(self._cluster)
        except SignInFailed as error:
            if self._security.token_source:
                tokens_of(self._security.token_source).note_refused()
            if self.refusal != (refusal := f"cannot sign in: {error}"):
                log.error("Cannot sign in, and will keep trying: %s", error)
                self.refusal = refusal
            return False
        except (DualpaceError, KafkaException):
            # No broker answers, or a file changed while it was read. Neither is a refusal.
            self.refusal = None
            return False
        if self.refusal:
            log.info("Kafka accepts the sign-in again.")
        self.refusal = None
        return True


def _present_certificate(cluster: Cluster) -> None:
    """librdkafka leaves out a certificate whose issuer the broker does not name. aiokafka sends it."""
    context = cluster.aiokafka_settings()["ssl_context"]
    for server in cluster.bootstrap_servers:
        host, _, port = server.rpartition(":")
        with (
            suppress(OSError),
            socket.create_connection((host := host.strip("[]"), int(port)), _TRIAL_S) as plain,
            context.wrap_socket(plain, server_hostname=host) as connection,
        ):
            connection.sendall(_ASK_FOR_VERSIONS)  # With TLS 1.3, a refusal comes only after the handshake.
            if connection.recv(1):
                return
    raise SignInFailed("Kafka wants a client certificate that it trusts, and refuses the new one")


def _digest(path: Path) -> bytes | None:
    try:
        return hashlib.sha256(path.read_bytes()).digest()
    except OSError:
        return None


def restart_process() -> NoReturn:
    """Run the same command again under the same process id, so that no supervisor is needed."""
    os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
