"""What any release stored must open whole, and give the same answers byte for byte."""

import pytest

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.storage.checkpoint import Key, restore
from pipeline.storage.envelope import format_of
from pipeline.storage.log import decode_entry
from pipeline.storage.reports import decode_report
from pipeline.traffic.past import Traffic
from tests.storage.stored import FOLDER, SHARDS, answers_of, read


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def specimen(request):
    return read(FOLDER / f"format-{request.param}.zst")


@pytest.mark.parametrize("from_checkpoint", [False, True])
def test_a_stored_log_gives_the_stored_answers(specimen, from_checkpoint):
    spend = 0
    for number, stored in enumerate(specimen.shards):
        table = {Key.parse(key): value for key, value in stored.checkpoint.items()}
        shard = restore(number, SHARDS, table if from_checkpoint else {})
        start = shard.progress.position
        answers = [
            answers_of(shard, shard.apply(decode_entry(record), format_of(record)))
            for record in stored.log[start:]
        ]
        assert answers == stored.answers[start:] and any(answers)
        spend += shard.books.accounts["spend_micros"].sum()
    assert spend == specimen.spend_micros > 0


def test_stored_reports_and_traffic_open(specimen):
    statements = [decode_report(stored.report).statement for stored in specimen.shards]
    assert sum(each.lines["spend_micros"].sum() for each in statements) == specimen.spend_micros
    traffic = Traffic()
    traffic.load({(name, start_ms): value for name, start_ms, value in specimen.traffic})
    assert traffic.counts()[1].sum() == specimen.impressions
    assert sum(len(piece.impressions) for piece in traffic.samples()) == specimen.impressions
