"""The Faust app that uses the changed consumer and tables, and has no producer or web server of its own."""

from typing import Any

import faust
from faust.serializers.schemas import Schema
from faust.transport.drivers.aiokafka import Transport

from pipeline.kafka.cluster import Cluster
from pipeline.kafka.sender import Sender
from pipeline.streaming.faust_internals.consumer import Host, RunConsumer
from pipeline.streaming.faust_internals.tables import RunTable, RunTableManager


class _Transport(Transport):
    Consumer = RunConsumer


class _RunSchema(Schema):
    def loads_value(self, app: Any, message: Any, **options: Any) -> Any:
        return message.value


class RunApp(faust.App):
    consumer: RunConsumer

    class BootStrategy(faust.app.BootStrategy):
        enable_kafka_producer = False
        enable_web = False

    def __init__(self, cluster: Cluster, *, sender: Sender, host: Host) -> None:
        self.cluster, self.sender, self.host = cluster, sender, host
        super().__init__(
            cluster.group,
            store="memory://",
            Table=RunTable,
            TableManager=RunTableManager,
            table_standby_replicas=0,  # The memory store gains nothing from standbys.
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_recovery_delay=0,
            stream_wait_empty=False,
            web_enabled=False,
        )

    def runs(self, *topics: str) -> Any:
        """A channel whose values are Runs."""
        return self.topic(*topics, schema=_RunSchema(), acks=False)

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """A worker keeps nothing on disk."""
