"""What the planner remembers and counts when times are wrong."""

import numpy as np
import pytest

from pipeline.engine.batch import concatenate, take
from pipeline.formats.json.impressions import decode_json
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from tests.scenario import DAY, HOUR, START, campaign, decoded, traffic

YEAR = 365 * DAY


def remembered(replay):
    first_ms, counts = replay.traffic.counts()
    return first_ms, counts.sum(), sum(piece.size for piece in replay.traffic.samples())


@pytest.mark.parametrize("offset", [3 * DAY, 5 * YEAR])
def test_history_outlasts_a_jump_of_the_clock_and_takes_no_room_for_the_gap(offset):
    replay, sent = Replay([campaign("a", end=START + 9 * YEAR, pacing="asap")]), 0

    def run(impressions):
        nonlocal sent
        replay.run([decoded(decode_json, impressions, sent)])
        sent += len(impressions)

    run(traffic(START, 3600, a=1))
    first_ms, count, size = remembered(replay)
    run(traffic(START + offset, 3600, a=1))
    assert replay.traffic.clock_ms > START + offset
    assert len(replay.traffic.counts()[1]) < 4 * DAY // 5000
    run(traffic(START + 2 * HOUR, 1800, a=1))
    assert replay.traffic.clock_ms < START + 3 * HOUR
    after = remembered(replay)
    assert after[0] == first_ms and count < after[1] <= 3600 + 1800 and size < after[2]


def stream_and_campaigns():
    generator = Generator(Shape(campaigns=12, bids=5, impressions=24_000, flight_ms=HOUR))
    return concatenate(list(generator.batches())), generator.campaigns()


def live_value(campaigns, batch):
    batch.impressions["offset"], batch.impressions["row"] = np.arange(batch.size), 0
    values = []
    replay = Replay(campaigns, on_decided=lambda shard, decided: values.append(decided.decisions))
    replay.run([batch])
    decisions = np.concatenate(values)
    return decisions["value_micros"][decisions["reason"] == 0].sum()


def with_copy(stream, picked, offset, places):
    """The stream, with a copy of some impressions at other times put in before the given places."""
    copy = take(stream, picked)
    copy.impressions["time_ms"] += offset
    copy.impressions["id_hash"] += 1
    order = np.argsort(np.concatenate([np.arange(stream.size), places - 0.5]), kind="stable")
    return take(concatenate([stream, copy]), order)


@pytest.mark.parametrize(
    "case",
    ["file among live", *(pytest.param(case, marks=pytest.mark.slow) for case in ("file at once", "burst"))],
)
def test_last_weeks_file_or_a_burst_from_next_month_leaves_live_value_alone(case):
    stream, campaigns = stream_and_campaigns()
    everything, middle = np.arange(stream.size), np.full(stream.size, stream.size // 2)
    picked, offset, places = {
        "file at once": (everything, -7 * DAY, middle),
        "file among live": (everything, -7 * DAY, middle + everything // 9),
        "burst": (everything[:1000], 30 * DAY, middle[:1000]),
    }[case]
    clean = live_value(campaigns, stream)
    assert live_value(campaigns, with_copy(stream, picked, offset, places)) > 0.997 * clean
