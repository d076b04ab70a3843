"""Reports with only the lines that changed must add up to the shard's whole statement."""

import pickle
from random import Random

import pytest
from msgspec.structs import replace

from pipeline.engine.statement import statement_of
from pipeline.prefix.campaign_table import CampaignTable
from pipeline.prefix.reported import Reported
from pipeline.storage.reports import decode_report, encode_report
from pipeline.streaming.solver_feed import SolverFeed
from pipeline.traffic import patches
from pipeline.traffic.patches import Patcher
from pipeline.traffic.sampler import Sampler
from tests.engine.test_years import tuned
from tests.scenario import DAY, HOUR, MINUTE, START, campaign, traffic


@pytest.fixture(autouse=True)
def few_lines(monkeypatch):
    monkeypatch.setattr(patches, "LEAST_LINES", 2)
    monkeypatch.setattr(patches, "CYCLE_REPORTS", 8)


def report_of(shard, patcher):
    report = decode_report(encode_report(Sampler().report(shard, patcher)))
    return report.statement, report.patch


def plain(statement):
    lines = statement.lines[statement.lines["key"].argsort()]
    return statement[:-1], {name: lines[name].tolist() for name in lines.dtype.names}


def busy_days(seed):
    """The first of two shards, step by step, as campaigns come, win, retire and return."""
    rng, book = Random(seed), {}
    scenario = tuned(shards=2)
    for step in range(80):
        now = START + step * 3 * HOUR
        edits = [
            campaign(
                f"c{step}-{n}",
                40,
                now,
                now + DAY,
                billing=rng.choice(["allocation"] * 6 + ["outcome", "click"]),
            )
            for n in range(rng.choice([0, 0, 4]) if step else 30)
        ]
        edits += [replace(each, end_ms=now + DAY) for each in rng.sample(list(book.values()), step % 5 == 1)]
        book |= {each.id: each for each in edits}
        scenario.edit(*edits)
        scenario.send(traffic(now, 36, 5 * MINUTE, **dict.fromkeys(rng.sample(list(book)[-30:], 3), 3)))
        yield scenario.network.shards[0]
    assert scenario.network.shards[0].progress.retired.campaigns > 20


@pytest.mark.parametrize("seed", range(2))
def test_the_planner_and_its_solver_have_every_line_as_the_shard_has_it(seed):
    patcher, reported, feed, solvers = Patcher(), Reported(0), SolverFeed(), Reported(0)
    sent, wholes, earlier = 0, 0, []
    for step, shard in enumerate(busy_days(seed)):
        report, whole = report_of(shard, patcher), plain(statement_of(shard, live_only=True))
        assert reported.take(*report) and not reported.take(*report)
        feed.note(*report)
        assert plain(*reported.statements()) == whole
        earlier.append((*reported.statements(), whole))
        sent, wholes = sent + len(report[0].lines), wholes + len(shard.roster.live)
        if step % 11 in (0, 1, 3):
            for news in feed.news(CampaignTable(), reported, shard.clock_ms):
                solvers.take(*pickle.loads(pickle.dumps(news)))
            assert plain(*solvers.statements()) == whole
    assert sent < wholes / 2
    assert all(
        plain(statement) == whole for statement, whole in earlier
    )  # Other threads may still read them.


def test_after_lost_reports_there_is_no_statement_until_it_is_whole_and_true():
    patcher, reported, unknown = Patcher(), Reported(0), []
    for step, shard in enumerate(busy_days(3)):
        report = report_of(shard, patcher)
        if step in (0, 40, 41):
            continue
        reported.take(*report)
        if statements := reported.statements():
            assert plain(*statements) == plain(statement_of(shard, live_only=True))
        else:
            unknown.append(step)
    assert {1, 42} <= set(unknown) <= {*range(1, 9), *range(42, 50)}


def test_two_owners_of_a_shard_may_report_at_their_own_paces():
    quick, slow, reported, delayed = Patcher(), Patcher(), Reported(0), []
    for step, shard in enumerate(busy_days(4)):
        if step < 50:
            reported.take(*report_of(shard, quick))
        if step % 3 == 0:
            delayed.append(report_of(shard, slow))
            while len(delayed) > (step < 50):
                reported.take(*delayed.pop(0))
        if step < 50 or step % 3 == 0:
            assert plain(*reported.statements()) == plain(statement_of(shard, live_only=True))


def test_a_statement_of_an_earlier_generation_is_ignored():
    statement = statement_of(tuned(campaign("a")).network.shards[0])
    assert not Reported(1).take(statement, None)


def test_the_solver_is_told_of_edits_and_ends_and_of_nothing_else():
    def told(table, clock_ms):
        news = feed.news(table, Reported(0), clock_ms)
        return {row: each and each.campaign.id for part in news for row, each in part.listings.items()}

    feed = SolverFeed()
    child = campaign("child", end=None, parent="short")
    table = CampaignTable.of(
        [campaign("over", start=START - DAY, end=START), campaign("short", end=START + 2 * DAY), child]
    )
    assert told(table, START + DAY) == {1: "short", 2: "child"}
    assert told(table, START + 2 * DAY + 30 * MINUTE) == {}
    assert told(table, START + 3 * DAY) == {1: None, 2: None}
    assert told(table, START + DAY) == {1: "short", 2: "child"}  # The clock was wrong.


def test_the_solver_keeps_an_ended_campaign_for_as_long_as_it_may_stand_in():
    table, feed = CampaignTable.of([campaign("a", end=START + DAY)]), SolverFeed()
    assert len(list(feed.news(table, Reported(0), START))) == 1
    assert not list(feed.news(table, Reported(0), START + 2 * DAY - MINUTE))
    assert [news.listings for news in feed.news(table, Reported(0), START + 2 * DAY + 6 * HOUR)] == [
        {0: None}
    ]
