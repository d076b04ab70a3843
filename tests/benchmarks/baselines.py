"""What dualpace is measured against. Each runs until it is killed.

python -m tests.benchmarks.baselines plain|faust|quix BROKER INPUT_TOPIC OUTPUT_TOPIC
"""

import json
import sys
import tempfile
from operator import itemgetter

import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer


def highest_bid(impression):
    bid = max(impression["bids"], key=itemgetter("value_micros"), default={})
    return {"id": impression["id"], "user": impression.get("user"), "time": impression["time"], **bid}


async def plain(broker, inputs, outputs):
    """Parses JSON and sends the highest bid, with no state."""
    async with (
        AIOKafkaConsumer(inputs, bootstrap_servers=broker, auto_offset_reset="earliest") as consumer,
        AIOKafkaProducer(bootstrap_servers=broker) as producer,
    ):
        while True:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                for record in records:
                    answer = highest_bid(json.loads(record.value))
                    await producer.send(outputs, json.dumps(answer).encode(), answer["id"].encode())


async def textbook_faust(broker, inputs, outputs):
    """An event, a table write and a send for each impression."""
    import faust

    app = faust.App(outputs, broker=f"kafka://{broker}", web_enabled=False, datadir=tempfile.mkdtemp(dir="."))
    async with AIOKafkaConsumer(inputs, bootstrap_servers=broker) as consumer:
        partitions = len(consumer.partitions_for_topic(inputs))
    spend, answers = app.Table("spend", default=int, partitions=partitions), app.topic(outputs)

    @app.agent(app.topic(inputs))
    async def allocate(impressions):
        async for impression in impressions:
            answer = highest_bid(impression)
            spend[answer.get("campaign", "")] += answer.get("cost_micros", 0)
            await answers.send(key=answer["id"], value=answer)

    await app.start()
    await app.wait_until_stopped()


def quix_streams(broker, inputs, outputs):
    """The work of `plain`, as a Quix Streams application with its default settings."""
    from quixstreams import Application

    app = Application(broker, consumer_group=outputs, auto_offset_reset="earliest", loglevel=None)
    answers = app.topic(outputs, key_serializer="str")
    frame = app.dataframe(app.topic(inputs)).apply(highest_bid)
    frame.to_topic(answers, key=itemgetter("id"))
    app.run()


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if name == "quix":
        quix_streams(*arguments)
    else:
        uvloop.run({"plain": plain, "faust": textbook_faust}[name](*arguments))
