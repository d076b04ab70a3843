import numpy as np
import pytest

from pipeline.engine.reasons import Reason
from pipeline.engine.rules import Rule
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.offline.replay import Replay
from pipeline.planning.planner import PlannerSettings
from tests.offline.streams import BUDGETS, hour_of_traffic
from tests.scenario import HOUR, MINUTE, START, campaign, decoded, impression

CAMPAIGNS = [campaign(name, budget, end=START + HOUR) for name, budget in BUDGETS.items()]
TRAFFIC = hour_of_traffic()
GREEDY = PlannerSettings(Rule.GREEDY)


def batches(records, size=10**6):
    return [decoded(decode_json, records[at : at + size], at) for at in range(0, len(records), size)]


def winners(stream, rule=Rule.ROLLING, shards=1, campaigns=CAMPAIGNS, **options):
    """The index of the campaign that won each impression, and the totals."""
    won_by = {}

    def note(shard, decided):
        won = np.where(decided.decisions["reason"] == Reason.ALLOCATED, decided.decisions["campaign"], 0)
        won_by.update(zip(decided.batch.impressions["offset"].tolist(), won.tolist(), strict=True))

    totals = Replay(campaigns, PlannerSettings(rule), shards, on_decided=note, **options).run(stream)
    return [won_by[offset] for offset in sorted(won_by)], totals


def test_greedy_earns_what_a_plain_loop_does():
    left, earned = dict(BUDGETS), 0
    for record in TRAFFIC:
        payable = [bid for bid in record["bids"] if bid["cost_micros"] <= left[bid["campaign"]]]
        if best := max(payable, key=lambda bid: bid["value_micros"], default=None):
            left[best["campaign"]] -= best["cost_micros"]
            earned += best["value_micros"]
    totals = Replay(CAMPAIGNS, GREEDY).run(batches(TRAFFIC))
    assert totals.value_micros == earned
    assert {each.id: each.budget_micros - each.spend_micros for each in totals.campaigns} == left


@pytest.mark.parametrize("delay_ms", [0, 5 * MINUTE])
@pytest.mark.parametrize("rule", Rule)
def test_every_impression_is_answered_within_every_budget(rule, delay_ms):
    won_by, totals = winners(batches(TRAFFIC), rule, shards=3, spend_delay_ms=delay_ms)
    assert totals.impressions == len(won_by) == len(TRAFFIC)
    assert [each.wins for each in totals.campaigns] == np.bincount(won_by)[1:].tolist()
    assert all(0 < each.spend_micros <= each.budget_micros for each in totals.campaigns)


def test_where_the_reader_cuts_the_stream_makes_no_difference():
    assert winners(batches(TRAFFIC, 37)) == winners(batches(TRAFFIC))


def test_no_decision_depends_on_a_later_impression():
    other_future = TRAFFIC[:900] + hour_of_traffic(seed=2)[900:]
    ours, theirs = winners(batches(TRAFFIC))[0], winners(batches(other_future))[0]
    assert ours[:900] == theirs[:900]
    assert ours != theirs


def test_an_edit_between_runs_takes_effect():
    replay, records = Replay([campaign("a", 250)], GREEDY), [impression(a=100) for _ in range(10)]
    first, second = batches(records, 5)
    assert replay.run([first]).spend_micros == 200
    replay.edit([campaign("a", 450)])
    assert replay.run([second]).spend_micros == 400


def test_an_outcome_frees_its_hold_for_later_impressions_only():
    records = [impression(START + 1000 * j, id=f"r{j}", a=100) for j in range(4)]
    lost = decoded(decode_outcomes, [{"id": "r0", "time": START + 1500, "won": False}])
    answers = []
    replay = Replay(
        [campaign("a", 100, billing="outcome")],
        GREEDY,
        on_decided=lambda _, decided: answers.extend(decided.decisions["cost_micros"].tolist()),
    )
    assert replay.run(batches(records), [lost]).held_micros == 100
    assert answers == [100, 0, 100, 0]


def test_prices_answer_a_burst_at_once_or_else_after_the_delay():
    """Two wins put the campaign far enough ahead to be priced out, with budget to spare."""
    calm = [impression(START + j, b=1) for j in range(10)]
    burst = [impression(START + 1000 * j, a=(40_000, 20_000)) for j in range(1, 40)]
    terms = [campaign("a", 10**6, end=START + HOUR)]
    at_once, late, later = (
        winners(batches(calm + burst), campaigns=terms, spend_delay_ms=ms)[0].count(1)
        for ms in (0, 8000, 16_000)
    )
    assert at_once <= 3
    assert at_once + 7 <= late <= at_once + 10
    assert at_once + 15 <= later <= at_once + 20


def test_a_short_delay_earns_about_what_none_does():
    prompt, late = (winners(batches(TRAFFIC), spend_delay_ms=ms)[1].value_micros for ms in (0, 1))
    assert late == pytest.approx(prompt, rel=0.01)
