"""Finds the parents that a campaign had when it won, and whether they all could serve then.

Each of them may have had several versions while the win was being decided, and those versions may name
different parents. So there can be several lineages. A win is held only to the campaigns that are in all.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from pipeline.audit.evidence import NEVER
from pipeline.audit.terms import History, Window
from pipeline.audit.tracing import Span
from pipeline.engine.bounds import MAX_LEVELS

# Each kind of finding and its words, from the first hurdle that a bid meets to the last.
_HURDLES = [
    ("flight", "had no flight then"),
    ("paused", "was paused"),
    ("paused", "was a house campaign, which cannot be a parent"),
    ("paused", "had a parent that was missing, or made a cycle or a fourth level"),
    ("daypart", "was outside its dayparts"),
]
_FLIGHT, _PAUSED, _HOUSE, _BAD_PARENT, _DAYPART = range(len(_HURDLES))
_OF_TIMETABLE = {"flight": _FLIGHT, "paused": _PAUSED, "daypart": _DAYPART}


class Payer(NamedTuple):
    """A campaign whose limits a win counts toward."""

    name: str
    window: Window
    days: set[int]  # The local days that it may have taken the impression's time to be in.


class Family(NamedTuple):
    payers: list[Payer]  # The winner, and then the parents that it surely had.
    top: str | None  # The top-level parent, or the winner if it had none. None if that is uncertain.
    may_have_goal: bool
    hurdle: tuple[str, str] | None  # If no lineage could serve: the kind of finding, and why.


class Versions:
    """The versions of every campaign, looked up by a span of a log."""

    def __init__(self, histories: Mapping[str, History]) -> None:
        self.histories = histories
        self._window = lru_cache(maxsize=4096)(History.window)

    def window(self, name: str, span: Span) -> Window | None:
        """None if the campaign did not exist yet."""
        history, log = self.histories.get(name), span.log
        if history is None or log is None:
            return history.whole if history else None
        first = max(0, history.index_of(log.version_at(history.key, span.first)))
        # Edits are sent more than once, so the removed part of a log may have held any that comes later.
        is_bounded = log.is_whole and not (log.is_earlier and span.last == NEVER)
        last = history.index_of(log.version_at(history.key, span.last)) if is_bounded else history.last
        return self._window(history, first, last) if last >= 0 else None

    def family(self, winner: str, window: Window, span: Span, time_ms: int) -> Family:
        hurdles: list[tuple[int, str]] = []

        def lineages_from(name: str, window: Window, level: int) -> Iterator[list[Payer]]:
            days_by_parent = defaultdict(set)
            for timetable in window.timetables:
                if hurdle := timetable.hurdle(time_ms):
                    hurdles.append((_OF_TIMETABLE[hurdle], name))
                elif level and timetable.house:
                    hurdles.append((_HOUSE, name))
                else:
                    days_by_parent[timetable.parent].add(timetable.local_day(time_ms))
            for parent, days in days_by_parent.items():
                payer = Payer(name, window, days)
                if parent is None:
                    yield [payer]
                elif level + 1 < MAX_LEVELS and (parents_window := self.window(parent, span)):
                    yield from ([payer, *above] for above in lineages_from(parent, parents_window, level + 1))
                else:
                    hurdles.append((_BAD_PARENT, winner))

        if lineages := list(lineages_from(winner, window, 0)):
            tops = {lineage[-1].name for lineage in lineages}
            return Family(
                payers=_in_all(lineages),
                top=tops.pop() if len(tops) == 1 else None,
                may_have_goal=any(payer.window.may_have_goal for lineage in lineages for payer in lineage),
                hurdle=None,
            )
        furthest, culprit = max(hurdles)
        kind, why = _HURDLES[furthest]
        why = f"which {why}" if culprit == winner else f"whose parent {culprit!r} {why}"
        return Family([Payer(winner, window, set())], top=None, may_have_goal=True, hurdle=(kind, why))


def _in_all(lineages: list[list[Payer]]) -> list[Payer]:
    common = {payer.name: payer for payer in lineages[0]}
    for lineage in lineages[1:]:
        days = {payer.name: payer.days for payer in lineage}
        common = {
            name: payer._replace(days=payer.days | days[name])
            for name, payer in common.items()
            if name in days
        }
    return list(common.values())
