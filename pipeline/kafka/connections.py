"""The connections of the worker's aiokafka consumer: how they sign in, and dropping those that go silent.

Like streaming/faust_internals/, this overrides private parts of aiokafka, whose version is pinned.

aiokafka has one timeout for every request, and it must outlast a rebalance, during which the coordinator
delays its answer. That timeout is too long to detect silence, so this watches whether any bytes arrive.
"""

import asyncio
import logging
import weakref
from dataclasses import dataclass
from typing import Any

import aiokafka.client
import aiokafka.conn
from aiokafka.conn import AIOKafkaConnection, CloseReason, OAuthAuthenticator, create_conn
from aiokafka.errors import KafkaConnectionError, KafkaError

from pipeline.kafka.cluster import SETUP_TIMEOUT_MS

log = logging.getLogger(__name__)

_SILENT_S = 4.0  # This is less than the group's session, so a worker can reconnect and keep its shards.
_TICK_S = 0.25
_REFUSED_PAUSE_S = 0.25
_JOIN_GROUP, _SYNC_GROUP = 11, 14  # the API keys of requests that wait for the group's other members


@dataclass
class _Quiet:
    """How long a connection has been quiet. It is counted in ticks, so a blocked event loop adds nothing."""

    arrivals: object = None  # It changes whenever bytes arrive.
    quiet_s: float = 0.0  # since they last did
    overdue_s: float = 0.0  # the part of that time in which an answer was due


class Connections:
    """Once one is made, every aiokafka connection in the process is opened through it."""

    def __init__(self) -> None:
        self.faults = 0
        self._password: str | None = None
        self._open: weakref.WeakKeyDictionary[AIOKafkaConnection, _Quiet] = weakref.WeakKeyDictionary()
        aiokafka.client.create_conn = self._connect
        aiokafka.conn.OAuthAuthenticator = _OAuthAuthenticator

    def use_password(self, username: str, password: str) -> None:
        self._password = password

    async def _connect(self, host: str, port: int, **settings: Any) -> AIOKafkaConnection:
        if self._password is not None:
            settings["sasl_plain_password"] = self._password
        try:
            # aiokafka opens one connection at a time, so one that hangs would hold up all the others.
            async with asyncio.timeout(SETUP_TIMEOUT_MS / 1000):
                connection = await create_conn(host, port, **settings)
        except (OSError, KafkaError) as error:
            self.faults += 1
            if isinstance(error, KafkaError):
                await asyncio.sleep(_REFUSED_PAUSE_S)  # Signing in is costly for both ends.
            raise
        self._open[connection] = _Quiet()
        return connection

    async def keep_dropping_silent(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            self._tick()

    def _tick(self) -> None:
        live = {connection: quiet for connection, quiet in self._open.items() if connection.connected()}
        for connection, quiet in live.items():
            # A large answer on a slow link is not silence: its bytes gather in the reader's buffer.
            arrivals = connection._last_action, len(connection._reader._buffer)
            if arrivals != quiet.arrivals:
                quiet.arrivals, quiet.quiet_s, quiet.overdue_s = arrivals, 0.0, 0.0
            else:
                quiet.quiet_s += _TICK_S
                quiet.overdue_s += _TICK_S if _is_answer_due(connection) else 0.0
        silent = next((each for each in live if live[each].overdue_s >= _SILENT_S), None)
        if silent is None:
            return
        address = f"{silent.host}:{silent.port}"
        log.warning("The connection to Kafka at %s has gone silent. Reconnecting.", address)
        # Whatever cut one connection has often cut the rest. Waiting for each to time out would take
        # too long, so this closes every connection that has been quiet for a while, even an idle one.
        for connection, quiet in live.items():
            if quiet.quiet_s >= _SILENT_S / 2:
                transport = connection._writer.transport
                connection.close(reason=CloseReason.CONNECTION_TIMEOUT)
                transport.abort()  # A polite close would wait for the peer.


def _is_answer_due(connection: AIOKafkaConnection) -> bool:
    """A broker answers in order, so only the oldest request on a connection counts."""
    if not connection._requests:
        return False
    _, request, _ = connection._requests[0]
    return request.API_KEY not in (_JOIN_GROUP, _SYNC_GROUP)


class _OAuthAuthenticator(OAuthAuthenticator):
    async def step(self, payload: bytes | None) -> Any:
        # Kafka refuses a token by answering with a reason and no error code. aiokafka takes that for
        # success, and its next request would then fail with an error that ends the consumer.
        if payload:
            raise KafkaConnectionError("Kafka refused the token")
        return await super().step(payload)
