import pytest

from pipeline.engine.roster import Listing, Roster
from pipeline.engine.timetable import open_ms
from pipeline.formats.campaigns import resolve, sheet_of
from tests.scenario import DAY, HOUR, MINUTE, Scenario, at, impression

SHARDS = pytest.mark.parametrize("shards", [1, 4])


def campaign_from(**cells):
    (campaign,) = resolve(sheet_of([{"id": "a", "budget": 1000, **cells}]))
    return campaign


def winning_times(campaign, shards, start, hours, step=MINUTE):
    impressions = [impression(time, a=10**6) for time in range(at(start), at(start) + hours * HOUR, step)]
    answers = Scenario(campaign, shards=shards).send(impressions)
    return [answer["time"] for answer in answers if answer["campaign"]]


@SHARDS
def test_a_daily_cap_in_sao_paulo_comes_back_at_0300_utc(shards):
    campaign = campaign_from(start="2026-03-01", end="2026-03-09", daily_cap=60, timezone="America/Sao_Paulo")
    times = winning_times(campaign, shards, "2026-03-02T22:00Z", 8)
    assert sum(time < at("2026-03-03T03:00Z") for time in times) == 60
    assert times[60] == at("2026-03-03T03:00Z")


@SHARDS
@pytest.mark.parametrize(("day", "hours"), [("2026-11-01", 25), ("2026-03-08", 23)])
def test_a_day_on_which_new_york_changes_its_clocks_has_one_daily_cap(shards, day, hours):
    cells = {"start": day, "end": day, "timezone": "America/New_York"}
    assert len(winning_times(campaign_from(**cells), shards, f"{day}T00:00Z", 36, 10 * MINUTE)) == hours * 6
    assert len(winning_times(campaign_from(**cells, daily_cap=10), shards, f"{day}T00:00Z", 36)) == 10


@SHARDS
@pytest.mark.parametrize(
    ("dayparts", "opens", "closes"),
    [
        ("12:00-24:00", "2026-07-01T10:00Z", "2026-07-01T22:00Z"),
        ("22:00-02:00", "2026-07-01T20:00Z", "2026-07-02T00:00Z"),
    ],
)
def test_dayparts_in_vienna(shards, dayparts, opens, closes):
    campaign = campaign_from(
        start="2026-07-01", end="2026-07-02", timezone="Europe/Vienna", dayparts=dayparts
    )
    assert winning_times(campaign, shards, "2026-07-01T01:00Z", 30) == list(
        range(at(opens), at(closes), MINUTE)
    )


def test_open_time_counts_only_the_dayparts_within_the_flight():
    roster = Roster(
        [Listing(campaign_from(start="2026-06-01", end="2026-06-30", dayparts="mon-fri 09:00-17:00"))]
    )
    assert open_ms(roster.terms[1], roster.calendar, 0, at("2027-01-01T00:00Z")) == 22 * 8 * HOUR
    noon = at("2026-06-05T12:00Z")
    assert open_ms(roster.terms[1], roster.calendar, noon, noon + 3 * DAY) == 8 * HOUR
