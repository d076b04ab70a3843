"""The census works out in arrays what a status works out for one campaign, and the two must agree."""

from math import isnan
from random import Random

import pytest
from prometheus_client.parser import text_string_to_metric_families

from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.entries import Tuning
from pipeline.engine.statement import statement_of
from pipeline.monitor.census import STATES, Census
from pipeline.monitor.ledger_metrics import LedgerMetrics
from pipeline.monitor.live_page import summary_of
from pipeline.planning.families import grand_totals
from pipeline.planning.planner import Projection
from pipeline.planning.status import State
from pipeline.prefix.overview import Overview
from tests.engine.test_years import pass_days, tuned
from tests.scenario import DAY, HOUR, MINUTE, START, Scenario, campaign, impression, traffic


def random_book(rng):
    book = [campaign("house", 0, house=True), campaign("orphan", parent="nobody")]
    for n in range(60):
        parents = [None] * 20 + [
            each.id
            for each in book[2:]
            if (n < 10 and not each.parent) or (n >= 10 and int(each.id[1:]) < 10)
        ]
        book.append(
            campaign(
                f"c{n}",
                rng.choice([None, 300, 4000, 9000, 10**5]),
                start=START + rng.choice([0, 0, 0, 0, DAY]),
                end=rng.choice([None, START + 2 * HOUR, *[START + 2 * DAY] * 4]),
                parent=rng.choice(parents),
                daily_cap_micros=rng.choice([None, None, 200]),
                monthly_cap_micros=rng.choice([None, None, 400]),
                goal=rng.choice([None, None, None, 5, 200]),
                pacing=rng.choice(["even", "even", "front", "asap"]),
                billing=rng.choice(["allocation", "outcome"]),
                status=rng.choice(["active"] * 9 + ["paused"]),
            )
        )
    return book


def overview_of(scenario, book, projections=None, live_only=True):
    statements = [statement_of(shard, live_only=live_only) for shard in scenario.network.shards]
    return Overview(book, statements, projections or {})


def series_of(overview, most=100):
    text = LedgerMetrics(lambda: overview, most).as_text().decode()
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def busy_overview(seed):
    book = random_book(rng := Random(seed))
    scenario = Scenario(*book, shards=3)
    bids = ({each.id: rng.randint(10, 60) for each in rng.sample(book, 3)} for _ in range(900))
    scenario.send(impression(START + j * MINUTE // 3, f"u{j}", **each) for j, each in enumerate(bids))
    projections = {
        each.id: Projection(
            rng.random(),
            rng.randrange(900),
            rng.randrange(9000),
            START + 4 * HOUR,
            rng.random() / 50,
            *([rng.randrange(30), rng.randrange(300)] if each.goal else []),
        )
        for each in rng.sample(book, 40)
    }
    return overview_of(scenario, book, projections)


def test_every_figure_is_that_of_the_status():
    states = set()
    for overview in map(busy_overview, range(6)):
        census, statuses = Census(overview), overview.statuses()
        assert [STATES[at] for at in census.states] == [status.state for status in statuses]
        for name in (
            *("spend_micros", "held_micros", "wins", "delivered", "planned_micros", "shortfall_micros"),
            *("planned_impressions", "shortfall_impressions", "pacing_ratio", "is_goal_at_risk"),
            "next_day_micros",
        ):
            figures = [None if isnan(each) else each for each in getattr(census, name).tolist()]
            assert figures == [getattr(status, name) for status in statuses], name
        assert census.totals() == grand_totals(statuses)
        on_page = {each["id"]: each for each in summary_of(overview)["campaigns"]}
        assert on_page == {status.campaign.id: status.as_json() for status in statuses}
        states |= {status.state for status in statuses}
    assert states == set(State) - {State.WAITING}


def test_a_retired_campaign_loses_its_series_and_stays_in_the_totals():
    short = {"end": START + DAY}
    book = [
        campaign("old", 100, **short),
        campaign("old child", 500, parent="advertiser", **short),
        campaign("advertiser", 900),
        campaign("other", None, end=None),
    ]
    scenario = tuned(*book, shards=2)
    for each in book:
        scenario.send(traffic(START, 7, **{each.id: (20, 10)}))
    pass_days(scenario, 0, 4)
    plans = {"advertiser": Projection(0.0, 100, 800, scenario.clock_ms)}
    overview = overview_of(scenario, book, plans)
    series = series_of(overview)
    assert {each.labels.get("campaign") for each in series} == {None, "advertiser", "other"}
    assert Census(overview).totals() == grand_totals(
        overview_of(scenario, book, plans, live_only=False).statuses()
    )
    values = {(each.name, *each.labels.values()): each.value for each in series}
    assert values["dualpace_ledger_spend_micros",] == 280 and values["dualpace_campaigns", "ended"] == 2
    assert values["dualpace_campaign_spend_micros", "advertiser", "advertiser"] == 140


def test_with_no_room_for_all_the_series_go_to_those_in_flight_then_goals_then_large_budgets():
    book = [
        campaign("over", end=START + 1),
        campaign("small", 5),
        campaign("large", 9),
        campaign("goal", 1, goal=9),
    ]
    scenario = Scenario(*book)
    scenario.send(traffic(START + HOUR))
    series = series_of(overview_of(scenario, book), most=2)
    assert {each.labels.get("campaign") for each in series} == {None, "goal", "large"}


@pytest.mark.parametrize(("wins", "share"), [(30, 0.3), (150, 1)])
def test_a_gauge_says_how_near_the_capped_wins_are_to_their_limit(wins, share):
    book = [campaign("a", frequency_cap=FrequencyCap(1, HOUR))]
    scenario = tuned(*book, tuning=Tuning(capped_wins=100))
    scenario.send(traffic(START, wins, a=1))
    found = [
        each for each in series_of(overview_of(scenario, book)) if each.name == "dualpace_capped_wins_ratio"
    ]
    assert [(each.labels, each.value) for each in found] == [({"shard": "0"}, share)]
