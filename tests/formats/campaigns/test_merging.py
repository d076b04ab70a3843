"""Files laid over stored campaigns."""

import pytest
from msgspec.structs import replace

from pipeline.engine.bounds import DAY_MS, MAX_TIME_MS, MIN_TIME_MS
from pipeline.formats.campaigns import describe_change, merging


@pytest.fixture
def shoes(read, one_row):
    return read(one_row(timezone="Asia/Tokyo", daily_cap="10", status="paused"))[0]


def test_a_column_left_out_keeps_its_value(read, shoes):
    (edited,) = read("id,budget\nshoes,150\n", [shoes])
    assert edited == replace(shoes, budget_micros=150_000_000)
    assert describe_change(shoes, edited) == ["budget: 100.00 -> 150.00"]


def test_an_empty_cell_is_the_default(read, shoes):
    assert read("id,daily_cap,status\nshoes,,\n", [shoes]) == [
        replace(shoes, daily_cap_micros=None, status="active")
    ]


def test_a_bare_date_goes_by_the_stored_zone(read, shoes):
    assert read("id,end\nshoes,2026-03-02\n", [shoes])[0].end_ms == shoes.start_ms + DAY_MS


def test_a_new_zone_alone_does_not_move_the_flight(read, shoes):
    (edited,) = read("id,timezone\nshoes,UTC\n", [shoes])
    assert edited == replace(shoes, timezone="UTC", utc_offsets=())
    assert describe_change(shoes, edited) == ["timezone: Asia/Tokyo -> UTC"]


def test_a_new_campaign_is_described_by_what_it_sets(shoes):
    columns = [line.split(":")[0] for line in describe_change(None, shoes)]
    assert columns == ["budget", "start", "end", "daily_cap", "timezone", "status"]


def test_a_new_campaign_needs_the_required_columns(refusal, shoes):
    message = refusal("id,budget\nshoes,1\nhats,1\n", [shoes])
    assert "2 faults" in message
    assert "row 3, column start" in message


def test_a_start_is_checked_against_the_stored_end(refusal, shoes):
    assert "not before the stored end" in refusal("id,start\nshoes,2027-06-01\n", [shoes])


def test_a_house_campaign_needs_only_an_id_until_it_stops_being_one(read, refusal):
    (house,) = read("id,house\nfiller,TRUE\n")
    assert (house.budget_micros, house.start_ms, house.end_ms) == (0, MIN_TIME_MS, MAX_TIME_MS)
    assert "3 faults" in refusal("id,house\nfiller,false\n", [house])


def test_a_house_campaign_takes_no_terms_of_money(refusal, shoes):
    message = refusal("id,house,billing\nshoes,true,outcome\n", [shoes])
    assert "column daily_cap" in message
    assert "column billing" in message


def test_stored_campaigns_count_towards_the_limit(read, refusal, one_row, shoes, monkeypatch):
    monkeypatch.setattr(merging, "MAX_CAMPAIGNS", 1)
    assert len(read(one_row(), [shoes])) == 1
    assert "passes the limit" in refusal(one_row(id="hats"), [shoes])


def test_two_ids_with_one_key_are_refused(refusal, one_row, shoes, monkeypatch):
    monkeypatch.setattr(merging, "campaign_key", len)
    assert "same 64-bit key as 'shoes'" in refusal(one_row(id="boots"), [shoes])
