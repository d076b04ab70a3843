import json

import pytest

from pipeline.audit.tally import Booked, Tally
from pipeline.engine.campaign import FrequencyCap
from tests.scenario import DAY, HOUR, START, campaign

CAMPAIGN = campaign("a", 100, daily_cap_micros=60, frequency_cap=FrequencyCap(1, HOUR))


def tally_of(*wins, versions=(CAMPAIGN,)):
    tally = Tally({"a": versions})
    for id_, user, time, cost in wins:
        record = {"id": id_, "user": user, "time": START + time, "campaign": "a", "cost_micros": cost}
        tally.add(id_.encode(), json.dumps(record).encode())
    return tally


@pytest.mark.parametrize(
    ("wins", "kinds"),
    [
        ([("1", "u", 0, 60), ("1", "u", 0, 60), ("2", "u", DAY, 30), ("3", "u", DAY + HOUR, 10)], []),
        ([("1", "u", 0, 60), ("2", "u", DAY, 41)], ["overspend"]),
        ([("1", "u", 0, 60), ("2", "v", DAY - 1, 1)], ["daily_cap"]),
        ([("1", "u", HOUR - 1, 1), ("2", "u", 0, 1)], ["frequency_cap"]),
        ([("1", None, 0, 1)], ["frequency_cap"]),
        ([("1", "u", 0, 1), ("1", "u", 0, 2)], ["contradiction"]),
        ([("1", "u", -1, 1)], ["flight"]),
        ([("1", "u", 0, "1")], ["malformed"]),
    ],
)
def test_findings(wins, kinds):
    assert [finding.kind for finding in tally_of(*wins).findings()] == kinds


def test_spend_from_before_a_cut_is_no_overspend():
    assert tally_of(("1", "u", 0, 40), versions=(campaign("a", 100), campaign("a", 30))).findings() == []


@pytest.mark.parametrize(("spend", "differences"), [(39, 1), (40, 0), (41, 1)])
def test_the_ledger_must_equal_the_allocations(spend, differences):
    tally, ledger = tally_of(("1", "u", 0, 40)), {"a": Booked(spend, 0, 1)}
    assert len([*tally.unanswered_in(ledger), *tally.unbooked_in(ledger)]) == differences
