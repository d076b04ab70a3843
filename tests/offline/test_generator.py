from collections import Counter

import numpy as np
import pytest

from pipeline.engine.batch import concatenate
from pipeline.engine.bounds import DAY_MS, HOUR_MS
from pipeline.engine.rules import Rule
from pipeline.errors import DualpaceError
from pipeline.formats.arrow.records import decode_arrow, encode_arrow
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.writing import encode_json
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from pipeline.planning.planner import PlannerSettings


def whole(period=0, from_ms=0, **changes):
    shape = Shape().changed(**{"impressions": 12_000} | changes)
    return concatenate(list(Generator(shape).batches(period, from_ms)))


def ids(batch):
    return [batch.id_of(j) for j in range(batch.size)]


def test_a_seed_fixes_the_stream_and_another_changes_it():
    assert encode_json(whole()) == encode_json(whole()) != encode_json(whole(seed=2))
    assert Generator(Shape()).campaigns() == Generator(Shape()).campaigns()


@pytest.mark.parametrize(("campaigns", "bids"), [(1, 1), (3, 3), (50, 10), (700, 200), (5000, 2)])
def test_impressions_have_the_bids_asked_for_and_none_twice_from_a_campaign(campaigns, bids):
    batch = whole(campaigns=campaigns, bids=bids, impressions=3000)
    assert batch.size == 3000
    assert len(batch.value) / batch.size == pytest.approx(bids, rel=0.05)
    impression = np.repeat(np.arange(batch.size), np.diff(batch.first))
    assert len(np.unique(impression * campaigns + batch.campaign)) == len(batch.campaign)
    assert min(batch.value.min(), batch.cost.min()) > 0


def test_periods_follow_each_other_with_rising_positions_and_their_own_ids():
    history, day, start_ms = whole(-1), whole(), Shape().start_ms
    times_ms = np.r_[start_ms - DAY_MS, history.impressions["time_ms"], start_ms, day.impressions["time_ms"]]
    assert (np.diff(np.r_[times_ms, start_ms + DAY_MS - 1]) >= 0).all()
    assert day.impressions["offset"].tolist() == list(range(1, day.size + 1))
    assert len({*ids(history), *ids(day)}) == 2 * day.size


@pytest.mark.parametrize("hours", [0, 1, 15, 23])
def test_starting_part_way_gives_the_rest_of_the_same_stream(hours):
    day, from_ms = whole(), Shape().start_ms + hours * HOUR_MS
    assert (
        encode_json(whole(from_ms=from_ms))
        == encode_json(day)[(day.impressions["time_ms"] < from_ms).sum() :]
    )


def test_a_huge_stream_comes_in_small_batches():
    shape = Shape(campaigns=700, bids=200, impressions=10**9)
    assert len(next(Generator(shape).batches(0, shape.start_ms + DAY_MS // 2)).value) < 200_000


@pytest.mark.parametrize("users", [0, 100])
def test_json_and_arrow_records_read_back_as_the_batch(users):
    batch = whole(impressions=500, users=users)
    records = encode_json(batch)
    for read, rejects in (
        decode_json(records, range(500), [0] * 500),
        decode_arrow(encode_arrow(batch), 0, 0),
    ):
        assert rejects == []
        assert encode_json(read) == records
        for column in ("id_hash", "user_hash"):
            assert (read.impressions[column] == batch.impressions[column]).all()


def test_evenings_are_busy_and_a_few_users_make_much_of_the_traffic():
    rows = whole(users=500).impressions
    by_hour = np.bincount(rows["time_ms"] % DAY_MS // HOUR_MS)
    assert by_hour[17] > 2.5 * by_hour[5]
    assert sum(count for _, count in Counter(rows["user_hash"].tolist()).most_common(50)) > 0.3 * len(rows)


def test_drift_moves_traffic_between_campaigns():
    def moved(drift):
        early, *_, late = (
            np.bincount(part, minlength=50) for part in np.array_split(whole(drift=drift).campaign, 4)
        )
        return abs(early - late).sum()

    assert moved(2) > 3 * moved(0)


def test_the_flat_rate_share_of_campaigns_always_pay_one_price():
    batch = whole(flat_rate_share=0.2)
    assert sum(len(set(batch.cost[batch.campaign == k].tolist())) == 1 for k in range(50)) == 10


def test_staggered_flights_differ_and_stay_in_the_period():
    shape = Shape(staggered=True)
    flights = {(each.start_ms, each.end_ms) for each in Generator(shape).campaigns()}
    assert len(flights) == shape.campaigns
    assert all(shape.start_ms <= start < end <= shape.start_ms + DAY_MS for start, end in flights)


def test_greedy_spends_many_budgets_by_the_middle_of_the_traffic():
    generator = Generator(Shape().changed(impressions=10_000))
    totals = Replay(generator.campaigns(), PlannerSettings(Rule.GREEDY)).run([next(generator.batches())])
    assert (totals.impressions, totals.unknown_bids) == (5000, 0)
    assert sum(each.spend_micros > 0.95 * each.budget_micros for each in totals.campaigns) > 15


@pytest.mark.parametrize(
    "changes",
    [
        {"campaigns": 0},
        {"bids": 51},
        {"impressions": 0},
        {"drift": float("nan")},
        {"seed": -1},
        {"start_ms": 5},
    ],
)
def test_a_shape_that_cannot_be_made_is_refused(changes):
    with pytest.raises(DualpaceError, match="must"):
        Shape().changed(**changes)
