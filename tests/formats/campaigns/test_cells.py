"""Each column's spellings and faults."""

import zoneinfo
from datetime import datetime

import pytest

from pipeline.engine.bounds import DAY_MS, HOUR_MS
from pipeline.engine.campaign import FrequencyCap


def ms(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


@pytest.mark.parametrize(
    ("text", "micros"),
    [
        ("33.30", 33_300_000),
        ("0.020", 20_000),
        ("1.500", 1_500_000),
        ("12.345678", 12_345_678),
        ("1500.000000", 1_500_000_000),
        ("$1,500.50", 1_500_500_000),
        ("1.500,50 €", 1_500_500_000),
        ("1\u202f500,5", 1_500_500_000),
        ("CHF 1'500.-", 1_500_000_000),
        ("1,500,000", 1_500_000_000_000),
        ("₹1,50,000", 150_000_000_000),
        ("1.5E+03", 1_500_000_000),
        ("999999999999.999999", 10**18 - 1),
    ],
)
def test_money_is_exact(read, one_row, text, micros):
    assert read(one_row(budget=text))[0].budget_micros == micros


@pytest.mark.parametrize(
    ("separator", "cells", "options", "units"),
    [
        (",", {"budget": "1,500", "daily_cap": "12.50"}, {}, 1500),
        (";", {"budget": "1.500", "daily_cap": "12,50"}, {}, 1500),
        (";", {"budget": "1,500", "daily_cap": "12,50"}, {}, 1.5),
        (",", {"budget": "1,500"}, {"decimal": "point"}, 1500),
        (",", {"budget": "1,500"}, {"decimal": "comma"}, 1.5),
    ],
)
def test_other_amounts_or_the_option_settle_the_decimal_mark(read, one_row, separator, cells, options, units):
    assert read(one_row(separator, **cells), **options)[0].budget_micros == units * 10**6


def test_an_amount_with_nothing_to_go_by_or_against_the_option_is_refused(refusal, one_row):
    assert "--decimal" in refusal(one_row(";", budget="1.500"))
    assert "--decimal" in refusal(one_row(budget="1.500", daily_cap="12,50"))
    assert "--decimal" in refusal(one_row(budget="1,50"), decimal="point")
    assert "one currency" in refusal(one_row(budget="$100", daily_cap="€10"))


@pytest.mark.parametrize(
    ("text", "instant"),
    [
        *[
            (text, "2026-03-14T00:00Z")
            for text in (
                *("2026-03-14", "2026/3/14", "20260314", "14/03/2026", "3/14/26", "14.03.2026", "14-Mar-26"),
                *("March 14, 2026", "Sat, 14th March 2026", "2026年3月14日", "1773446400000"),
            )
        ],
        ("03.04.2026", "2026-04-03T00:00Z"),
        ("3/14/2026 12:30 AM", "2026-03-14T00:30Z"),
        ("14 Mar 2026 5pm", "2026-03-14T17:00Z"),
        ("2026-03-14 09:00:00 UTC", "2026-03-14T09:00Z"),
        ("20260314T090000Z", "2026-03-14T09:00Z"),
        ("2026-03-14T09:00:00.250-0530", "2026-03-14T14:30:00.250Z"),
        ("2026-03-14 24:00", "2026-03-15T00:00Z"),
    ],
)
def test_spellings_of_times(read, one_row, text, instant):
    assert read(one_row(start=text))[0].start_ms == ms(instant)


def test_other_dates_or_the_option_settle_the_date_order(read, one_row):
    assert read(one_row(start="03/04/2026", end="25/04/2026"))[0].start_ms == ms("2026-04-03T00:00Z")
    assert read(one_row(start="03/04/2026", end="04/25/2026"))[0].start_ms == ms("2026-03-04T00:00Z")
    assert read(one_row(start="03/04/2026"), date_order="mdy")[0].start_ms == ms("2026-03-04T00:00Z")


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("America/New_York", "2026-11-01", 25),
        ("america/new york", "2026-03-08", 23),
        ("America/Santiago", "2026-09-06", 23),  # this day has no midnight
        ("UTC", "2026-03-08", 24),
    ],
)
def test_a_bare_date_is_a_whole_local_day(read, one_row, zone, day, hours):
    (campaign,) = read(one_row(start=day, end=day, timezone=zone))
    assert campaign.end_ms - campaign.start_ms == hours * HOUR_MS


def test_a_skipped_time_moves_forward_and_a_repeated_one_is_the_first(read, one_row):
    (campaign,) = read(one_row(start="2026-03-08 02:30", end="2026-11-01 01:30", timezone="America/New_York"))
    assert (campaign.start_ms, campaign.end_ms) == (
        ms("2026-03-08T03:30-04:00"),
        ms("2026-11-01T01:30-04:00"),
    )


def test_offsets_cover_the_flight_and_a_margin(read, one_row):
    (campaign,) = read(one_row(start="2026-01-02", end="2026-07-01", timezone="Europe/Vienna"))
    assert campaign.utc_offsets[0][0] < campaign.start_ms - 3 * DAY_MS
    assert campaign.utc_offsets[-2:] == (
        (ms("2026-03-29T01:00Z"), 2 * HOUR_MS),
        (ms("2026-10-25T01:00Z"), HOUR_MS),
    )


def test_the_hosts_zone_files_are_not_read(read, one_row, tmp_path):
    (tmp_path / "Asia").mkdir()
    (tmp_path / "Asia/Kathmandu").write_bytes(b"not a zone")
    zoneinfo.reset_tzpath([tmp_path])
    try:
        assert read(one_row(timezone="Asia/Kathmandu"))[0].start_ms == ms("2026-03-02T00:00+05:45")
    finally:
        zoneinfo.reset_tzpath()


@pytest.mark.parametrize(
    ("text", "cap"),
    [
        ("2/24h", FrequencyCap(2, DAY_MS)),
        ("1/30m", FrequencyCap(1, HOUR_MS // 2)),
        ("5 / 7 Days", FrequencyCap(5, 7 * DAY_MS)),
        ("3 per day", FrequencyCap(3, DAY_MS)),
        ("none", None),
    ],
)
def test_frequency_caps(read, one_row, text, cap):
    assert read(one_row(frequency_cap=text))[0].frequency_cap == cap


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("mon-fri 09:00-17:00", [(24 * day + 9, 24 * day + 17) for day in range(5)]),
        ("9am to 5pm Weekdays", [(24 * day + 9, 24 * day + 17) for day in range(5)]),
        ("12:00-24:00", [(24 * day + 12, 24 * day + 24) for day in range(7)]),
        ("22:00-02:00", [(0, 2), *[(24 * day + 22, 24 * day + 26) for day in range(6)], (166, 168)]),
        ("sat,sun", [(120, 168)]),
        ("sun-mon", [(0, 24), (144, 168)]),
        ("mon 09:00-12:00; Monday 11:00-13:00", [(9, 13)]),
        ("mon 9-12, 14-16, tue 18:00-00:00", [(9, 12), (14, 16), (42, 48)]),
    ],
)
def test_dayparts(read, one_row, text, hours):
    assert read(one_row(dayparts=text))[0].dayparts == tuple((a * 60, b * 60) for a, b in hours)


@pytest.mark.parametrize(
    ("column", "text", "cause"),
    [
        ("id", "", "empty"),
        ("id", "a\tb", "control character"),
        ("id", "é" * 257, "512 bytes"),
        ("budget", "", "empty"),
        ("budget", "NaN", "not an amount"),
        ("budget", "1.5k", "not an amount"),
        ("budget", "-5", "negative"),
        ("budget", "($5.00)", "negative"),
        ("budget", "0.0000001", "finer than a micro"),
        ("budget", "1000000000000.01", "over the limit"),
        ("budget", "1,500", "--decimal"),
        ("start", "03/04/2026", "--date-order"),
        ("start", "2026-02-30", "calendar"),
        ("start", "2026-03-02 25:00", "does not exist"),
        ("start", "2026-03-02 09:00 CST", "offset"),
        ("start", "46083", "day number"),
        ("start", "1970-01-01", "limits"),
        ("end", "9999-12-31", "limits"),
        ("end", "2026-03-01", "not after the start"),
        ("frequency_cap", "2", "count and a period"),
        ("frequency_cap", "0/1h", "count from 1"),
        ("frequency_cap", "1001/1h", "1,000"),
        ("frequency_cap", "1/367d", "366 days"),
        ("timezone", "Europe/Viena", "Europe/Vienna"),
        ("dayparts", "mon-fry", "not a day"),
        ("dayparts", "9-5", "24-hour clock"),
        ("dayparts", "09:00-09:00", "whole day"),
        ("pacing", "fast", "even, asap or front"),
        ("house", "maybe", "true or false"),
    ],
)
def test_a_bad_cell_is_one_fault_named_by_row_and_column(refusal, one_row, column, text, cause):
    _, fault = refusal(one_row(**{column: text})).splitlines()
    assert f"row 2, column {column}:" in fault
    assert cause in fault
