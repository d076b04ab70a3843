"""Statements with only the lines that have changed, so that a report costs little with many campaigns.

Each also has a few unchanged lines, in turn, so that a reader who starts late soon has them all.
prefix/reported.py puts the statements together again.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine import format1
from pipeline.engine.ledger import extended
from pipeline.engine.shard import Shard
from pipeline.engine.statement import Statement, statement_of

CYCLE_REPORTS = 32  # Any so many reports of a shard in a row have every line.
LEAST_LINES = 500  # With no more campaigns than this, every statement is whole.


class Patch(NamedTuple):
    """What is known of the lines that a statement leaves out."""

    since: int  # They are as they were at this position of the log.
    size: int  # how many lines the whole statement has
    retired_keys: list[int]  # of the campaigns that have lost their lines since then


class Patcher:
    """Remembers what one shard has reported."""

    def __init__(self) -> None:
        self.start_again()

    def start_again(self) -> None:
        """Make the next statement whole."""
        self._stamps = np.zeros(0, np.int64)  # by index: a number that rises whenever the books there change
        self._keys = np.zeros(0, np.int64)
        self._position = self._turn = 0

    def statement_of(self, shard: Shard) -> tuple[Statement, Patch | None]:
        """The patch is None if the statement is whole."""
        roster, books, live = shard.roster, shard.books, shard.roster.live
        if len(live) <= LEAST_LINES or shard.format == format1.FORMAT:
            self.start_again()
            return statement_of(shard, live_only=True), None
        stamps = roster.revisions[live] + books.accounts["revision"][live] + books.funnel[live].sum(axis=1)
        self._stamps = extended(self._stamps, len(roster.terms))
        # What awaited clicks are expected to cost changes with the clock alone.
        is_due = (stamps != self._stamps[live]) | (books.accounts["awaited_micros"][live] != 0)
        turns = min(CYCLE_REPORTS, len(live) // LEAST_LINES)
        keys = roster.terms["key"][live]
        is_due |= keys % turns == self._turn % turns
        retired = [] if np.array_equal(keys, self._keys) else np.setdiff1d(self._keys, keys, True).tolist()
        patch = Patch(since=self._position, size=len(live), retired_keys=retired)
        self._stamps[live], self._keys = stamps, keys
        self._position, self._turn = shard.progress.position, self._turn + 1
        return statement_of(shard, live_only=True, campaigns=live[is_due]), None if is_due.all() else patch
