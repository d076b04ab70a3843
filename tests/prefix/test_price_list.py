"""Which prices a plan publishes."""

import json

from pipeline.planning.planner import Projection
from pipeline.prefix.price_list import OLD_MS, PriceUpdates
from tests.scenario import DAY, SECOND, START, campaign

BOOK = {
    each.id: each
    for each in (campaign("long"), campaign("short", end=START + DAY), campaign("child", parent="short"))
}


def published(updates, clock_ms, **prices):
    projections = {name: Projection(price, 5, 10, clock_ms) for name, price in prices.items()}
    records = updates.of_plan(projections, BOOK, clock_ms)
    assert list(updates.prices) == list(prices)
    return {name: json.loads(record)["price"] for name, record in records.items()}


def test_a_price_is_published_when_it_has_moved_or_grown_old():
    updates = PriceUpdates()
    assert published(updates, START, long=1.0, short=1.0) == {"long": 1, "short": 1}
    assert published(updates, START + SECOND, long=1.006, short=2.0) == {"short": 2}
    assert updates.prices["long"] == Projection(1.0, 5, 10, START)
    assert published(updates, START + 2 * SECOND, long=1.012, short=2.0) == {"long": 1.012}
    assert published(updates, START + SECOND + OLD_MS, long=1.012, short=2.0) == {"short": 2}
    assert published(updates, START, long=1.012, short=2.0).keys() == {
        "long",
        "short",
    }  # The clock went back.


def test_an_ended_campaign_gets_one_last_record_and_more_if_it_serves_again():
    updates = PriceUpdates()
    published(updates, START, short=1.0, child=1.0)
    assert published(updates, START + DAY, short=0.0, child=0.0) == {"short": 0, "child": 0}
    assert published(updates, START + DAY + OLD_MS, short=0.0, child=0.0) == {}
    assert published(updates, START + DAY + OLD_MS, short=0.0) == {}
    assert published(updates, START + DAY - 1, short=0.0) == {"short": 0}


def test_a_campaign_whose_end_the_clock_leaps_over_is_left_with_a_price_of_0():
    updates = PriceUpdates()
    published(updates, START, short=1.0)
    assert published(updates, START + 9 * DAY) == {"short": 0}
    assert published(updates, START + 10 * DAY) == {}
