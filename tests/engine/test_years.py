"""Retirement, resharding, delivery by day and the bound on capped wins, on the shards alone."""

from collections import Counter, defaultdict
from random import Random

import pytest
from msgspec.structs import replace

from pipeline.engine import delivery
from pipeline.engine.campaign import FrequencyCap, campaign_key
from pipeline.engine.entries import Seal, Tuning, Upgrade
from pipeline.engine.journal import Journal
from pipeline.errors import DualpaceError
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.settlements import format_day
from pipeline.storage.checkpoint import checkpoint_of, restore
from tests.scenario import DAY, HOUR, MINUTE, SECOND, START, Scenario, campaign, decoded, impression, traffic

HASTY = Tuning(proof_votes=5)
SHORT = {"end": START + DAY}
ALWAYS = {"end": None}


def tuned(*campaigns, tuning=HASTY, **options):
    scenario = Scenario(*campaigns, **options)
    scenario.network.deliver(dict.fromkeys(range(len(scenario.network.shards)), Upgrade(tuning)))
    return scenario


def pass_days(scenario, first, end):
    for half_day in range(2 * first, 2 * end):
        scenario.send(traffic(START + half_day * DAY // 2, 144, 5 * MINUTE))


def live(scenario):
    return {each.campaign.id for shard in scenario.network.shards for each in shard.roster.listings.values()}


def restart(scenario):
    for number, shard in enumerate(scenario.network.shards):
        before = checkpoint_of(shard, ())
        scenario.network.shards[number] = restore(number, shard.shards, before.pages | before.root)
        assert checkpoint_of(scenario.network.shards[number], ()) == before


@pytest.mark.parametrize("shards", [1, 3])
def test_an_ended_campaign_leaves_and_comes_back_with_its_spend(shards):
    scenario = tuned(old := campaign("old", 100, **SHORT), campaign("other", **ALWAYS), shards=shards)
    scenario.send(traffic(START, 7, old=10))
    pass_days(scenario, 0, 4)
    assert live(scenario) == {"other"} and scenario.total("spend_micros") == 70
    restart(scenario)
    assert scenario.reasons([impression(START + 4 * DAY, old=1)]) == ["flight"] and live(scenario) == {
        "other"
    }
    scenario.edit(replace(old, end_ms=START + 9 * DAY))
    assert scenario.winners(traffic(START + 4 * DAY, 9, old=10)).count("old") == 3


def test_a_bid_from_within_its_flight_or_a_parents_extension_revives_a_campaign():
    parent, child = campaign("p", 30, **SHORT), campaign("a", None, parent="p", **ALWAYS)
    scenario = tuned(parent, child, campaign("b", 5, pacing="asap", **SHORT), campaign("other", **ALWAYS))
    scenario.send([impression(a=20), impression(b=4)])
    pass_days(scenario, 0, 4)
    assert scenario.winners([impression(b=2), impression(b=1)]) == [None, "b"]
    scenario.edit(replace(parent, end_ms=None))
    assert live(scenario) >= {"a", "p"}
    assert scenario.winners(traffic(START + 4 * DAY, 3, a=10)) == ["a", None, None]


@pytest.mark.parametrize("shards", [None, 2], ids=["as it is", "resharded"])
def test_a_cap_does_not_start_afresh_when_wins_are_dropped_while_its_campaign_is_retired(shards, monkeypatch):
    monkeypatch.setattr(Journal, "page_rows", 1)
    scenario = tuned(
        campaign("a", frequency_cap=FrequencyCap(1, 3 * DAY), **SHORT), campaign("other", **ALWAYS)
    )
    assert scenario.winners([impression(START, "u", a=1)]) == ["a"]
    pass_days(scenario, 0, 9)
    assert live(scenario) == {"other"} and not len(scenario.network.shards[0].wins)
    restart(scenario)
    if shards:
        scenario.network.reshard(shards)
    assert scenario.reasons([impression(START + HOUR, "u", a=1)]) == ["too_late"]


def test_a_short_cap_does_not_start_afresh_when_a_longer_one_is_added_beside_it(monkeypatch):
    monkeypatch.setattr(Journal, "page_rows", 1)
    scenario = tuned(old := campaign("a", frequency_cap=FrequencyCap(1, HOUR)))
    assert scenario.winners([impression(START, "u", a=1)]) == ["a"]
    scenario.edit(replace(old, frequency_cap=(FrequencyCap(1, HOUR), FrequencyCap(3, 3 * DAY))))
    pass_days(scenario, 0, 1)
    assert scenario.reasons([impression(START + MINUTE, "u", a=1)]) == ["too_late"]
    assert scenario.winners([impression(START + 2 * HOUR, "u", a=1)]) == ["a"]


def test_a_clock_that_ran_ahead_retires_nothing_for_good():
    scenario = tuned(campaign("a", 10), campaign("other", end=START + 200 * DAY))
    scenario.send([*traffic(START, 50, a=0), impression(a=6)])
    pass_days(scenario, 100, 104)
    assert live(scenario) == {"other"}
    assert scenario.winners(traffic(START + HOUR, 9, a=1)).count("a") == 4


def test_an_outcome_never_reaches_the_next_campaign_to_have_an_index():
    first = [campaign(name, billing=name, **SHORT) for name in ("outcome", "click")]
    scenario = tuned(campaign("spare", **SHORT), *first, campaign("other", **ALWAYS))
    scenario.send([impression(id=name, **{name: 5}) for name in ("outcome", "click")])
    pass_days(scenario, 0, 4)
    assert live(scenario) == {"outcome", "click", "other"}
    pass_days(scenario, 4, 10)
    scenario.edit(campaign("x", **ALWAYS), campaign("y", **ALWAYS))
    scenario.settle(*({"id": name, "won": True, "cost_micros": 5} for name in ("outcome", "click")))
    assert live(scenario) == {"x", "y", "other"} and len(scenario.network.shards[0].roster.terms) == 5
    assert scenario.total("late") == scenario.total("spend_micros") == 0


def test_a_year_of_daily_campaigns_takes_a_few_days_worth_of_indexes():
    scenario = tuned()
    for day in range(100):
        flight = {"start": START + day * DAY, "end": START + (day + 1) * DAY}
        scenario.edit(*(campaign(f"{day}-{n}", 3, **flight) for n in range(10)))
        scenario.send(traffic(START + day * DAY, 48, 30 * MINUTE, **{f"{day}-{n}": 1 for n in range(10)}))
    assert len(scenario.network.shards[0].roster.terms) < 70 and scenario.total("spend_micros") == 3000


def test_at_the_limit_a_shard_refuses_capped_campaigns_until_old_wins_expire():
    capped = campaign("a", frequency_cap=FrequencyCap(1, HOUR))
    scenario = tuned(capped, campaign("b"), tuning=Tuning(proof_votes=5, capped_wins=100))
    assert scenario.winners(traffic(START, 150, a=2, b=1)) == ["a"] * 100 + ["b"] * 50
    assert scenario.reasons([impression(START, "u", a=1)]) == ["cap_memory"]
    pass_days(scenario, 0, 1)
    assert scenario.winners([impression(START + DAY, "u", a=1)]) == ["a"]


def delivered(scenario):
    network, totals = scenario.network, defaultdict(Counter)
    rows = [row for closing in network.closings for row in closing.rows]
    for row in rows + [row for shard in network.shards for row in delivery.unclosed(shard)]:
        totals[row.key, format_day(row.day)].update(dict(zip(row._fields[2:], row[2:], strict=True)))
    return {key: +amounts for key, amounts in totals.items()}


def published(scenario, campaigns):
    totals = defaultdict(Counter)
    for each in scenario.answers.values():
        if terms := campaigns.get(each["campaign"]):
            amounts = totals[campaign_key(terms.id), format_day(terms.local_day(each["time"]))]
            cost_field = {"allocation": "spend_micros", "outcome": "held_micros"}.get(terms.billing)
            amounts.update(wins=1, value_micros=each["value_micros"] * (terms.billing != "outcome"))
            amounts.update({cost_field: each["cost_micros"]} if cost_field else {})
    for each in scenario.settlements:
        if each["campaign"]:
            amounts = totals[campaign_key(each["campaign"]), each["day"]]
            amounts.update(spend_micros=each["billed_micros"], held_micros=-each["held_micros"])
            amounts.update(value_micros=each["value_micros"], late_micros=each["late_micros"])
    return {key: +amounts for key, amounts in totals.items()}


def test_limits_holds_and_delivery_stay_exact_through_reshards(monkeypatch):
    monkeypatch.setattr(delivery, "CLOSING_ROWS", 16)
    campaigns = [
        campaign("p", 3000, daily_cap_micros=700, utc_offsets=((0, HOUR), (START + 2 * DAY, 2 * HOUR))),
        campaign("held", parent="p", billing="outcome", hold_ms=12 * HOUR),
        campaign("clicked", parent="p", billing="click", hold_ms=DAY),
        campaign("capped", frequency_cap=FrequencyCap(2, None), utc_offsets=((0, -5 * HOUR),)),
        campaign("goal", goal=77, pacing="asap", start=START + 2 * DAY),
        campaign("short", 50, **SHORT),
        campaign("own", house=True),
    ]
    scenario, rng, outcomes = tuned(*campaigns, shards=4), Random(1), []
    for step in range(24):
        if step % 4 == 3:
            scenario.network.reshard([7, 2, 1, 5, 3, 4][step // 4])
            restart(scenario)
        scenario.settle(*outcomes)
        stream = [
            impression(START + step * 6 * HOUR + n * 3 * MINUTE, f"u{rng.randrange(30)}", **{name: 9})
            for n, name in enumerate(rng.choices(["held", "clicked", "capped", "goal", "short"], k=120))
        ]
        for each in stream[::5]:
            each.update(user=None, exclusion_key=each["id"])
        won = [each for each in scenario.send(stream) if each["campaign"] in ("held", "clicked")]
        outcomes = [
            {**each, "time": each["time"] + SECOND, "won": True, "cost_micros": 8} for each in won[::2]
        ]
    assert delivered(scenario) == published(scenario, {each.id: each for each in campaigns})
    assert {each["result"] for each in scenario.settlements} <= {"settled", "expired", "over_limit"}
    assert len({(each["shard"], each["number"]) for each in scenario.settlements}) == len(
        scenario.settlements
    )
    wins = Counter(each["campaign"] for each in scenario.answers.values())
    assert (wins["capped"], wins["goal"], wins["short"]) == (60, 77, 5) and "short" not in live(scenario)
    assert 2980 <= scenario.total("below_spend_micros") + scenario.total("below_held_micros") <= 3000


def test_inputs_that_come_again_after_a_reshard_are_not_answered_twice():
    scenario = Scenario(campaign("a"), shards=3)
    scenario.send(stream := traffic(START, 50, a=1))
    scenario.network.reshard(5)
    scenario.send(stream)
    assert len(scenario.rejects) == 50
    scenario._offset = 0
    scenario.send(stream)
    assert len(scenario.rejects) == 50 and scenario.total("spend_micros") == 50


def test_holds_and_outcomes_that_share_an_id_are_all_settled_after_their_shards_become_one():
    scenario = tuned(campaign("a", billing="outcome"), shards=8)
    for n in range(6):
        scenario.send([impression(START, f"u{n}", "x", a=5)])
    holds = scenario.total("held_micros") // 5
    scenario.send(impression(START, f"v{n}", f"y{n}", a=7) for n in range(9))
    scenario.settle(
        *({"id": f"y{n}", "time": START + MINUTE, "won": False} for n in range(9))
    )  # with no user
    scenario.network.reshard(1)
    pass_days(scenario, 0, 1)
    expired = [each["id"] for each in scenario.settlements if each["result"] == "expired"]
    assert expired.count("x") == holds > 1 and len(expired) > holds
    assert len(scenario.settlements) == len(expired) + 9
    assert not any(amounts["held_micros"] for amounts in delivered(scenario).values())


def test_what_format_1_left_is_kept_by_every_new_shard():
    capped = campaign("a", frequency_cap=FrequencyCap(2, DAY))
    scenario = Scenario(capped, campaign("b", billing="outcome"), shards=3, format=1)
    visits = [impression(START, f"u{n}", a=1) for n in range(20)]
    scenario.send([*visits, impression(id="x", b=5)])
    scenario.upgrade()
    scenario.settle({"id": "x", "won": True})
    for shards in (4, 2):
        scenario.network.reshard(shards)
    assert scenario.winners(impression(START, f"u{n % 20}", a=1) for n in range(60)).count("a") == 20
    scenario.send(visits)
    assert len(scenario.rejects) == 20
    assert delivered(scenario)[campaign_key("a"), "1970-01-01"] == Counter(
        wins=20, spend_micros=20, value_micros=20
    )


def test_a_reshard_waits_for_the_holds_of_format_1():
    scenario = Scenario(campaign("b", billing="outcome"), format=1)
    scenario.send([impression(b=5)])
    scenario.upgrade()
    with pytest.raises(DualpaceError, match="before the upgrade"):
        scenario.network.reshard(2)


def test_an_outcome_that_is_referred_while_the_shards_are_sealed_is_still_settled():
    scenario = Scenario(campaign("a", billing="outcome"), shards=2)
    slots = [impression(id=f"slot{n}", a=10) | {"exclusion_key": f"page{n}"} for n in range(20)]
    scenario.send(slots)
    outcomes = decoded(decode_outcomes, [{"id": each["id"], "time": START, "won": True} for each in slots])
    # One shard has its first Seal when a frozen worker wakes, and appends these.
    scenario.network.deliver({0: Seal(inputs_only=True)})
    scenario.network.send_outcomes(outcomes)
    assert 0 < len(scenario.settlements) < 20
    scenario.network.reshard(3)
    scenario.network.send_outcomes(outcomes)
    assert sorted(each["id"] for each in scenario.settlements) == sorted(each["id"] for each in slots)
    assert scenario.total("spend_micros") == 200
