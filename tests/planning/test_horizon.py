"""Plans over what is known to come: audiences with their own hours, booked rivals, and past mishaps."""

import pytest

from pipeline.engine.campaign import Campaign
from pipeline.formats.campaigns.zones import utc_offsets
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from pipeline.planning.status import State, statuses_of
from tests.planning.runs import UNIT, Run, same, traffic, varied
from tests.scenario import DAY, HOUR, START, at, campaign


def only_when(is_online, name, records):
    return [
        record
        | {"bids": [bid for bid in record["bids"] if bid["campaign"] != name or is_online(record["time"])]}
        for record in records
    ]


def late_and_all(rng):
    return {"all": rng.randint(1000, 3000), "late": rng.randint(5000, 7000)}


@pytest.mark.parametrize(("opens", "closes", "days"), [(2, 9, 7), (15, 21, 3), (5, 11, 1)])
def test_an_audience_with_its_own_hours_gets_its_whole_daily_cap(opens, closes, days):
    def records(start, hours):
        every = traffic([150] * hours, late_and_all, start)
        return only_when(lambda time: opens <= time % DAY // HOUR < closes, "late", every)

    book = (campaign(name, daily_cap_micros=2 * UNIT) for name in ("late", "all"))
    run = Run(*book, history=records(START - days * DAY, 24 * days)).send(records(START, 24))
    hours = run.spend("late", HOUR, 24)
    assert min(hours.sum(), run.spend("all", DAY, 1)[0]) >= 0.97 * 2
    assert hours[closes - 1] >= 0.5 * 2 / (closes - opens)


def test_an_audience_that_is_away_at_weekends_is_served_before_them():
    def records(start, days):
        every = traffic([60] * 24 * days, late_and_all, start)
        return only_when(lambda time: (time - START) // DAY % 7 < 5, "late", every)

    friday = START + 4 * DAY
    book = (campaign(name, 3 * UNIT, friday, friday + 3 * DAY) for name in ("late", "all"))
    run = Run(*book, history=records(friday - 8 * DAY, 8)).send(records(friday, 1))
    assert run.spend("late", DAY, 1, friday)[0] >= 0.97 * 3
    assert run.spend("all", DAY, 1, friday)[0] < 1.5


def test_an_audiences_hours_follow_a_change_of_the_clocks():
    change, vienna = at("2026-03-29T01:00Z"), {"timezone": "Europe/Vienna"}
    vienna["utc_offsets"] = utc_offsets("Europe/Vienna", change, change + DAY)

    def records(start, hours):
        every = traffic([150] * hours, late_and_all, start)
        return only_when(lambda time: 8 <= (time // HOUR + 1 + (time >= change)) % 24 < 12, "late", every)

    book = (campaign(name, UNIT, change, change + 20 * HOUR, **vienna) for name in ("late", "all"))
    run = Run(*book, history=records(change - 3 * DAY, 72)).send(records(change, 12))
    assert run.spend("late", DAY, 1, change)[0] >= 0.97


def takeover_run(takeover, value=30_000, shards=1):
    def bids(rng):
        return {"plain": 3000, "takeover": value}

    plain = campaign("plain", 2 * UNIT, end=START + 12 * HOUR)
    booked = campaign("takeover", start=START + 6 * HOUR, end=START + 12 * HOUR, **takeover)
    run = Run(plain, booked, history=traffic([200] * 12, bids, START - 12 * HOUR), shards=shards)
    return run.send(traffic([200] * 12, bids))


@pytest.mark.parametrize("shards", [1, 8])
@pytest.mark.parametrize(
    "takeover", [{"pacing": "asap"}, {"budget": 33 * UNIT}, {"budget": None, "goal": 1150}]
)
def test_a_budget_is_spent_before_a_booked_takeover(takeover, shards):
    run = takeover_run(takeover, shards=shards)
    hours = run.spend("plain", HOUR, 12)
    assert hours.sum() >= 0.97 * 2 and hours[:6].max() < 0.45, hours
    assert run.count("takeover") >= 1090


def test_the_plan_ahead_shows_that_and_following_it_is_on_pace():
    run = takeover_run({"pacing": "asap"})
    plan = dict(run.projection("plain", START).plan_ahead)
    assert plan[START + 6 * HOUR] == pytest.approx(2 * UNIT, rel=0.05) and plan[START + 12 * HOUR] == 2 * UNIT
    assert run.projection("plain", START + 3 * HOUR).planned_micros == pytest.approx(UNIT, rel=0.1)


def test_a_campaign_with_room_to_spare_keeps_in_step_though_later_is_dearer():
    halves = takeover_run({"pacing": "asap"}, value=1000).spend("plain", 6 * HOUR, 2)
    assert halves.sum() >= 0.99 * 2 and halves[0] <= 0.66 * 2


def test_a_shortfall_is_forecast_before_the_flight_starts():
    def bids(rng):
        return {"now": 500, "next": 2000}

    book = campaign("now", end=START + DAY), campaign("next", 10 * UNIT, START + 2 * HOUR, START + 6 * HOUR)
    run = Run(*book).send(traffic([400], bids))
    status = statuses_of(book, run.replay.network.statements(), run.advice[-1].projections)[1]
    assert status.state == State.SCHEDULED
    assert status.shortfall_micros == pytest.approx(10 * UNIT - 1600 * 2000, rel=0.03)
    assert status.as_json()["plan_ahead"][-1] == {
        "time": START + 6 * HOUR,
        "spend_micros": status.forecast_micros,
    }


@pytest.mark.parametrize(
    "past",
    [
        [200] * 4 + [0] * 5 + [200] * 15,
        [200] * 66 + [10] * 4 + [200] * 2,
        [200] * 18 + [2000] * 2 + [200] * 4,
    ],
    ids=["an outage", "a partial outage", "a surge"],
)
def test_yesterdays_mishap_is_not_expected_again(past):
    history = traffic(past, varied(4000), START - len(past) * HOUR)
    run = Run(campaign("a", 4 * UNIT, end=START + DAY), history=history).send(
        traffic([200] * 24, varied(4000))
    )
    assert run.spend("a", 6 * HOUR, 4) == pytest.approx([1] * 4, abs=0.15)


def test_no_published_price_is_above_the_best_value_for_money():
    generator, prices = Generator(Shape(campaigns=12, impressions=1500)), []
    best = max((batch.value / batch.cost).max() for batch in generator.batches())
    replay = Replay(
        generator.campaigns(), shards=4, on_advice=lambda advice: prices.extend(advice.projections.values())
    )
    replay.run(generator.batches())
    assert 1 < max(projection.price for projection in prices) <= best * 1.001


def test_a_long_thin_flight_is_planned_often_and_solved_seldom():
    run = Run(Campaign(id="a", budget_micros=30 * UNIT, start_ms=START, end_ms=START + 30 * DAY))
    days = run.send(traffic([20] * 72, same(10_000))).spend("a", DAY, 3)
    assert days == pytest.approx([1] * 3, rel=0.12)
    assert len(run.advice) >= 72 * 3 and len({advice.solve_seconds for advice in run.advice}) <= 25


def test_in_a_long_book_one_campaigns_start_brings_no_solve_and_it_still_spends():
    names = [f"c{number}" for number in range(300)]
    book = [campaign(name, 20_000, end=START + 6 * HOUR) for name in names]
    late = [
        campaign(f"late{number}", 50_000, START + 3 * HOUR + number * 90_000, START + 6 * HOUR)
        for number in range(3)
    ]

    def bids(rng):
        bidders = [*rng.sample(names, 3), rng.choice(late).id]
        return {name: (rng.randint(1000, 3000), 1000) for name in bidders}

    run = Run(*book, *late, history=traffic([1000] * 2, bids, START - 2 * HOUR)).send(
        traffic([1000] * 6, bids)
    )
    solves = {each.solve_seconds for each in run.advice if 0 <= each.clock_ms - START - 3 * HOUR < 240_000}
    assert len(solves) <= 1
    assert min(run.count(each.id) for each in late) >= 48
