import json
import random
import re

import numpy as np
import pytest

from pipeline.engine.batch import OUTCOME, Batch
from pipeline.formats.json.impressions import decode_json
from pipeline.offline.disorder import Disorder
from pipeline.offline.merging import STEP_MS, OutcomeQueue, steps
from pipeline.offline.order import BURST, steady_times, with_steady_times
from tests.commands import run
from tests.scenario import DAY, HOUR, MINUTE, START, decoded, impression

WRONG_BY = [2 * HOUR, -2 * HOUR, 73 * 365 * DAY, -27 * 365 * DAY]


def every(gap_ms, count):
    return START + gap_ms * np.arange(count)


def with_burst(times, at, wrong_by):
    """The times with a burst put in, and which of them are right."""
    burst = times[at] + wrong_by + np.arange(BURST)
    return np.insert(times, at, burst), np.insert(np.ones(len(times), bool), at, np.zeros(BURST, bool))


def cut(array, size):
    return [array[at : at + size] for at in range(0, len(array), size)]


def streamed(times, size):
    runs = with_steady_times(cut(times, size), lambda run: (run, np.zeros(len(run), np.int64)))
    return np.concatenate([steady for _, steady in runs])


def batches(times, size):
    records = [impression(time) for time in times.tolist()]
    return [decoded(decode_json, part, size * n) for n, part in enumerate(cut(records, size))]


@pytest.mark.parametrize("wrong_by", WRONG_BY)
@pytest.mark.parametrize(("count", "at"), [(300, 100), (12_000, 2000), (12_000, 4500), (12_000, 11_900)])
def test_a_burst_moves_no_right_time(count, at, wrong_by):
    times, is_right = with_burst(every(10_000, count), at, wrong_by)
    steady = streamed(times, 777)
    assert (steady[is_right] == times[is_right]).all()
    assert (np.diff(steady) >= 0).all()


def test_strays_and_jitter_are_passed_over_wherever_the_stream_is_cut():
    rng, right = np.random.default_rng(1), every(100, 20_000)
    times = right + rng.integers(-5000, 5000, len(right))
    times[100:] += rng.choice([0, *WRONG_BY], len(right) - 100, p=[0.96, *[0.01] * 4])
    times[-100:] = right[-100:]
    assert abs(streamed(times, 313) - right).max() < MINUTE
    assert (streamed(times, 313) == streamed(times, 10**6)).all()


def test_a_real_gap_is_followed():
    times = np.concatenate([every(1000, 50), every(1000, 50) + 30 * DAY])
    assert (steady_times(times) == times).all()


def test_times_come_back_after_every_producer_was_wrong_for_long():
    times = every(1000, 30_000)
    times[5000:15_000] += 365 * DAY
    assert (streamed(times, 4096)[15_000:] == times[15_000:]).all()


@pytest.mark.parametrize("size", [37, 4096])
def test_steps_of_a_sorted_stream_end_at_their_size_or_their_period(size):
    times = START + np.random.default_rng(1).integers(0, 2500, 8000).cumsum()
    expected = [
        part for period in np.unique(times // STEP_MS) for part in cut(times[times // STEP_MS == period], 200)
    ]
    found = [batch.impressions["time_ms"].tolist() for batch, _ in steps(batches(times, size), 200)]
    assert found == [part.tolist() for part in expected]


@pytest.mark.parametrize("wrong_by", WRONG_BY)
def test_bursts_of_impressions_and_outcomes_leave_the_rest_merged_by_time(wrong_by):
    times, right_impressions = with_burst(every(4000, 6000), 3000, wrong_by)
    outcomes = np.zeros(6000 + BURST, OUTCOME)
    outcomes["time_ms"], outcomes["won"] = with_burst(every(4000, 6000) + 1000, 3500, wrong_by)

    def merged(size):
        queue, found = OutcomeQueue(cut(outcomes, size)), []
        for batch, steady in steps(batches(times, size), 200):
            for part in queue.interleave(batch, steady):
                rows = part.impressions if isinstance(part, Batch) else part
                is_right = right_impressions[rows["offset"]] if isinstance(part, Batch) else rows["won"] == 1
                found += rows["time_ms"][is_right].tolist()
        return found + [time for rows in queue.rest() for time in rows["time_ms"][rows["won"] == 1].tolist()]

    assert merged(100) == merged(5000) == sorted([*every(4000, 6000), *every(4000, 6000) + 1000])


def warning_for(times):
    disorder = Disorder()
    for part in cut(times, 4096):
        disorder.note(len(part), part.item)
    return disorder.warning("file")


def test_only_a_file_that_is_badly_out_of_order_draws_a_warning():
    rng, day = np.random.default_rng(1), every(1000, 86_400)
    assert warning_for(day + rng.integers(-2 * MINUTE, 2 * MINUTE, len(day))) is None
    assert warning_for(with_burst(day, 500, 30 * DAY)[0]) is None
    assert warning_for(day[:0]) is None
    assert re.search(r"about (4[5-9]|5[0-5])% of file", warning_for(np.concatenate([day, day])))
    assert re.search(r"about 9\d% of file", warning_for(rng.permutation(day)))


def test_replay_and_publish_name_a_shuffled_file(cluster, tmp_path):
    records = [impression(time, a=1) for time in every(MINUTE, 600).tolist()]
    random.Random(1).shuffle(records)
    (tmp_path / "campaigns.csv").write_text("id,budget,start,end\na,1,2026-03-02,2026-03-02\n")
    (file := tmp_path / "shuffled").write_text("\n".join(map(json.dumps, records)))
    for arguments in (("replay", tmp_path / "campaigns.csv", file), ("publish", file)):
        result = run(*arguments, cluster=cluster)
        assert result.returncode == 0 and "out of order" in result.stderr


@pytest.mark.parametrize("flags", [(), ("--arrow",)])
def test_bursts_from_other_decades_do_not_hold_up_publish(cluster, tmp_path, flags):
    times = with_burst(every(1000, 6000), 3500, 73 * 365 * DAY)[0].tolist()
    times = [START - 27 * 365 * DAY, *times, START + 73 * 365 * DAY]
    (file := tmp_path / "file").write_text("\n".join(json.dumps(impression(time)) for time in times))
    assert "7,002 impressions" in run("publish", file, "--speed", 6000, *flags, cluster=cluster).stdout
