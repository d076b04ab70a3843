from collections import Counter

import pytest

from pipeline.engine.bounds import MAX_BUDGET_MICROS
from pipeline.engine.entries import Referral
from pipeline.storage.log import decode_entry
from tests.faults.promises import distinct
from tests.faults.simulated_cluster import OLD
from tests.faults.simulator import simulate

REASONS = "too_late", "monthly_cap", "goal", "floor", "exclusion", "expired", "house"
RESULTS = "settled", "expired", "repeated", "conflicting", "above_hold", "late", "unmatched", "over_limit"
RARE = {"pages of past_purses were dropped"}  # in under one run of a hundred


def what_happened(world):
    shards = world.states
    reasons = {answer["reason"] for answer in distinct(world.answers)}
    results = {settlement["result"] for settlement in distinct(world.settlements)}
    messages = [decode_entry(record) for _, record in world.transfers]
    budgets = [change.campaign.budget_micros for edit in world.edits for change in edit.changes]
    return {
        "money moved": bool(world.transfers),
        "answers were repeated": len(world.answers) > len(set(world.answers)),
        "there were 16 shards": world.shards == 16,
        "a budget was the largest": MAX_BUDGET_MICROS in budgets,
        "a shard was upgraded midway": bool(world.upgrade_at) and shards[0].format != OLD,
        "a shard stayed in format 1": shards[0].format == OLD,
        "the shards became more": any(len(logs) < world.shards for logs in world.earlier_logs),
        "the shards became fewer": any(len(logs) > world.shards for logs in world.earlier_logs),
        "a reshard followed an upgrade": bool(world.upgrade_at and world.generation),
        "a campaign retired": any(shard.archive.pages for shard in shards),
        "a closing was repeated": len(world.closings)
        > len({(c.generation, c.shard, c.number) for c in world.closings}),
        "a clock met strays": any(shard.strays for shard in shards),
        "a day was put away": any(shard.past_purses.tail for shard in shards),
        "a parent was charged": any(shard.books.accounts["below_spend_micros"].any() for shard in shards),
        "an outcome was referred": any(isinstance(each, Referral) and each.outcomes for each in messages),
        **{f"an answer was {reason}": reason in reasons for reason in REASONS},
        **{f"a settlement was {result}": result in results for result in RESULTS},
        **{
            f"pages of {name} were dropped": any(getattr(shard, name).head for shard in shards)
            for name in ("ids", "wins", "holds", "past_purses", "clickables", "id_texts")
        },
    }


@pytest.mark.parametrize("seeds", [range(80), pytest.param(range(1000), marks=pytest.mark.slow)], ids=str)
def test_no_fault_breaks_a_promise(seeds):
    runs = Counter()
    for seed in seeds:
        try:
            runs.update({what: int(did) for what, did in what_happened(simulate(seed)).items()})
        except Exception as error:
            error.add_note(f"The seed is {seed}.")
            raise
    # The runs must really come to each of these, or they would show nothing about it.
    assert {what for what, count in runs.items() if not count} <= (RARE if len(seeds) < 1000 else set())
    assert min(runs["money moved"], runs["answers were repeated"]) > len(seeds) / 2
