"""The Faust app that uses the changed consumer and tables, and has no producer or web server of its own."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import faust
from faust.serializers.schemas import Schema
from faust.transport.drivers.aiokafka import Transport
from faust.types import TP
from mode.utils.queues import FlowControlEvent, ThrowableQueue

from pipeline.kafka.cluster import Cluster
from pipeline.kafka.fetcher import Fetcher, Run, Watcher
from pipeline.kafka.sender import Sender
from pipeline.streaming.faust_internals.consumer import Host, RunConsumer
from pipeline.streaming.faust_internals.tables import RunTable, RunTableManager


class _Transport(Transport):
    Consumer = RunConsumer


class _RunSchema(Schema):
    def loads_value(self, app: Any, message: Any, **options: Any) -> Any:
        return message.value


class _Inbox(faust.Channel):
    """An agent's channel. Unlike a topic's, a rebalance neither stops nor empties it."""

    def __init__(self, app: "RunApp") -> None:
        queue: Any = ThrowableQueue(flow_control=FlowControlEvent(initially_suspended=False))
        super().__init__(app, queue=queue, is_iterator=True)

    def clone(self, **options: Any) -> "_Inbox":
        return self


# The owner of a partition that moves saves it as soon as it hears of that. The next one gives it this long.
_HANDOVER_S = 0.1


class RunApp(faust.App):
    consumer: RunConsumer

    class BootStrategy(faust.app.BootStrategy):
        enable_kafka_producer = False
        enable_web = False

    def __init__(self, cluster: Cluster, *, sender: Sender, host: Host) -> None:
        self.cluster, self.sender, self.host = cluster, sender, host
        self.streams: list[str] = []  # the topics that agents read
        self.fetchers: list[Fetcher] = []  # theirs
        super().__init__(
            cluster.group,
            store="memory://",
            Table=RunTable,
            TableManager=RunTableManager,
            table_standby_replicas=0,  # The memory store gains nothing from standbys.
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_recovery_delay=_HANDOVER_S,
            stream_wait_empty=False,
            web_enabled=False,
        )

    def add_agent(
        self,
        name: str,
        handle: Callable[[list[Run]], Awaitable[None] | None],
        *topics: str,
        is_wanted: Callable[[TP], bool],
        watcher: Watcher | None = None,
    ) -> Fetcher:
        """Add an agent for fetches of these topics. `handle` may return what the next fetch waits for."""
        inbox, loop = _Inbox(self), asyncio.get_running_loop()

        async def agent(fetches: Any) -> None:
            async for runs, handled in fetches:
                try:
                    handled.set_result(handle(runs))
                except Exception as error:
                    self.host.fail(error)  # Faust would drop the fetch and go on.

        async def deliver(runs: list[Run]) -> None:
            inbox.queue.put_nowait((runs, handled := loop.create_future()))
            if (pause := await handled) is not None:
                await pause

        self.agent(inbox, name=name)(agent)
        client, spawn = self.consumer.member.client, self.host.spawn
        fetcher = Fetcher(client, name, deliver=deliver, is_wanted=is_wanted, spawn=spawn, watcher=watcher)
        self.streams += topics
        self.fetchers.append(fetcher)
        return fetcher

    def runs(self, changelog: str) -> Any:
        """A channel whose values are Runs."""
        return self.topic(changelog, schema=_RunSchema(), acks=False)

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """A worker keeps nothing on disk."""
