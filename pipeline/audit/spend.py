"""Checks budgets, daily and monthly caps and goals against the versions that they were charged under.

The shards' logs have no common order, but versions give one. After a cut no shard spends until all are
within the new limit. So if a charge was made under some version, all the charges of that version and of older
ones together are within its limit. A charge whose version is uncertain gets the loosest limit.

Where a held win has no settlement, as in format 1, its outcomes give only an upper bound on its bill, since
the hold may have expired. The sum of those bounds, less the ledger's spend, is what the campaign was not
billed. So any set of wins was billed at least the sum of its own bounds, less that unbilled amount.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from itertools import accumulate, groupby
from operator import itemgetter
from typing import NamedTuple

from pipeline.audit.evidence import FIRST_DAY, Evidence
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.terms import History


class _Limit(NamedTuple):
    kind: str  # of finding
    field: str  # of Campaign
    unit: str
    period: str  # The column of `charges` that has the first day of its period, or a constant.
    words: str  # A format for that day.


_LIMITS = (
    _Limit("overspend", "budget_micros", "micros", period="0", words="budget"),
    _Limit("daily_cap", "daily_cap_micros", "micros", period="day", words="daily cap on {:%Y-%m-%d}"),
    _Limit("monthly_cap", "monthly_cap_micros", "micros", period="month", words="monthly cap in {:%Y-%m}"),
    _Limit("goal", "goal", "impressions", period="0", words="goal"),
)


class _Charges:
    """The charges to one limit in one period, added up by the last version of their windows."""

    def __init__(self, charges: Iterable[tuple]) -> None:
        self._windows: set[tuple[int, int]] = set()
        self._least: Counter[int] = Counter()
        self._most: Counter[int] = Counter()
        for _, first, last, least, most in charges:
            self._windows.add((first, last))
            self._least[last] += least
            self._most[last] += most

    def excess(self, amounts: Sequence[int | None], funding: Callable[[int], int], unbilled: int) -> int:
        """The amount by which they surely passed the limit. `amounts` has the limit of each version."""
        lasts, excess = sorted(self._most), 0
        least = list(accumulate(self._least[last] for last in lasts))
        most = list(accumulate(self._most[last] for last in lasts))
        for first, last in self._windows:
            newest = funding(last)
            candidates, up_to = amounts[first : newest + 1], bisect_right(lasts, newest) - 1
            if None not in candidates:
                charged = max(least[up_to], most[up_to] - unbilled)
                excess = max(excess, charged - max(amount or 0 for amount in candidates))
        return excess


def check_spend(
    evidence: Evidence,
    logs: Sequence[ShardLog],
    histories: Mapping[str, History],
    *,
    most_micros: Mapping[str, int],
    spend_micros: Mapping[str, int],
) -> int:
    """Return the total overspend in micros, given the bound on each campaign's bills and its ledger."""
    total_micros = 0
    for name, history in histories.items():
        funding = _funding(history, logs)
        # Nothing bounds a click, so the ledger of a campaign that has had any says nothing of its holds.
        bounded_micros = 0 if "click" in history.whole.billings else spend_micros.get(name, 0)
        unbilled_micros = max(0, most_micros.get(name, 0) - bounded_micros)
        for limit in _LIMITS:
            amounts = [getattr(campaign, limit.field) for campaign in history.campaigns]
            if all(amount is None for amount in amounts):
                continue
            charges = evidence.query(
                f"""SELECT {limit.period} AS period, first, last, least, most FROM charges
                WHERE payer = ? AND unit = ? AND period NOT NULL ORDER BY period""",
                name,
                limit.unit,
            )
            for day, group in groupby(charges, itemgetter(0)):
                if excess := _Charges(group).excess(amounts, funding, unbilled_micros):
                    words = limit.words.format(FIRST_DAY + timedelta(day))
                    evidence.findings.add(limit.kind, f"{name!r} is {excess:,} {limit.unit} over its {words}")
                    total_micros += excess * (limit.kind == "overspend")
    return total_micros


def _funding(history: History, logs: Sequence[ShardLog]) -> Callable[[int], int]:
    """Return a function from a shard's version to the newest version whose money that shard can have had.

    A shard that knows of a raise may give some of it to one that does not, which then rightly spends it. Or
    it may say that it is out of debt, which lets the other spend its own share of the old limit.
    """
    if not all(log.is_whole for log in logs):
        return lambda _: history.last
    gifts = sorted(
        (history.index_of(own), history.index_of(givers))
        for log in logs
        for own, givers in log.funded_under.get(history.key, {}).items()
    )

    def newest(index: int) -> int:
        for own, givers in gifts:
            if own <= index < givers:
                index = givers
        return index

    return newest
