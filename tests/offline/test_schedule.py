"""A long book of campaigns in a replay, which the shards get a little ahead of need."""

from pipeline.engine.rules import Rule
from pipeline.formats.json.impressions import decode_json
from pipeline.offline import schedule
from pipeline.offline.replay import Replay
from pipeline.planning.planner import Planner, PlannerSettings
from tests.scenario import DAY, HOUR, START, campaign, decoded, impression, traffic

DAYS = 20


def replayed():
    book, records, live = [campaign("parent", 500, end=None), campaign("house", 0, house=True)], [], []
    for day in range(DAYS):
        start, names = START + day * DAY, [f"{day}-{n}" for n in range(3)]
        book += [campaign(names[0], 40, start, start + DAY, parent="parent")]
        book += [campaign(name, 40, start, start + DAY) for name in names[1:]]
        for hour in range(24):
            records += traffic(start + hour * HOUR, 60, **dict(zip(names, (3, 2, 1), strict=True)))
    records.insert(300, impression(START + 5 * HOUR, **{"15-1": 5}))  # long before its flight
    replay = Replay(
        book,
        PlannerSettings(rule=Rule.GREEDY),
        on_decided=lambda shard, _: live.append(len(shard.roster.live)),
    )
    return replay.run([decoded(decode_json, records)]), max(live)


def test_the_totals_are_those_of_a_book_applied_whole_and_few_campaigns_are_live_at_once(monkeypatch):
    monkeypatch.setattr(Planner, "due", lambda *_: False)  # Greedy needs no plan, and each takes a solve.
    whole, all_live = replayed()
    monkeypatch.setattr(schedule, "AHEAD_CAMPAIGNS", 3)
    totals, most_live = replayed()
    assert totals == whole and totals.unknown_bids == 0 and totals.spend_micros > 80 * DAYS
    assert most_live < all_live / 2 and all_live == len(totals.campaigns) == 3 * DAYS + 2
