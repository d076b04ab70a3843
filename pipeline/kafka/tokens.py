"""One current token for all the Kafka clients of a process, handed to each in the way that it asks."""

import asyncio
import functools
import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from pipeline.kafka.credentials import SignInFailed
from pipeline.kafka.token_sources import TokenSource

log = logging.getLogger(__name__)

RETRY_S = 5.0  # A source that has failed, or whose token Kafka has refused, is left alone for this long.
# librdkafka asks for a token only when its last one is about to expire. It is told that each lasts this
# long, so that it soon hears of a replacement.
_LEASE_S = 5.0


class Tokens:
    """Renews the token halfway through its life. If that fails, the old one serves until it expires."""

    def __init__(self, source: TokenSource) -> None:
        self._source, self._lock = source, threading.Lock()
        self._value, self._failure = "", ""
        # These are wall-clock times, since a token also ages while the machine is suspended.
        self._fetched_at = self._renew_at = self._expires_at = 0.0

    def current(self) -> str:
        """A valid token, or else raises SignInFailed. It is thread-safe, and may wait for the network."""
        with self._lock:
            if not self._fetched_at <= time.time() < self._renew_at:
                self._renew()
            if self._failure and time.time() >= self._expires_at:
                raise SignInFailed(self._failure)
            return self._value

    def note_refused(self) -> None:
        """Kafka has refused the token, perhaps a revoked one, so do not wait for half its life to pass."""
        with self._lock:
            self._renew_at = min(self._renew_at, self._fetched_at + RETRY_S)

    def _renew(self) -> None:
        self._fetched_at = time.time()
        try:
            token = self._source.fetch()
        except SignInFailed as error:
            if not self._failure and time.time() < self._expires_at:
                log.warning("The token was not renewed, and is used until it expires: %s", error)
            self._failure, self._renew_at = str(error), time.time() + RETRY_S
        else:
            self._value, self._failure = token.value, ""
            self._renew_at = self._fetched_at + token.lifetime_s / 2
            self._expires_at = self._fetched_at + token.lifetime_s


tokens_of = functools.cache(Tokens)  # All the clients that have the same source share its tokens.


def librdkafka_callback(source: TokenSource, extensions: Mapping[str, str]) -> Callable[[str], Any]:
    """The `oauth_cb` for librdkafka. It gets a first token now, as librdkafka hides why a callback fails."""
    tokens = tokens_of(source)
    value = tokens.current()

    def give_token(_config: str) -> tuple[str, float, str, dict[str, str]]:
        nonlocal value
        with suppress(SignInFailed):  # The last token serves until Kafka refuses it, which is reported.
            value = tokens.current()
        return value, time.time() + _LEASE_S, "dualpace", dict(extensions)

    return give_token


def aiokafka_provider(source: TokenSource, extensions: Mapping[str, str]) -> Any:
    # aiokafka is imported here because it is slow to load, and only workers use it.
    from aiokafka.abc import AbstractTokenProvider
    from aiokafka.errors import KafkaConnectionError

    class Provider(AbstractTokenProvider):
        async def token(self) -> str:
            try:
                return await asyncio.to_thread(tokens_of(source).current)
            except SignInFailed as error:
                # aiokafka tries again after its own errors, and would stop for good on any other.
                raise KafkaConnectionError(str(error)) from None

        def extensions(self) -> Mapping[str, str]:
            return extensions

    return Provider()
