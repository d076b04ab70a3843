"""Checking budgets and daily caps against the versions that the wins were decided under.

The shards' logs have no common order, but versions give one. After a cut no shard spends until all are
within the new limit. So if a win was decided under some version, all the wins of that version and of older
ones together are within its limit. A win with a window of versions gets the loosest of them.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import accumulate, groupby
from operator import itemgetter

from pipeline.audit.evidence import Evidence
from pipeline.audit.findings import Findings
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.terms import History


def check_budgets(
    evidence: Evidence, logs: Sequence[ShardLog], histories: Mapping[str, History], findings: Findings
) -> int:
    """Returns the overspend of all campaigns together, in micros."""
    total_micros = 0
    wins = evidence.query(
        "SELECT campaign, first, last, billed_micros FROM wins WHERE cost_micros ORDER BY campaign"
    )
    for name, group in groupby(wins, itemgetter(0)):
        history = histories[name]
        limits = [campaign.budget_micros for campaign in history.campaigns]
        if excess := max(_excesses(group, limits, _funding(history, logs)), default=0):
            findings.add("overspend", f"{name!r} is {excess:,} micros over its budget")
            total_micros += excess
    return total_micros


def check_daily_caps(
    evidence: Evidence, logs: Sequence[ShardLog], histories: Mapping[str, History], findings: Findings
) -> None:
    wins = evidence.query(
        """SELECT campaign, day, first, last, day_micros FROM wins
        WHERE cost_micros AND day IS NOT NULL ORDER BY campaign, day"""
    )
    for name, of_campaign in groupby(wins, itemgetter(0)):
        history = histories[name]
        limits = [campaign.daily_cap_micros for campaign in history.campaigns]
        funding = _funding(history, logs)
        for day, group in groupby(of_campaign, itemgetter(1)):
            if excess := max(_excesses(group, limits, funding), default=0):
                on = date(1970, 1, 1) + timedelta(day)
                findings.add("daily_cap", f"{name!r} is {excess:,} micros over its daily cap on {on}")


def _funding(history: History, logs: Sequence[ShardLog]) -> Callable[[int], int]:
    """For a version, the newest whose money can have reached the shards that had it or an older one.

    A shard that has a raise already may give some of it to one that has not, which then rightly spends it.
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


def _excesses(
    wins: Iterable[tuple], limits: Sequence[int | None], funding: Callable[[int], int]
) -> Iterator[int]:
    """The amount over one limit, for each window that has one. A win ends in (first, last, micros)."""
    windows: set[tuple[int, int]] = set()
    by_last: Counter[int] = Counter()
    for *_, first, last, micros in wins:
        windows.add((first, last))
        by_last[last] += micros
    lasts = sorted(by_last)
    totals = list(accumulate(by_last[last] for last in lasts))
    for first, last in windows:
        newest = funding(last)
        candidates = limits[first : newest + 1]
        if None not in candidates:
            excess = totals[bisect_right(lasts, newest) - 1] - max(limit or 0 for limit in candidates)
            if excess > 0:
                yield excess
