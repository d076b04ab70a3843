"""The client: requests with deadlines, matched to their answers by id."""

import asyncio
import json
import logging
import math
import threading
import time
import uuid
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Self

from confluent_kafka import KafkaException

from pipeline.client._commands import Commands
from pipeline.client._link import Link
from pipeline.client._requests import Answer, decode_answer, encode
from pipeline.errors import DualpaceError
from pipeline.formats.records import Bid, Impression, Outcome
from pipeline.kafka.sign_in import SignIn

log = logging.getLogger("pipeline.client")

_RECONNECT_S = 1.0
_QUIET_S = 30.0  # A warning is not repeated within this time.
_NO_ANSWER = (
    "an impression got no answer in time. If none ever does, check that a worker is running and that "
    "`dualpace upgrade` has been run"
)
_CLOCK_AHEAD = "an impression expired before its time, so a worker's clock is ahead of this machine's"


class Client:
    """Asks dualpace for decisions. Use it in `async with`, on one event loop, and make it after any fork.

    `options` are the Kafka options of the commands, such as `broker`, `prefix` and `tls_ca_file`. Those not
    given come from the same environment variables.
    """

    def __init__(
        self,
        *,
        reply_partition: int | None = None,
        max_waiting: int = 10_000,
        must_connect: bool = True,
        on_late: Callable[[Answer], None] | None = None,
        **options: object,
    ) -> None:
        if reply_partition is not None and (type(reply_partition) is not int or reply_partition < 0):
            raise DualpaceError(f"reply_partition must be a whole number from 0, not {reply_partition!r}")
        if max_waiting < 1:
            raise DualpaceError(f"max_waiting must be at least 1, not {max_waiting!r}")
        self._commands = Commands(options)
        self._reply_partition, self._max_waiting = reply_partition, max_waiting
        self._must_connect, self._on_late = must_connect, on_late
        self._link: Link | None = None
        self._keeper: asyncio.Task[None] | None = None  # It runs while the client is open.
        # Both are by id, in UTF-8. A future gets None when its time is up.
        self._waiting: dict[bytes, asyncio.Future[Answer | None]] = {}
        self._given_up: OrderedDict[bytes, None] = OrderedDict()
        self._warned_at: dict[str, float] = {}
        self.counts: Counter[str] = Counter()  # of the reasons that `decide` has returned

    async def __aenter__(self) -> Self:
        if self._keeper:
            raise DualpaceError("the client is open already")
        self._loop = asyncio.get_running_loop()
        sign_in = await self._connect() if self._must_connect else None
        self._keeper = asyncio.create_task(self._keep_connected(sign_in))
        return self

    async def __aexit__(self, *exception: object) -> None:
        keeper, link, self._keeper, self._link = self._keeper, self._link, None, None
        for waiter in self._waiting.values():
            _settle(waiter, None)
        if keeper:
            keeper.cancel()
        if link:
            await asyncio.to_thread(link.close)

    async def decide(
        self,
        bids: Iterable[Bid | dict[str, object]],
        *,
        timeout_s: float,
        fallback: str | None = None,
        user: str | None = None,
        id: str | None = None,
        floor_micros: int | None = None,
        exclusion_key: str | None = None,
        admit_within_s: float | None = None,
    ) -> Answer:
        """Return the decision on one impression within `timeout_s`, or else the campaign `fallback`.

        A worker that has not admitted the impression within `admit_within_s` charges nothing for it. That is
        half of the timeout unless given, which leaves the other half for the answer to come back.
        Only bad arguments raise an error.
        """
        self._check_open()
        admit_within_s = timeout_s / 2 if admit_within_s is None else admit_within_s
        if not (0 < timeout_s < math.inf and 0 < admit_within_s < math.inf):
            raise DualpaceError("timeout_s and admit_within_s must be positive numbers of seconds")
        id = uuid.uuid4().hex if id is None else id
        link, deadline, answer_by = self._link, self._loop.time() + timeout_s, time.time() + admit_within_s
        fields = {
            "id": id,
            "user": user,
            "bids": list(bids),
            "floor_micros": floor_micros,
            "exclusion_key": exclusion_key,
            "answer_by": math.ceil(answer_by * 1000),
            "reply_partition": link.partition if link else None,
        }
        value = encode(Impression, fields)
        if id.encode() in self._waiting:
            raise DualpaceError(f"an impression with the id {id!r} is waiting for its answer already")
        result = await self._ask(link, id.encode(), value, deadline) if link else "not_connected"
        if isinstance(result, Answer) and result.reason == "expired":
            result = "expired"
            if time.time() < answer_by:
                self._warn(_CLOCK_AHEAD)
        if isinstance(result, str):
            result = Answer(id=id, user=user or None, campaign=fallback, reason=result, is_fallback=True)
        self.counts[result.reason] += 1
        return result

    async def report_outcome(
        self, id: str, *, user: str | None, won: bool, cost_micros: int | None = None
    ) -> None:
        """Say whether an allocation was shown. `user` must be the impression's, as it picks the shard.

        This returns once Kafka has stored the outcome, and so waits out an outage. Cancelling the wait does
        not withdraw the outcome. After an error it is safe to report it again.
        """
        self._check_open()
        value = encode(Outcome, {"id": id, "user": user, "won": won, "cost_micros": cost_micros})
        if self._link is None:
            raise DualpaceError("the outcome was not sent, as the client has not connected to Kafka yet")
        stored: asyncio.Future[DualpaceError | None] = self._loop.create_future()
        try:
            self._link.send("outcomes", value, partial(self._on_outcome_sent, stored))
        except BufferError:
            raise DualpaceError("the outcome was not sent, as too many are waiting for Kafka") from None
        if error := await stored:
            raise error

    async def report_click(self, id: str, *, user: str | None, cost_micros: int) -> None:
        """Report a click and its real cost, for a campaign that is billed on click. See `report_outcome`."""
        if cost_micros is None:
            raise DualpaceError("a click needs its cost_micros")
        await self.report_outcome(id, user=user, won=True, cost_micros=cost_micros)

    async def apply_campaigns(self, rows: Iterable[Mapping[str, object]], *, dry_run: bool = False) -> str:
        """Create or change campaigns, all or none, and return a description of the changes for people.

        A row has the columns of a campaigns file. Decimals, dates and the like count as their text.
        """
        document = json.dumps(list(map(dict, rows)), default=str).encode()
        flags = ["--dry-run"] if dry_run else []
        return await self._commands.run("campaigns", "apply", "-", *flags, input=document)

    async def campaigns(self) -> list[dict[str, str]]:
        """The stored campaigns, as rows that `apply_campaigns` takes."""
        return json.loads(await self._commands.run("campaigns", "list", "--json"))

    def _check_open(self) -> None:
        if self._keeper is None:
            raise DualpaceError("the client is not open: use it inside `async with`")

    async def _ask(self, link: Link, key: bytes, value: bytes, deadline: float) -> Answer | str:
        """Return the answer, or the reason that there is none."""
        if len(self._waiting) >= self._max_waiting:
            return "overloaded"
        self._waiting[key] = waiter = self._loop.create_future()
        timer = self._loop.call_at(deadline, _settle, waiter, None)
        answer = None
        try:
            link.send("impressions", value, self._on_impression_sent)
            if (answer := await waiter) is None:
                self._warn(_NO_ANSWER)
            return answer or "no_answer"
        except BufferError:
            return "overloaded"
        finally:
            timer.cancel()
            if answer is None:  # The time is up, or the caller has been cancelled.
                self._give_up(key)
                if waiter.done() and not waiter.cancelled() and (unused := waiter.result()):
                    self._loop.call_soon(self._deliver, key, unused)
            del self._waiting[key]

    def _give_up(self, key: bytes) -> None:
        if self._on_late:
            self._given_up[key] = None
            if len(self._given_up) > self._max_waiting:
                self._given_up.popitem(last=False)

    def _deliver(self, key: bytes, answer: Answer) -> None:
        waiter = self._waiting.get(key)
        if waiter and not waiter.done():
            self._given_up.pop(key, None)  # The caller may have asked again with the same id.
            waiter.set_result(answer)
        elif waiter:
            # Its caller has yet to resume, and to note whether it gave up.
            self._loop.call_soon(self._deliver, key, answer)
        elif key in self._given_up:
            del self._given_up[key]
            if self._on_late and answer.campaign is not None:
                self._on_late(answer)

    async def _connect(self) -> SignIn:
        """Open new connections, and close any old ones once their impressions have had time to leave."""
        cluster = self._commands.cluster
        sign_in = SignIn(cluster)
        partition = self._link.partition if self._link else self._reply_partition
        opening = self._loop.run_in_executor(
            None, lambda: Link(cluster, partition, on_answer=self._on_record, on_trouble=self._warn)
        )
        try:
            new = await asyncio.shield(opening)
        except asyncio.CancelledError:
            opening.add_done_callback(_close_unwanted)
            raise
        old, self._link = self._link, new
        if old:
            try:
                await asyncio.sleep(_RECONNECT_S)
            finally:
                await asyncio.to_thread(old.close)
        return sign_in

    async def _keep_connected(self, sign_in: SignIn | None) -> None:
        while True:
            if sign_in and self._link:
                await sign_in.keep_watching([self._link])
                await sign_in.needs_restart.wait()  # librdkafka reads TLS files only once.
            try:
                sign_in = await self._connect()
            except (DualpaceError, KafkaException) as error:
                sign_in = None
                self._warn(str(error))
                await asyncio.sleep(_RECONNECT_S)

    # The rest may be called in the link's threads.

    def _on_record(self, key: bytes | None, value: bytes | None) -> None:
        # Repeats, and the answers of other clients on this partition, are dropped here.
        if (key in self._waiting or key in self._given_up) and (answer := decode_answer(value)):
            self._call_on_loop(self._deliver, key, answer)

    def _on_impression_sent(self, error: DualpaceError | None) -> None:
        if error and self._keeper:
            self._warn(str(error))

    def _on_outcome_sent(self, stored: asyncio.Future, error: DualpaceError | None) -> None:
        if error:
            self._warn(f"an outcome may not have been stored: {error}")
        self._call_on_loop(_settle, stored, error)

    def _call_on_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # The loop has ended, and the client was never closed.
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _warn(self, message: str) -> None:
        now = time.monotonic()
        if now >= self._warned_at.get(message, -math.inf) + _QUIET_S:
            recent = {text: at for text, at in self._warned_at.copy().items() if now < at + _QUIET_S}
            self._warned_at = recent | {message: now}
            log.warning("dualpace: %s", message)


def _close_unwanted(opening: asyncio.Future[Link]) -> None:
    if not opening.exception():
        threading.Thread(target=opening.result().close).start()


def _settle(future: asyncio.Future, result: object) -> None:
    if not future.done():
        future.set_result(result)
