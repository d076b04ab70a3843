import asyncio
from contextlib import asynccontextmanager

import pytest
from aiokafka import AIOKafkaClient
from aiokafka.errors import KafkaConnectionError
from aiokafka.protocol.produce import ProduceRequest
from confluent_kafka.admin import AdminClient
from faust.types import TP

from pipeline.errors import DualpaceError
from pipeline.kafka import express as express_module
from pipeline.kafka.express import Express
from pipeline.kafka.reading import read_topic
from pipeline.prefix.topics import ensure_topics


@asynccontextmanager
async def connected(cluster):
    """Leaving waits until all is stored, and raises if a record is refused."""
    client, tasks = AIOKafkaClient(**cluster.aiokafka_settings()), []
    await client.bootstrap()
    try:
        yield client, Express(client, lambda work: tasks.append(asyncio.create_task(work)))
        while tasks:
            await tasks.pop(0)
    finally:
        await client.close()


def test_records_are_stored_once_and_in_order_when_acknowledgements_are_lost(cluster):
    topic, offsets, requests = ensure_topics(cluster).allocations, [], []
    values = [b"%06d" % n * 200 for n in range(3000)]  # Several batches for each partition.

    async def main():
        async with connected(cluster) as (client, express):
            send = client.send

            async def lose_every_other_answer(node, request, **options):
                response = await send(node, request, **options)
                if isinstance(request, ProduceRequest):
                    requests.append(response)
                    if len(requests) % 2:
                        raise KafkaConnectionError("cut")
                return response

            client.send = lose_every_other_answer
            for partition in range(2):
                for part in (values[:1], values[1:2500], values[2500:]):
                    express.send(TP(topic, partition), [None] * len(part), part, offsets.append)

    asyncio.run(main())
    assert sorted(offsets) == [0, 0, 2499, 2499, 2999, 2999]
    assert len(requests[0].topics[0][1]) == 2  # One request serves both partitions.
    for partition in range(2):
        assert [each.value() for each in read_topic(cluster, topic, partitions=[partition])] == values


def test_the_sequence_wraps_as_kafkas_does(cluster):
    tp = TP(ensure_topics(cluster).allocations, 0)

    async def main():
        async with connected(cluster) as (_, express):
            express._partitions[tp].sequence = 2**31 - 3
            for n in range(4):
                stored = asyncio.get_running_loop().create_future()
                express.send(tp, [None] * 2, [b"%d" % n] * 2, stored.set_result)
                assert await asyncio.wait_for(stored, 60) == 2 * n + 1

    asyncio.run(main())


def test_a_deleted_topic_is_an_error_that_names_it(cluster, monkeypatch):
    monkeypatch.setattr(express_module, "_MISSING_S", 0.2)
    topic, admin = ensure_topics(cluster).allocations, AdminClient(cluster.librdkafka_settings())
    admin.delete_topics([topic])[topic].result()

    async def main():
        async with connected(cluster) as (_, express):
            express.send(TP(topic, 0), [None], [b"answer"], None)

    with pytest.raises(DualpaceError, match=f"refused a record for {topic}: .* deleted"):
        asyncio.run(main())
