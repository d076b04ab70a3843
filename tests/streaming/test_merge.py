"""The merge alone, with the test in the place of the consumer."""

import time

import numpy as np
import pytest
from faust.types import TP

from pipeline.engine.batch import OUTCOME
from pipeline.engine.entries import Source
from pipeline.prefix.topics import ensure_topics
from pipeline.streaming.intake import merge as merge_module
from pipeline.streaming.intake.lockstep import Backlog, Lockstep, Wait
from pipeline.streaming.intake.merge import Merge
from pipeline.streaming.intake.partition_queue import Part
from pipeline.streaming.progress import Progress
from tests.scenario import DAY, HOUR, MINUTE, START


class Partitions:
    def __init__(self, cluster):
        topics = ensure_topics(cluster)
        self.tps = [TP(topics.outcomes, number) for number in range(3)]
        self.unread, self.released, self._offset = set(), [], 0
        self.lockstep = Lockstep(topics, Progress(cluster, topics, sender=None), needs_plans=True)
        self.merge = Merge(
            topics.outcomes,
            self.lockstep,
            has_unread=lambda tp: tp.partition in self.unread,
            release=self._note,
        )
        self.merge.adopt(self.tps)

    def _note(self, part):
        self.released += part.records["time_ms"].tolist()

    def fetch(self, partition, times):
        rows = np.zeros(len(times), OUTCOME)
        rows["time_ms"], rows["offset"] = times, self._offset + np.arange(len(times))
        self._offset += len(times)
        self.merge.add(self.tps[partition], Part(Source(*self.tps[partition]), rows, published_ms=0))
        self.merge.advance(lambda: True)


@pytest.fixture
def partitions(cluster):
    return Partitions(cluster)


def test_an_idle_partition_holds_nobody_up(partitions):
    partitions.fetch(0, [START, START + HOUR])
    assert partitions.released == [START, START + HOUR]


def test_a_partition_with_unread_records_holds_up_all_but_live_ones_until_it_is_overdue(
    partitions, monkeypatch
):
    monkeypatch.setattr(merge_module, "_DELIVERY_S", float("inf"))
    partitions.unread, now = {2}, round(time.time() * 1000)
    partitions.fetch(0, [START])
    partitions.fetch(1, [now])
    assert (partitions.released, partitions.lockstep.wait) == ([now], None)
    assert partitions.merge.queues[partitions.tps[0]].first_record.offset == 0
    monkeypatch.setattr(merge_module, "_DELIVERY_S", 0)
    partitions.merge.advance(lambda: True)
    assert partitions.released == [now, START]


def test_a_dense_backlog_is_not_kept_back_for_the_look_ahead(partitions):
    partitions.unread = {0}
    partitions.fetch(0, START + np.arange(3000))
    partitions.fetch(0, START + 3000 + np.arange(10))
    assert len(partitions.released) == 3010


def test_a_burst_at_the_end_of_a_fetch_is_judged_by_the_next_one(partitions, monkeypatch):
    monkeypatch.setattr(merge_module, "_DELIVERY_S", float("inf"))
    times, burst = START + 1000 * np.arange(20_000), START + 30 * DAY + np.arange(1000)
    partitions.unread = {0, 1}
    partitions.fetch(1, times[1::2])
    assert partitions.merge.queues[partitions.tps[1]].is_full
    partitions.fetch(0, [*times[:6000:2], *burst])
    assert partitions.lockstep.wait == Wait.PARTITION
    partitions.unread = set()
    partitions.fetch(0, times[6000::2])
    right = np.array([each for each in partitions.released if each < burst[0]])
    assert len(right) == len(times)
    assert (np.maximum.accumulate(right) - right).max() <= MINUTE


@pytest.mark.parametrize(
    ("span_ms", "has_unread", "age_ms", "is_catching_up"),
    [
        (10 * MINUTE, False, 300, False),  # a fetch of a live stream at 2,000 times its pace
        (100, False, HOUR, False),  # a producer whose timestamps are wrong
        (100, True, HOUR, True),
        (10 * MINUTE, False, HOUR, True),
        (3 * HOUR, False, 300, True),  # a file that is being published at full speed
    ],
)
def test_what_counts_as_catching_up(partitions, span_ms, has_unread, age_ms, is_catching_up):
    partitions.lockstep.limit_ms(Backlog(START, span_ms, has_unread, age_ms))
    assert partitions.lockstep.is_catching_up == is_catching_up
