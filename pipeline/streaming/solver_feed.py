"""What the solver's process has yet to be told of the campaigns and the shards, in small parts."""

import time
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import HOUR_MS
from pipeline.engine.roster import Listing
from pipeline.engine.statement import Statement
from pipeline.planning.coming_bids import STANDS_IN_MS
from pipeline.prefix.campaign_table import CampaignTable
from pipeline.prefix.reported import Reported
from pipeline.traffic.patches import Patch

# An ended campaign stays in the plans as a stand-in for those still to come. Since any change of the
# listings costs a new plan, those that have ended leave together, a few times a day.
_LEAVE_EVERY_MS = 6 * HOUR_MS
# For the same reason edits are passed on together, after a wait for each campaign beyond the first few.
# The shards have an edit at once, and pace its campaigns by themselves until the next plan.
_FEW_CAMPAIGNS, _WAIT_FOR_EACH_S = 1000, 0.001
_PART_CAMPAIGNS = 500


class ListingNews(NamedTuple):
    listings: dict[int, Listing | None]  # by their rows in the table. None removes one.


class ShardNews(NamedTuple):
    statement: Statement
    patch: Patch | None


News = ListingNews | ShardNews


class SolverFeed:
    """For one solver, from its start."""

    def __init__(self) -> None:
        self._table, self._cutoff_ms, self._next_edits_at = CampaignTable(), 0, 0.0
        self._versions = np.empty(0, np.int64)  # by row, as the solver has them, or 0
        # By shard, the reports since the last pass. A shard that is not here must be sent whole.
        self._unsent: dict[int, list[ShardNews]] = {}

    def has_edits_due(self, table: CampaignTable) -> bool:
        return table is not self._table and time.monotonic() >= self._next_edits_at

    def news(self, table: CampaignTable, reported: Reported, clock_ms: int) -> Iterator[News]:
        """The statements are those of this moment. The campaigns are decoded as they are sent."""
        return chain(self._listings(table, clock_ms), self._statements(reported))

    def _listings(self, table: CampaignTable, clock_ms: int) -> Iterator[ListingNews]:
        """The live and lately ended campaigns that have changed, and those that leave."""
        cutoff_ms = (clock_ms - STANDS_IN_MS) // _LEAVE_EVERY_MS * _LEAVE_EVERY_MS
        if cutoff_ms == self._cutoff_ms and not self.has_edits_due(table):
            return
        versions = np.where(table.until_ms > cutoff_ms, table.columns["version"], 0)
        changed = np.flatnonzero(versions != np.pad(self._versions, (0, len(table) - len(self._versions))))
        self._table, self._cutoff_ms, self._versions = table, cutoff_ms, versions
        if len(changed):
            wait_s = (np.count_nonzero(versions) - _FEW_CAMPAIGNS) * _WAIT_FOR_EACH_S
            self._next_edits_at = time.monotonic() + wait_s
        for first in range(0, len(changed), _PART_CAMPAIGNS):
            rows = changed[first : first + _PART_CAMPAIGNS]
            pairs = zip(rows.tolist(), versions[rows].tolist(), strict=True)
            yield ListingNews(
                {row: Listing(table[row], version) if version else None for row, version in pairs}
            )

    def note(self, statement: Statement, patch: Patch | None) -> None:
        """Keep a report that was news, unless the whole statement would be less to send."""
        if (unsent := self._unsent.get(statement.shard)) is not None:
            unsent.append(ShardNews(statement, patch))
            if patch is None or sum(len(each.statement.lines) for each in unsent) > patch.size:
                del self._unsent[statement.shard]

    def _statements(self, reported: Reported) -> list[ShardNews]:
        shards, unsent = reported.shards, self._unsent
        self._unsent = {number: [] for number in shards}
        return [
            news
            for number, shard in shards.items()
            for news in (unsent[number] if number in unsent else [ShardNews(shard.whole(), None)])
        ]
