"""The audit across a reshard. The simulator and tests/streaming/test_reshard.py show more of it."""

import pytest

from pipeline.audit.answers import Settling
from pipeline.audit.evidence import NEVER
from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.entries import Seal
from tests.audit.case import Case
from tests.scenario import DAY, HOUR, START, impression

CHECKPOINTED = dict.fromkeys(range(4), NEVER)


def reshard(case):
    for shard in (0, 1):
        case.append(Seal(), shard)
    case.edit(budget_micros=10**6)  # No shard takes what follows a Seal.
    case.auditor.begin_generation(2)
    case.positions = [0, 0]


def test_limits_count_the_wins_of_every_generation():
    case = Case(10, frequency_cap=FrequencyCap(1, HOUR))
    case.win(6)
    reshard(case)
    case.win(6, shard=1)
    assert case.kinds(checkpointed=CHECKPOINTED) == ["overspend", "frequency_cap"]


def test_a_new_shard_has_the_newest_version_that_any_old_one_had():
    case = Case()
    case.edit(status="paused", shards=[1])
    reshard(case)
    case.win()
    assert case.kinds(checkpointed=CHECKPOINTED) == ["paused"]


@pytest.mark.parametrize(("billed", "kinds"), [(4, []), (5, ["settlement"]), (None, ["unsettled"] * 2)])
def test_a_hold_is_followed_into_the_next_generation(billed, kinds):
    case = Case(billing="outcome")
    asked = case.win(5)
    reshard(case)
    case.settle(asked, cost_micros=4)
    if billed:
        case.record(asked, billed)
    settling = {0: Settling(0, range(0)), 1: Settling(1, range(0))}
    settling |= {2: Settling(0, range(case.settlements), START + DAY), 3: Settling(1, range(0), START + DAY)}
    assert case.kinds(checkpointed=CHECKPOINTED, settling=settling) == kinds


def test_an_input_that_came_after_a_seal_is_owed_no_answer_even_if_retention_has_removed_the_seal():
    case = Case()
    case.auditor.logs[0].sealed_at = case.positions[0] - 1
    case.admit(impression())
    case.auditor.begin_generation(2)
    assert case.kinds(checkpointed=CHECKPOINTED) == []
