"""Publish impressions with aiokafka, and print their answers."""

import asyncio
import json
import os
import uuid

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.errors import KafkaError

BROKER = os.environ.get("DUALPACE_BROKER", "127.0.0.1:9092")
PREFIX = os.environ.get("DUALPACE_PREFIX", "dualpace")
PATIENCE_S = 60


def impression(user: str, shoes_micros: int, hats_micros: int) -> dict:
    """With no `time`, it takes the record's timestamp. With no `cost_micros`, a bid costs its value."""
    bids = [
        {"campaign": "shoes", "value_micros": shoes_micros},
        {"campaign": "hats", "value_micros": hats_micros, "cost_micros": 900},
    ]
    return {"id": uuid.uuid4().hex, "user": user, "bids": bids}


async def main() -> None:
    impressions = [impression("u-7", 2100, 1500), impression("u-8", 700, 1800)]
    async with (
        AIOKafkaConsumer(f"{PREFIX}.allocations", f"{PREFIX}.rejects", bootstrap_servers=BROKER) as consumer,
        AIOKafkaProducer(bootstrap_servers=BROKER, enable_idempotence=True) as producer,
    ):
        # Fix where reading starts before publishing, or a quick answer could be missed.
        for partition, offset in (await consumer.end_offsets(list(consumer.assignment()))).items():
            consumer.seek(partition, offset)

        for each in impressions:
            await producer.send(f"{PREFIX}.impressions", json.dumps(each).encode())

        # After a fault an answer may come twice, always the same, so take the first.
        unanswered = {each["id"] for each in impressions}
        while unanswered:
            answer = json.loads((await consumer.getone()).value)
            if answer.get("id") in unanswered:
                unanswered.remove(answer["id"])
                print(json.dumps(answer))


if __name__ == "__main__":
    try:
        asyncio.run(asyncio.wait_for(main(), PATIENCE_S))
    except TimeoutError:
        raise SystemExit(f"No answer in {PATIENCE_S} s. Is a worker running?") from None
    except KafkaError as error:
        raise SystemExit(f"{error}. Is Kafka at {BROKER}, and are the campaigns applied?") from None
