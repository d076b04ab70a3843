"""An entry that holds several partitions' impressions does what one entry for each of them would."""

import random

import pytest

from pipeline.engine.entries import Source
from pipeline.engine.routing import route_impressions, route_together
from pipeline.engine.rules import Rule
from pipeline.formats.answers import rejects_of
from pipeline.formats.json.impressions import decode_json
from pipeline.storage.log import decode_entry, encode_entry, encode_in_parts
from tests.scenario import START, Scenario, campaign, decoded, impression

SOURCES = [Source("in", number, "id", 3) for number in range(3)]


def _part(partition, offset, *impressions):
    return SOURCES[partition], decoded(decode_json, impressions, offset)


def _stored(entries):
    return {shard: decode_entry(encode_entry(entry)) for shard, entry in entries.items()}


@pytest.mark.parametrize("seed", range(10))
def test_gathering_changes_no_answer_and_repeats_are_dropped(seed):
    rng, campaigns = random.Random(seed), [campaign(name) for name in "abcdef"]
    streams = [
        [
            impression(
                START + j, f"u{rng.randrange(9)}", **{c: rng.randrange(99) for c in rng.sample("abcdef", 2)}
            )
            for j in range(40)
        ]
        for _ in SOURCES
    ]
    apart, together, read_to = Scenario(*campaigns, shards=3), Scenario(*campaigns, shards=3), [0, 0, 0]
    while min(read_to) < 40:
        parts = []
        for p in rng.choices(range(3), k=4):
            start = max(0, read_to[p] - rng.choice([0, 0, 5]))  # After a fault, Admit reads some again.
            read_to[p] = min(40, max(read_to[p], start + rng.randrange(8)))
            parts.append(_part(p, start, *streams[p][start : read_to[p]]))
        for source, batch in parts:
            apart.network.deliver(route_impressions(source, Rule.GREEDY, batch, 3))
        together.network.deliver(_stored(route_together(parts, Rule.GREEDY, 3)))
    assert together.answers == apart.answers
    assert len(together.answers) == 120 and together.rejects == []
    assert together.total("spend_micros") == sum(each["cost_micros"] for each in together.answers.values())


def test_rejects_and_waiting_impressions_keep_their_own_source():
    shard = Scenario(campaign("a", budget=10), shards=2).network.shards[0]
    parts = [
        _part(0, 5, impression(id="x")),
        _part(1, 7, impression(id="x"), impression(id="y")),
        _part(2, 9, impression(id="z", a=8)),
    ]
    effects = shard.apply(route_together(parts, Rule.GREEDY, 1)[0])
    rejects = [(each.source, reject.offset) for each in effects.decided for reject in rejects_of(each)]
    assert rejects == [(SOURCES[1], 7)]
    assert [(each.source, each.batch.id_of(0)) for each in shard.waiting] == [(SOURCES[2], "z")]


def test_an_entry_that_is_too_large_is_divided_by_source():
    parts = [_part(p, 0, *(impression(id=f"{p}{j:0400}") for j in range(1500))) for p in range(3)]
    divided = encode_in_parts(route_together(parts, Rule.GREEDY, 1)[0], 2)
    assert [(entry.source, entry.batch.size) for entry, _ in divided] == [(each, 1500) for each in SOURCES]
