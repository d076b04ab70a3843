"""What reaches users beside plain answers: settlements, replies in chosen partitions, and expiries."""

import json
import time
from collections import Counter
from itertools import count

from confluent_kafka.admin import NewPartitions

from pipeline.kafka.admin import Admin
from pipeline.kafka.reading import read_topic
from tests.live import FLIGHT, eventually
from tests.scenario import MINUTE, START, impression

CAMPAIGNS = f"""id,budget,start,end,pacing,billing,hold
plain,1,{FLIGHT},asap,,
held,1,{FLIGHT},asap,outcome,5m
clicked,1,{FLIGHT},asap,click,1h
"""


def partitions_of_answers(deployment):
    messages = read_topic(deployment.cluster, deployment.topics.allocations)
    return {message.key().decode(): message.partition() for message in messages}


def settlements(deployment):
    records = set(deployment.records(deployment.topics.settlements))
    assert all(key.decode() == json.loads(value)["id"] for key, value in records)
    return [json.loads(value) for _, value in records]


def test_replies_expiries_and_settlements_after_an_outage(deployment):
    deployment.apply(CAMPAIGNS)
    # No worker runs yet. The servers have given up on every odd request by the time that one does.
    now_ms = time.time_ns() // 1_000_000
    asked = [
        impression(START + n, f"u{n}", f"ask{n}", plain=7)
        | {"reply_partition": n // 2, "answer_by": now_ms + (0 if n % 2 else 60 * MINUTE)}
        for n in range(24)
    ]
    held = [impression(START + 30, name, name, held=10) for name in ("won", "lost", "silent")]
    deployment.send([*asked, *held, impression(START + 30, "click", "click", clicked=3)])
    deployment.start().ready()

    answers, partitions = deployment.answers(28), partitions_of_answers(deployment)
    told = [(answers[f"ask{n}"]["reason"], answers[f"ask{n}"]["cost_micros"]) for n in range(24)]
    assert told == [("allocated", 7), ("expired", 0)] * 12
    assert [partitions[f"ask{n}"] for n in range(24)] == [n // 2 % 4 for n in range(24)]

    outcomes = [("won", True, 6), ("lost", False, 0), ("click", True, 300), ("click", True, 300)]
    deployment.send(
        [
            {"id": name, "user": name, "time": START + 1000, "won": won, "cost_micros": cost}
            for name, won, cost in outcomes
        ],
        deployment.topics.outcomes,
    )
    eventually(lambda: len(settlements(deployment)) == 4)
    deployment.send(impression(START + 2000 * n, f"later{n}") for n in range(1, 400))
    eventually(lambda: len(settlements(deployment)) == 5)
    found = settlements(deployment)
    assert sorted((each["id"], each["result"], each["billed_micros"]) for each in found) == [
        ("click", "repeated", 0),
        ("click", "settled", 300),
        ("lost", "released", 0),
        ("silent", "expired", 0),
        ("won", "settled", 6),
    ]
    by_shard = Counter(each["shard"] for each in found)
    assert {(each["shard"], each["number"]) for each in found} == {
        (shard, number) for shard, made in by_shard.items() for number in range(made)
    }

    admin, names = Admin(deployment.cluster), (f"new{n}" for n in count())
    topic = deployment.topics.allocations
    admin.client.create_partitions([NewPartitions(topic, 6)])[topic].result()

    def reaches_a_new_partition():
        deployment.send([impression(START + 14 * MINUTE, id=next(names)) | {"reply_partition": 11}])
        return 5 in partitions_of_answers(deployment).values()

    eventually(reaches_a_new_partition, step=0.5)
    spend = {"plain": 12 * 7, "held": 6, "clicked": 300}
    eventually(lambda: {name: each["spend_micros"] for name, each in deployment.status().items()} == spend)
