"""What has passed between this shard and each other one, for every purse that they have traded."""

from collections.abc import Iterable

import numpy as np

from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.ledger import extended

PEER_BALANCE = np.dtype(
    [
        # The totals that this shard has given to the peer, and has taken from it.
        ("given", "i8"),
        ("taken", "i8"),
        # What the peer last said of its own purse, and in which of its messages.
        ("committed", "i8"),
        ("free", "i8"),
        ("solvent_at", "i8"),
        ("sequence", "i8"),
    ]
)

# One campaign's balances as they are stored: by kind of limit and period, then by shard, then by field.
StoredBalances = dict[tuple[int, int], list[list[int]]]


class PeerBalances:
    """A table with a row for each purse. A row outlives its purse's slot, as a past purse may come back."""

    def __init__(self, shards: int) -> None:
        self._cells = np.zeros((0, shards, PEER_BALANCE.itemsize // 8), np.int64)
        self._rows: dict[int, dict[tuple[int, int], int]] = {}  # by campaign, then by kind and period
        self._spare_rows: list[int] = []

    @property
    def table(self) -> np.ndarray:
        """PEER_BALANCE, by row and shard. It is good until a row is added."""
        return self._cells.view(PEER_BALANCE)[..., 0]

    @property
    def campaigns(self) -> list[int]:
        return list(self._rows)

    def row_of(self, campaign: int, kind: int, period: int) -> int:
        rows = self._rows.get(campaign)
        return rows.get((kind, period), NOT_FOUND) if rows else NOT_FOUND

    def add_row(self, campaign: int, kind: int, period: int) -> int:
        if not self._spare_rows:
            self._spare_rows.append(len(self._cells))
            self._cells = extended(self._cells, len(self._cells) + 1)
        row = self._rows.setdefault(campaign, {})[kind, period] = self._spare_rows.pop()
        self._cells[row] = 0
        return row

    def periods_of(self, campaign: int) -> list[tuple[int, int]]:
        """The kind and period of each of a campaign's rows."""
        return list(self._rows.get(campaign, ()))

    def drop_row(self, campaign: int, kind: int, period: int) -> None:
        self._spare_rows.append(self._rows[campaign].pop((kind, period)))
        if not self._rows[campaign]:
            del self._rows[campaign]

    def take(self, campaign: int) -> StoredBalances:
        """Remove a campaign's balances, and return them."""
        taken = self.stored([campaign]).get(campaign, {})
        self._spare_rows += self._rows.pop(campaign, {}).values()
        return taken

    def stored(self, campaigns: Iterable[int]) -> dict[int, StoredBalances]:
        """Those of the campaigns that have any."""
        return {
            campaign: {purse: self._cells[row].tolist() for purse, row in rows.items()}
            for campaign in campaigns
            if (rows := self._rows.get(campaign))
        }

    def load(self, stored: dict[int, StoredBalances]) -> None:
        for campaign, balances in stored.items():
            for (kind, period), peers in balances.items():
                row = self.add_row(campaign, kind, period)
                self._cells[row] = peers
