"""Checks budgets and daily caps against the versions that the wins were decided under.

The shards' logs have no common order, but versions give one. After a cut no shard spends until all are
within the new limit. So if a win was decided under some version, all the wins of that version and of older
ones together are within its limit. A win whose version is uncertain gets the loosest limit.

Under billing on outcome, the outcomes give only an upper bound on each win's bill, since its hold may have
expired. The sum of those bounds, less the ledger's spend, is what the campaign was not billed. So any set
of wins was billed at least the sum of its own bounds, less that unbilled amount.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, timedelta
from itertools import accumulate, groupby
from operator import itemgetter

from pipeline.audit.evidence import Evidence
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.terms import History


class _Spend:
    """The wins that count toward one limit, added up by the last version of their windows."""

    def __init__(self, wins: Iterable[tuple]) -> None:
        self._windows: set[tuple[int, int]] = set()
        self._least_micros: Counter[int] = Counter()
        self.most_micros: Counter[int] = Counter()
        for *_, first, last, least_micros, most_micros in wins:
            self._windows.add((first, last))
            self._least_micros[last] += least_micros
            self.most_micros[last] += most_micros

    def excess_micros(
        self, limits: Sequence[int | None], funding: Callable[[int], int], unbilled_micros: int
    ) -> int:
        """The amount by which these wins surely passed the limit. `limits` has one for each version."""
        lasts, excess_micros = sorted(self.most_micros), 0
        least = list(accumulate(self._least_micros[last] for last in lasts))
        most = list(accumulate(self.most_micros[last] for last in lasts))
        for first, last in self._windows:
            newest = funding(last)
            candidates, up_to = limits[first : newest + 1], bisect_right(lasts, newest) - 1
            if None not in candidates:
                billed_micros = max(least[up_to], most[up_to] - unbilled_micros)
                excess_micros = max(excess_micros, billed_micros - max(limit or 0 for limit in candidates))
        return excess_micros


def check_spend(
    evidence: Evidence, logs: Sequence[ShardLog], histories: Mapping[str, History], spend: Mapping[str, int]
) -> int:
    """Return the total overspend in micros. `spend` is the ledger's spend of each campaign, in micros."""
    findings, total_micros = evidence.findings, 0
    wins = "SELECT day, first, last, least_micros, most_micros FROM wins WHERE campaign = ? AND cost_micros"
    for name, history in histories.items():
        whole, funding = _Spend(evidence.query(wins, name)), _funding(history, logs)
        unbilled_micros = max(0, whole.most_micros.total() - spend.get(name, 0))
        budgets = [campaign.budget_micros for campaign in history.campaigns]
        if excess := whole.excess_micros(budgets, funding, unbilled_micros):
            findings.add("overspend", f"{name!r} is {excess:,} micros over its budget")
            total_micros += excess
        caps = [campaign.daily_cap_micros for campaign in history.campaigns]
        if all(cap is None for cap in caps):
            continue
        for day, group in groupby(evidence.query(f"{wins} AND day ORDER BY day", name), itemgetter(0)):
            if excess := _Spend(group).excess_micros(caps, funding, unbilled_micros):
                on = date(1970, 1, 1) + timedelta(day)
                findings.add("daily_cap", f"{name!r} is {excess:,} micros over its daily cap on {on}")
    return total_micros


def _funding(history: History, logs: Sequence[ShardLog]) -> Callable[[int], int]:
    """Return a function from a shard's version to the newest version whose money that shard can have had.

    A shard that knows of a raise may give some of it to one that does not, which then rightly spends it.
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
