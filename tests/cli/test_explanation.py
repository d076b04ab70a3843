import pytest

from pipeline.cli.explanation import explanation_of
from pipeline.engine.campaign import FrequencyCap
from pipeline.planning.planner import Projection
from pipeline.planning.status import statuses_of
from tests.scenario import DAY, HOUR, MINUTE, START, Scenario, campaign, impression


@pytest.mark.parametrize(
    ("terms", "bids", "phrases"),
    [
        ({}, {"a": 5, "b": 9}, ["behind plan", "lost to a rival  600  100.0%", "raise its bids' values"]),
        ({}, {"b": 9}, ["Bids seen: 0", "spell its id exactly"]),
        ({}, {"a": 5}, ["won  600", "bid on more impressions"]),
        ({"budget": 50}, {"a": 5}, ["has spent its budget", "Raise its budget"]),
        ({"daily_cap_micros": 50}, {"a": 5}, ["stopped by the daily cap  590", "Raise its daily cap"]),
        ({"frequency_cap": FrequencyCap(1, DAY)}, {"a": 5}, ["Loosen its frequency cap"]),
        ({"dayparts": ((0, 60),)}, {"a": 5}, ["outside its dayparts  540", "Widen its dayparts"]),
        ({"status": "paused"}, {"a": 5}, ["is paused", "campaigns resume"]),
        ({"start": START + DAY}, {"a": 5}, ["has not started", "2026-03-03 00:00:00 UTC"]),
        ({"end": START + HOUR}, {"a": 5}, ["has ended", "outside the flight  540"]),
    ],
)
def test_it_names_what_holds_a_campaign_back(terms, bids, phrases):
    scenario = Scenario(subject := campaign("a", **terms), campaign("b"), shards=2)
    scenario.send(impression(START + n * MINUTE, "u", **bids) for n in range(600))
    (status,) = statuses_of([subject], scenario.network.statements(), {})
    text = explanation_of(status)
    assert [phrase for phrase in phrases if phrase not in text] == [], text


def test_it_gives_the_forecast_and_the_shortfall():
    scenario = Scenario(subject := campaign("a", 100 * 10**6))
    scenario.send(impression(START + n * MINUTE, a=5) for n in range(10))
    (status,) = statuses_of([subject], scenario.network.statements(), {"a": Projection(0.0, 50, 60 * 10**6)})
    assert "60.00 (60% of the budget), a shortfall of 40.00" in explanation_of(status)


def test_before_any_traffic_a_campaign_is_not_said_to_start_later():
    scenario = Scenario(subject := campaign("a"))
    (status,) = statuses_of([subject], scenario.network.statements(), {})
    assert explanation_of(status).startswith("a is waiting for traffic.")


@pytest.mark.parametrize(
    ("terms", "bids", "said", "not_said"),
    [
        ({}, {"b": 9}, ["a has won nothing yet.", "spell its id"], ["for traffic", "has been answered yet"]),
        ({}, {"a": 5, "b": 9}, ["has won nothing yet", "raise its bids' values"], ["Nothing"]),
        ({}, {"a": 5}, ["too early to judge its pace"], ["on pace", "a plan of", "price"]),
        ({"daily_cap_micros": 50}, {"a": 5}, ["spent 0.000005"], ["Today"]),
        ({"pacing": "asap"}, {"a": 0}, ["a value of 0"], ["Set pacing"]),
        ({"house": True, "budget": 0}, {"b": 9}, ["taken 0 impressions"], ["spell its id"]),
        ({"status": "paused"}, {"b": 9}, ["is paused", "campaigns resume"], ["has been answered yet"]),
        ({"budget": 8}, {"a": 5}, ["but for less than its average win costs"], []),
        ({"budget": 5, "billing": "outcome"}, {"a": 5}, ["has spent or holds its budget."], []),
    ],
)
def test_after_one_impression_it_says_only_what_is_known(terms, bids, said, not_said):
    scenario = Scenario(subject := campaign("a", **terms), campaign("b"))
    scenario.send([impression(START, "u", **bids)])
    (status,) = statuses_of([subject], scenario.network.statements(), {})
    text = explanation_of(status, answered=1)
    assert [phrase for phrase in said if phrase not in text] == [], text
    assert [phrase for phrase in not_said if phrase in text] == [], text


def test_an_asap_campaign_that_always_loses_is_not_said_to_be_spending():
    scenario = Scenario(subject := campaign("a", pacing="asap"), campaign("b"))
    scenario.send(impression(START + n * MINUTE, a=5, b=9) for n in range(20))
    (status,) = statuses_of([subject], scenario.network.statements(), {})
    text = explanation_of(status, answered=20)
    assert text.startswith("a has won nothing yet.") and "raise its bids' values" in text
