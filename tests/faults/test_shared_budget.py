"""A parent's budget, shared by many children on many shards, through a kill on real Kafka."""

import json
import random
from dataclasses import replace

import pytest

from tests.live import FLIGHT, Deployment, eventually
from tests.scenario import HOUR, START, impression

SHARDS, CHILDREN, IMPRESSIONS, PARTS = 8, 50, 30_000, 30
BUDGET_MICROS = 12_000_000  # The bids would spend about three times as much.
BILLINGS = ["allocation", "outcome", "click"]
CAMPAIGNS = f"id,parent,budget,start,end,billing\nadvertiser,,{BUDGET_MICROS / 1e6},{FLIGHT},\n" + "".join(
    f"c{n},advertiser,none,{FLIGHT},{BILLINGS[n % 3]}\n" for n in range(CHILDREN)
)


def impressions_of(part, rng):
    size = IMPRESSIONS // PARTS
    for j in range(part * size, (part + 1) * size):
        children = rng.sample(range(CHILDREN), 4)
        bids = {f"c{n}": (rng.randint(500, 3000), rng.randint(500, 2000)) for n in children}
        yield impression(START + j * HOUR // IMPRESSIONS, f"u{rng.randrange(5000)}", f"i{j}", **bids)


def outcomes_of(answers, rng):
    """Nine in ten holds are won, and one clickable impression in four is clicked, at four times its cost."""
    for answer in filter(lambda each: each["campaign"], answers):
        outcome = {name: answer[name] for name in ("id", "user", "time")}
        billing = BILLINGS[int(answer["campaign"][1:]) % 3]
        if billing == "outcome":
            yield outcome | {"won": rng.random() < 0.9}
        elif billing == "click" and rng.random() < 0.25:
            yield outcome | {"won": True, "cost_micros": 4 * answer["cost_micros"]}


@pytest.mark.slow
def test_a_parent_of_50_spends_its_budget_and_never_more_through_a_kill(cluster, tmp_path):
    with Deployment(replace(cluster, shards=SHARDS), tmp_path) as deployment:
        deployment.apply(CAMPAIGNS)
        topics, workers = deployment.topics, [deployment.start(), deployment.start()]
        eventually(lambda: [worker.metric("dualpace_shard_owned") for worker in workers] == [SHARDS / 2] * 2)
        rng, outcomes = random.Random(1), 0
        for part in range(PARTS):
            impressions = list(impressions_of(part, rng))
            deployment.send(impressions)
            if part == PARTS // 2:
                workers[0].process.kill()
            answers = deployment.answers((part + 1) * len(impressions))
            told = list(outcomes_of([answers[each["id"]] for each in impressions], rng))
            deployment.send(told, topics.outcomes)
            outcomes += len(told)

        def settlements():
            return [json.loads(value) for _, value in set(deployment.records(topics.settlements))]

        eventually(lambda: len(settlements()) == outcomes, step=0.5)
        assert workers[1].stop() == 0
        billed_micros = sum(each["billed_micros"] for each in settlements())
        at_once = {f"c{n}" for n in range(0, CHILDREN, len(BILLINGS))}
        spend_micros = billed_micros + sum(
            a["cost_micros"] for a in answers.values() if a["campaign"] in at_once
        )
        print(f"The parent spent {spend_micros:,} of its {BUDGET_MICROS:,} micros.")
        assert 0.995 * BUDGET_MICROS <= spend_micros <= BUDGET_MICROS
        report = deployment.audit()
        assert (report["findings"], report["notes"]) == ([], [])
        assert (report["settlements"], report["settled_micros"]) == (outcomes, billed_micros)
