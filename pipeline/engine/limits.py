"""Limits on what a campaign may commit. A budget, a daily cap, a monthly cap and a goal are kinds of limit.

A limit has an owner, a kind and an amount. The kind gives its unit, which is micros or impressions, and cuts
time into numbered periods. The amount applies afresh in each: a budget has one period, and a daily cap has
one for each local day. A campaign lists only the limits that it has, so its list may be empty.

The rest of the engine loops over that list, and over the kinds. All that tells kinds apart is in this file.
"""

from enum import IntEnum
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS
from pipeline.engine.campaign import Campaign
from pipeline.engine.compiling import kernel
from pipeline.engine.reasons import Reason
from pipeline.engine.timetable import FOREVER_MS, day_end_ms, first_day_of, month_of


class LimitKind(IntEnum):
    BUDGET = 0
    DAILY_CAP = 1
    MONTHLY_CAP = 2
    GOAL = 3


class _KindRules(NamedTuple):
    field: str  # The field of Campaign that gives the amount, or None for no limit.
    refusal: Reason  # What a bid is told if it would pass the limit.
    slots: int  # How many of its periods a campaign keeps at hand. See periods.py.
    is_money: bool = True  # Otherwise it counts impressions.


_KINDS = {
    LimitKind.BUDGET: _KindRules(field="budget_micros", refusal=Reason.BUDGET, slots=1),
    LimitKind.DAILY_CAP: _KindRules(field="daily_cap_micros", refusal=Reason.DAILY_CAP, slots=9),
    LimitKind.MONTHLY_CAP: _KindRules(field="monthly_cap_micros", refusal=Reason.MONTHLY_CAP, slots=3),
    LimitKind.GOAL: _KindRules(field="goal", refusal=Reason.GOAL, slots=1, is_money=False),
}

# The same table, in the form that kernels can read. A kind's slots end where the next one's begin.
KIND_COUNT = len(_KINDS)
REFUSALS = tuple(int(rules.refusal) for rules in _KINDS.values())
IS_MONEY = tuple(rules.is_money for rules in _KINDS.values())
FIRST_SLOTS = (0, *accumulate(rules.slots for rules in _KINDS.values()))
_amounts = attrgetter(*(rules.field for rules in _KINDS.values()))
KIND_OF_SLOT = [kind for kind, rules in _KINDS.items() for _ in range(rules.slots)]

LIMIT = np.dtype(
    [
        ("kind", "i8"),
        ("amount", "i8"),  # In the kind's unit, as is the share.
        ("share", "i8"),  # This shard's part of the amount, before any transfer.
        ("cut_at", "i8"),  # The last version of the owner that may have lowered the amount.
    ]
)


def amounts_of(campaign: Campaign) -> dict[LimitKind, int]:
    """The limits that a campaign has."""
    return {
        kind: amount for kind, amount in zip(_KINDS, _amounts(campaign), strict=True) if amount is not None
    }


def slots_of(kind: LimitKind) -> slice:
    return slice(FIRST_SLOTS[kind], FIRST_SLOTS[kind + 1])


@kernel
def period_of(kind: int, day: int) -> int:
    """The number of the period that a local day falls in. A limit on the whole flight has only period 0."""
    if kind == LimitKind.MONTHLY_CAP.value:
        return month_of(day)
    return day if kind == LimitKind.DAILY_CAP.value else 0


@kernel
def day_after(kind: int, period: int) -> int:
    """The first local day after a period."""
    if kind == LimitKind.MONTHLY_CAP.value:
        return first_day_of(period + 1)
    return period + 1 if kind == LimitKind.DAILY_CAP.value else FOREVER_MS // DAY_MS


@kernel
def period_end_ms(kind: int, terms: np.record, calendar: np.ndarray, time_ms: int, day: int) -> int:
    """When the period that holds a time and its local day ends, or the flight if that is sooner.

    It is for pacing, and can be an hour out in a month in which the clocks change.
    """
    period = period_of(kind, day)
    if not period:
        return terms.end_ms
    later_days = day_after(kind, period) - day - 1
    return min(day_end_ms(terms, calendar, time_ms) + later_days * DAY_MS, terms.end_ms)
