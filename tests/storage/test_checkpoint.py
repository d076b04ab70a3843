import random

import pytest

from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.entries import Change, Edit, Impressions, Outcomes, Source
from pipeline.engine.rules import Rule
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.storage.checkpoint import checkpoint_of, restore
from pipeline.storage.log import decode_entry, encode_entry
from tests.scenario import DAY, HOUR, MINUTE, START, campaign, decoded, impression


@pytest.fixture(scope="module")
def log():
    """Forty days of traffic, so that every journal fills pages and expires them."""
    rng = random.Random(0)
    terms = {"end": START + 99 * DAY, "billing": "outcome", "pacing": "asap"}
    periods = (HOUR, HOUR, HOUR, HOUR, 9 * DAY)
    campaigns = [
        campaign(f"c{n}", frequency_cap=FrequencyCap(2, periods[n % 5]), **terms) for n in range(300)
    ]
    entries = [Edit(1, list(map(Change, campaigns)))]
    for first in range(0, 57_000, 1000):
        impressions = [
            impression(START + j * MINUTE, f"u{rng.randrange(50)}", **{f"c{rng.randrange(100)}": 7})
            for j in range(first, first + 1000)
        ]
        outcomes = [{**each, "won": True} for each in impressions[::2]]
        entries.append(Outcomes(Source("o", 0), decoded(decode_outcomes, outcomes, first)))
        entries.append(Impressions(Source("i", 0), Rule.ROLLING, decoded(decode_json, impressions, first)))
    return list(map(encode_entry, entries))


def advance(shard, log, entries):
    for record in log[shard.progress.position :][:entries]:
        shard.apply(decode_entry(record))
    return shard


def save(shard, table, known):
    for stage in checkpoint_of(shard, known):
        for key, value in stage.items():
            for each in (table, known):
                each.update({key: value}) if value else each.pop(key, None)


def whole(shard):
    return checkpoint_of(shard, ())


def test_restoring_after_every_few_entries_changes_nothing_and_state_stays_bounded(log):
    steady, table, sizes = Shard(), {}, []
    while steady.progress.position < len(log):
        save(advance(restore(0, 1, table), log, 4), table, dict(table))
        pages, root, _ = whole(advance(steady, log, 4))
        assert table == pages | root
        sizes.append(sum(map(len, table.values())))
    assert min(steady.ids.head, steady.wins.head, steady.holds.head) > 0
    assert max(sizes[len(sizes) // 2 :]) < 1.5 * max(sizes[: len(sizes) // 2])


def test_a_worker_that_lost_the_shard_cannot_spoil_the_checkpoint(log):
    rng, table = random.Random(1), {}
    owners = [(Shard(), {}), (Shard(), {})]
    while min(shard.progress.position for shard, _ in owners) < len(log):
        shard, known = rng.choice(owners)
        save(advance(shard, log, rng.randint(1, 15)), table, known)
        leader = max((shard for shard, _ in owners), key=lambda shard: shard.progress.position)
        assert whole(restore(0, 1, table)) == whole(leader)


def test_a_checkpoint_writes_only_the_pages_that_changed(log):
    shard, table = advance(Shard(), log, 20), {}
    save(shard, table, {})
    one = decoded(decode_json, [impression(shard.clock_ms, "new", c299=7)], 10**6)
    shard.apply(Impressions(Source("i", 0), Rule.ROLLING, one))
    assert sorted(key.part for key in checkpoint_of(shard, table).pages) == [
        "books",
        "holds",
        "id_texts",
        "ids",
        "wins",
    ]
    assert len(table) > 20


def test_a_checkpoint_that_lacks_a_page_or_has_other_shards_is_refused(log):
    table = {}
    save(advance(Shard(), log, 3), table, {})
    with pytest.raises(DualpaceError, match="written with 1 shards"):
        restore(0, 2, table)
    with pytest.raises(DualpaceError, match="lacks pages"):
        restore(0, 1, {key: value for key, value in table.items() if key.part != "wins"})


def test_a_record_of_a_newer_format_is_refused(log):
    with pytest.raises(DualpaceError, match="newer dualpace"):
        decode_entry(b"\x03" + log[0][1:])
