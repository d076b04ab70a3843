"""Limits on what a campaign may commit. A budget and a daily cap are two kinds of one thing.

A limit has an owner, a kind and an amount. Its kind cuts time into numbered periods, and the amount applies
afresh in each: a budget has one period, and a daily cap has one for each local day. A campaign lists only
the limits that it has, so one with no daily cap has a list of one.

The rest of the engine loops over that list, and over the kinds. All that tells kinds apart is in this file.
"""

from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS
from pipeline.engine.campaign import Campaign
from pipeline.engine.compiling import kernel
from pipeline.engine.reasons import Reason
from pipeline.engine.timetable import FOREVER_MS, day_end_ms


class LimitKind(IntEnum):
    BUDGET = 0
    DAILY_CAP = 1


class _KindRules(NamedTuple):
    field: str  # The field of Campaign that gives the amount, or None for no limit.
    refusal: Reason  # What a bid is told if it would pass the limit.
    slots: int  # How many of its periods a campaign keeps at hand. See periods.py.


_KINDS = {
    LimitKind.BUDGET: _KindRules(field="budget_micros", refusal=Reason.BUDGET, slots=1),
    LimitKind.DAILY_CAP: _KindRules(field="daily_cap_micros", refusal=Reason.DAILY_CAP, slots=9),
}

# The same table, in the form that kernels can read. A kind's slots end where the next one's begin.
KIND_COUNT = len(_KINDS)
REFUSALS = tuple(int(rules.refusal) for rules in _KINDS.values())
FIRST_SLOTS = (0, *accumulate(rules.slots for rules in _KINDS.values()))
KIND_OF_SLOT = [kind for kind, rules in _KINDS.items() for _ in range(rules.slots)]

LIMIT = np.dtype(
    [
        ("owner", "i8"),  # The campaign whose purses it bounds.
        ("kind", "i8"),
        ("amount_micros", "i8"),
        ("share_micros", "i8"),  # This shard's part of the amount, before any transfer.
        ("cut_at", "i8"),  # The last version of the owner that may have lowered the amount.
    ]
)


def amounts_of(campaign: Campaign) -> dict[LimitKind, int]:
    """The limits that a campaign has."""
    amounts = {kind: getattr(campaign, rules.field) for kind, rules in _KINDS.items()}
    return {kind: micros for kind, micros in amounts.items() if micros is not None}


def slots_of(kind: LimitKind) -> slice:
    return slice(FIRST_SLOTS[kind], FIRST_SLOTS[kind + 1])


@kernel
def period_of(kind: int, day: int) -> int:
    """The number of the period that a local day falls in."""
    return day if kind == LimitKind.DAILY_CAP.value else 0


@kernel
def day_after(kind: int, period: int) -> int:
    """The first local day after a period."""
    return period + 1 if kind == LimitKind.DAILY_CAP.value else FOREVER_MS // DAY_MS


@kernel
def period_end_ms(kind: int, terms: np.record, calendar: np.ndarray, time_ms: int) -> int:
    """When the period that holds a time ends, or the flight if that is sooner."""
    return day_end_ms(terms, calendar, time_ms) if kind == LimitKind.DAILY_CAP.value else terms.end_ms
