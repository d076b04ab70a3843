import random

import numpy as np
import pytest

from pipeline.engine.batch import OUTCOME_NUMBERS, with_ids
from pipeline.engine.entries import (
    Balance,
    Change,
    Edit,
    Impressions,
    Outcomes,
    Plan,
    Purpose,
    Source,
    Transfer,
)
from pipeline.engine.rules import PACE
from pipeline.formats.json.impressions import decode_json
from pipeline.storage import log
from pipeline.storage.checkpoint import Key
from pipeline.storage.envelope import MAX_RECORD_BYTES, Kind, seal
from pipeline.storage.pieces import Assembler, cut_up, whole_values
from tests.scenario import START, campaign, decoded, traffic


def large(seed):
    return seal(Kind.REPORT, random.Random(seed).randbytes(3 * MAX_RECORD_BYTES), 2)


def test_pieces_of_several_writers_come_whole_though_one_writer_died():
    first, second, unfinished = (cut_up(large(seed), 2) for seed in range(3))
    assert max(map(len, first)) <= MAX_RECORD_BYTES
    records = [
        *unfinished[:2],
        *(piece for pair in zip(first, second, strict=True) for piece in pair),
        b"text",
    ]
    assert list(filter(None, map(Assembler().add, records))) == [large(0), large(1), b"text"]


def test_format_1_has_no_pieces():
    assert cut_up(large(0), 1) == [large(0)]


def test_a_table_gives_only_the_values_that_have_every_piece():
    table = {
        Key.parse(bytes(Key(0, "root", 0, version, number))): piece
        for version in (1, 2)
        for number, piece in enumerate(cut_up(large(version), 2))
    }
    del table[Key(0, "root", 0, 2, 3)]
    assert whole_values(table) == {Key(0, "root", 0, 1): large(1)}


def entries():
    rng, source, numbers = np.random.default_rng(1), Source("t", 0), np.arange(300)
    outcomes, keys = with_ids(np.zeros(300, OUTCOME_NUMBERS), ["id"] * 300), rng.integers(1 << 62, size=300)
    outcomes["offset"] = numbers
    batch = decoded(decode_json, traffic(START, 300, a=1, b=2))
    changes = [Change(campaign(rng.bytes(20).hex())) for _ in numbers]
    balances = [Balance(key, 0, 0, 1, 2, 3, 4, 0) for key in keys.tolist()]
    return [
        (Impressions(source, 0, batch), lambda entry: entry.batch.impressions.tolist()),
        (Outcomes(source, outcomes), lambda entry: entry.outcomes.tolist()),
        (Plan(0, START, keys, numbers, np.zeros(300, PACE)), lambda entry: entry.keys.tolist()),
        (Edit(1, changes), lambda entry: entry.changes),
        (Transfer(0, 1, 1, Purpose.NOTE, 0, START, balances), lambda entry: entry.balances),
    ]


@pytest.mark.parametrize("kind", range(5))
def test_a_large_entry_becomes_small_ones_with_the_same_contents_in_order(kind, monkeypatch):
    monkeypatch.setattr(log, "MAX_RECORD_BYTES", 1000)
    entry, contents = entries()[kind]
    records = [record for _, record in log.encode_in_parts(entry, 2)]
    assert len(records) > 2 and max(map(len, records)) <= 1000
    assert [item for record in records for item in contents(log.decode_entry(record))] == contents(entry)


def test_a_long_edit_goes_in_parts_that_are_quick_to_apply():
    changes = [Change(campaign(f"c{n}")) for n in range(2500)]
    parts = [entry.changes for entry, _ in log.encode_in_parts(Edit(1, changes), 2)]
    assert max(map(len, parts)) <= 1000 and [change for part in parts for change in part] == changes
