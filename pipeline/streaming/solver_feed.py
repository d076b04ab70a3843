"""What the solver's process has yet to be told of the campaigns and the shards."""

import numpy as np

from pipeline.engine.bounds import HOUR_MS
from pipeline.engine.roster import Listing
from pipeline.engine.statement import Statement
from pipeline.prefix.campaign_table import CampaignTable

# An ended campaign stays in the plans for an hour or more, for its last price. Since any change of the
# listings costs a new plan, those that have ended leave together, a few times a day.
_STAY_MS, _LEAVE_EVERY_MS = HOUR_MS, 6 * HOUR_MS


class SolverFeed:
    def __init__(self) -> None:
        self._table, self._cutoff_ms = CampaignTable(), 0
        self._versions = np.empty(0, np.int64)  # by row, as the solver has them, or 0
        self._statements: dict[int, Statement] = {}
        self.has_listings = False

    def listings(self, table: CampaignTable, clock_ms: int) -> dict[int, Listing | None]:
        """By row, the live and lately ended campaigns that have changed, and None for those that leave."""
        cutoff_ms = (clock_ms - _STAY_MS) // _LEAVE_EVERY_MS * _LEAVE_EVERY_MS
        if table is self._table and cutoff_ms == self._cutoff_ms:
            return {}
        versions = np.where(table.until_ms > cutoff_ms, table.index["version"], 0)
        changed = np.flatnonzero(versions != np.pad(self._versions, (0, len(table) - len(self._versions))))
        self._table, self._cutoff_ms, self._versions = table, cutoff_ms, versions
        self.has_listings = bool(versions.any())
        return {
            row: Listing(table[row], version) if version else None
            for row, version in zip(changed.tolist(), versions[changed].tolist(), strict=True)
        }

    def statements(self, newest: dict[int, Statement]) -> list[Statement]:
        news = [each for shard, each in newest.items() if self._statements.get(shard) is not each]
        self._statements = dict(newest)
        return news
