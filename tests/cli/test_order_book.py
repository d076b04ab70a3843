"""How `status`, `explain`, the metrics and `replay` show parents, goals, months and open ends."""

import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from pipeline.cli.explanation import explanation_of
from pipeline.cli.status import _as_text
from pipeline.cli.tables import Money, as_text
from pipeline.engine.campaign import FrequencyCap
from pipeline.monitor.ledger_metrics import LedgerMetrics
from pipeline.planning.planner import Projection
from pipeline.prefix.overview import Overview
from tests.offline.streams import as_json, invoke, write_lines
from tests.scenario import DAY, HOUR, MINUTE, START, Scenario, campaign, impression, traffic

UNIT = 10**6


def overview_of(scenario, **projections):
    campaigns = [listing.campaign for listing in scenario.network.shards[0].roster.listings.values()]
    return Overview(campaigns, scenario.network.statements(), projections)


def explained(overview, name):
    return explanation_of(next(each for each in overview.statuses() if each.campaign.id == name))


def missing(phrases, text):
    return [phrase for phrase in phrases if phrase not in text]


@pytest.fixture
def book():
    scenario = Scenario(
        campaign("ad", 50 * UNIT, parent="order"),
        campaign("always", None, end=None, monthly_cap_micros=900 * UNIT),
        campaign("order", None, parent="acme"),
        campaign("acme", 100 * UNIT),
        campaign("deal", None, goal=1000),
        shards=2,
    )
    for n, (name, count) in enumerate({"ad": 20, "order": 3, "acme": 2, "always": 40, "deal": 10}.items()):
        scenario.send(traffic(START + n * MINUTE, count, **{name: UNIT}))
    return scenario


def test_a_parent_shows_its_whole_family_and_totals_count_money_once(book):
    shown = overview_of(book).as_json()
    rows = {each["id"]: each for each in shown["campaigns"]}
    spend = {name: (row["spend_micros"] / UNIT, row["own_spend_micros"] / UNIT) for name, row in rows.items()}
    assert spend == {"acme": (25, 2), "order": (23, 3), "ad": (20, 20), "always": (40, 40), "deal": (10, 10)}
    assert (rows["acme"]["wins"], rows["acme"]["bids"]["allocated"]) == (25, 25)
    assert (rows["always"]["state"], rows["always"]["month_micros"]) == ("serving", 40 * UNIT)
    totals = shown["totals"]
    assert [totals[f"{name}_micros"] / UNIT for name in ("budget", "spend", "unbudgeted")] == [100, 75, 50]
    assert totals["planned_spend_micros"] == rows["acme"]["planned_spend_micros"] + 50 * UNIT


def test_spend_stays_with_the_old_parent_and_a_cut_counts_once(book):
    book.edit(campaign("ad", 5 * UNIT, parent="always"), campaign("always", 50 * UNIT, end=None))
    rows = {each["id"]: each["spend_micros"] / UNIT for each in overview_of(book).as_json()["campaigns"]}
    assert (rows["acme"], rows["always"]) == (25, 40)
    book.edit(campaign("ad", 5 * UNIT, parent="order"), campaign("acme", 5 * UNIT))
    assert overview_of(book).as_json()["totals"]["over_budget_micros"] == 20 * UNIT


def test_status_lists_children_under_parents_and_warns_of_a_goal(book):
    plan = Projection(0.0, 0, 0, START, planned_impressions=10, forecast_impressions=700, rivals=("ad", "b"))
    overview = overview_of(book, deal=plan)
    text = _as_text(overview)
    first_cells = [line[:8].rstrip() for line in text.splitlines()[1:6]]
    assert first_cells == ["always", "acme", "  order", "    ad", "deal"]
    assert "always - 40.00 900.00 40.00" in " ".join(text.split())
    assert "deal 8 1,000 10 10 700" in " ".join(text.split())
    warning = (
        "deal will miss its goal, with a forecast of 700 of 1,000 impressions. It competes with ad and b."
    )
    assert warning in text and warning in explained(overview, "deal")
    assert "Warning" not in _as_text(overview_of(book, deal=plan._replace(forecast_impressions=995)))


def test_a_limit_that_is_absent_has_no_series(book):
    overview = overview_of(book, deal=Projection(0.0, 0, 0, forecast_impressions=700))
    values = {
        (sample.name.removeprefix("dualpace_"), sample.labels.get("campaign")): sample.value
        for family in text_string_to_metric_families(LedgerMetrics(lambda: overview, 10).as_text().decode())
        for sample in family.samples
    }
    assert {name for metric, name in values if metric == "campaign_budget_micros"} == {"acme", "ad"}
    assert {name for metric, name in values if metric == "campaign_delivered_impressions"} == {"deal"}
    assert (values["campaign_shortfall_impressions", "deal"], values["goals_at_risk", None]) == (300, 1)
    assert values["ledger_spend_micros", None] == 75 * UNIT


@pytest.mark.parametrize(
    ("terms", "phrases"),
    [
        ({"budget": 50}, ["as its parent top's budget is used up", "Raise its parent top's budget"]),
        ({"daily_cap_micros": 50}, ["0.000050 of its daily cap", "Raise its parent top's daily cap"]),
        ({"monthly_cap_micros": 50}, ["monthly cap  590", "Raise its parent top's monthly cap"]),
        ({"goal": 10, "pacing": "asap"}, ["its parent top's goal is met", "after the goal was met  590"]),
        ({"frequency_cap": FrequencyCap(1, DAY)}, ["Loosen its parent top's frequency cap"]),
        ({"dayparts": ((0, 60),)}, ["Widen its parent top's dayparts"]),
        ({"status": "paused"}, ["is stopped by its parent", "Resume its parent top with"]),
        ({"start": START + DAY}, ["has not started", "Move its parent top's start"]),
        ({"end": START + HOUR}, ["has ended", "Move its parent top's end"]),
        ({"parent": "a"}, ["is stopped by its parent", "makes a cycle"]),
    ],
)
def test_explain_names_the_ancestor_that_is_in_the_way(terms, phrases):
    scenario = Scenario(campaign("top", **terms), campaign("mid", parent="top"), campaign("a", parent="mid"))
    scenario.send(impression(START + n * MINUTE, "u", a=5) for n in range(600))
    text = explained(overview_of(scenario), "a")
    assert missing(phrases, text) == [], text


def test_explain_names_the_child_whose_limit_holds_a_parent_back():
    scenario = Scenario(campaign("top"), campaign("a", 50, parent="top"))
    scenario.send(traffic(START, 600, MINUTE, a=5))
    text = explained(overview_of(scenario), "top")
    assert missing(["the campaigns below it: a", "Raise a's budget"], text) == [], text


def test_a_campaign_with_no_end_is_capped_until_the_next_month():
    scenario = Scenario(
        campaign("a", None, end=None, monthly_cap_micros=50), campaign("b", end=START + 90 * DAY)
    )
    scenario.send(traffic(START, a=5))
    text = explained(overview_of(scenario), "a")
    assert missing(["has reached a cap", "This month it has used 0.000050", "its monthly cap"], text) == [], (
        text
    )
    scenario.send(traffic(START + HOUR, 800, HOUR, b=5))
    assert "is serving" in explained(overview_of(scenario), "a")


def test_late_money_is_named_as_what_stopped_a_campaign():
    scenario = Scenario(campaign("a", 50, billing="outcome"))
    scenario.send(wins := traffic(START, 10, a=5))
    scenario.settle(*({"id": w["id"], "user": w["user"], "time": START + HOUR, "won": True} for w in wins))
    text = explained(overview_of(scenario), "a")
    assert missing(["has used up its budget", "0.000050 is late money", "a longer hold"], text) == [], text


@pytest.mark.parametrize(
    ("amounts", "cells"),
    [
        ([1_130_000, 673_214, 1500 * UNIT, None], ["1.13", "0.67", "1,500.00", "-"]),
        ([1800, 0, 2 * UNIT], ["0.001800", "0.000000", "2.000000"]),
    ],
)
def test_a_column_of_money_has_one_number_of_decimals(amounts, cells):
    assert as_text([Money(micros), Money(UNIT)] for micros in amounts) == [(cell, "1.00") for cell in cells]


def test_replay_reports_families_and_writes_settlements_that_add_up(tmp_path):
    (campaigns := tmp_path / "campaigns.csv").write_text(
        "id,parent,budget,start,end,pacing,billing,goal\n"
        "ad,acme,none,2026-03-02,none,asap,outcome,\n"
        "acme,,10,2026-03-02,none,asap,,\n"
        "deal,,none,2026-03-02,2026-03-03,asap,,4\n"
    )
    wins = traffic(START, 5, ad=UNIT)
    outcomes = [{**{key: w[key] for key in ("id", "user", "time")}, "won": True} for w in wins]
    write_lines(tmp_path / "impressions", wins + traffic(START + MINUTE, 9, deal=UNIT))
    write_lines(tmp_path / "outcomes", outcomes)
    arguments = "replay", campaigns, tmp_path / "impressions", "--outcomes", tmp_path / "outcomes"
    totals = as_json(*arguments, "--shards", 2, "--settlements", tmp_path / "settled")
    assert [each["spend_micros"] / UNIT for each in (totals, *totals["campaigns"])] == [9, 5, 5, 4]
    settled = [json.loads(line) for line in (tmp_path / "settled").read_text().splitlines()]
    assert [(each["campaign"], each["billed_micros"]) for each in settled] == [("ad", UNIT)] * 5
    text = invoke(*arguments).stdout
    assert missing(["5.00 of 10.00, and 4.00 under no budget", "\n  ad ", "100.0%"], text) == [], text
    for refused in (["--settlements", tmp_path / "outcomes"], ["--out", "-", "--settlements", "-"]):
        invoke(*arguments, *refused, status=2)
