"""Publish impressions with confluent-kafka, and print their answers."""

import json
import os
import time
import uuid
from contextlib import closing

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition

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


def ends_of(consumer: Consumer, topic: str) -> list[TopicPartition]:
    numbers = consumer.list_topics(topic, timeout=10).topics[topic].partitions
    if not numbers:
        raise SystemExit(f"There is no topic {topic}. Are the campaigns applied?")
    places = [TopicPartition(topic, number) for number in numbers]
    return [TopicPartition(topic, p.partition, consumer.get_watermark_offsets(p, 10)[1]) for p in places]


def main() -> None:
    impressions = [impression("u-7", 2100, 1500), impression("u-8", 700, 1800)]
    settings = {"bootstrap.servers": BROKER, "group.id": "example", "enable.auto.commit": False}
    with closing(Consumer(settings)) as consumer:
        # Fix where reading starts before publishing, or a quick answer could be missed.
        consumer.assign(ends_of(consumer, f"{PREFIX}.allocations") + ends_of(consumer, f"{PREFIX}.rejects"))

        producer = Producer({"bootstrap.servers": BROKER, "enable.idempotence": True})
        for each in impressions:
            producer.produce(f"{PREFIX}.impressions", json.dumps(each).encode())
        producer.flush(PATIENCE_S)

        # After a fault an answer may come twice, always the same, so take the first.
        unanswered, deadline = {each["id"] for each in impressions}, time.monotonic() + PATIENCE_S
        while unanswered:
            if time.monotonic() > deadline:
                raise SystemExit(f"No answer in {PATIENCE_S} s. Is a worker running?")
            message = consumer.poll(1)
            if message is None or message.error():
                continue
            answer = json.loads(message.value())
            if answer.get("id") in unanswered:
                unanswered.remove(answer["id"])
                print(json.dumps(answer))


if __name__ == "__main__":
    try:
        main()
    except KafkaException as error:
        raise SystemExit(f"{error.args[0].str()}. Is Kafka at {BROKER}?") from None
