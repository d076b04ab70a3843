"""Each shard's newest statement, put together from its reports. traffic/patches.py takes them apart."""

import threading

import numpy as np

from pipeline.engine.ledger import extended
from pipeline.engine.statement import Statement
from pipeline.prefix.campaign_table import ABSENT, KeyFinder
from pipeline.traffic.patches import Patch


class ReportedShard:
    """Its lines are changed in place, and copied only when a whole statement is asked for."""

    def __init__(self, first: Statement, patch: Patch | None) -> None:
        self.newest = first  # It may lack lines.
        self.size = patch.size if patch else len(first.lines)
        self.version = int(first.lines["version"].max(initial=0))  # of the newest edit that it has
        self._lines = first.lines
        self._whole: Statement | None = first
        self._finder: KeyFinder | None = None  # None until the first patch, which copies the lines
        self._changing = threading.Lock()

    @property
    def is_whole(self) -> bool:
        return len(self._lines) == self.size

    def whole(self) -> Statement:
        """Any thread may call this."""
        with self._changing:
            if self._whole is None:
                self._whole = self.newest._replace(lines=_copy_of(self._lines))
            return self._whole

    def patch(self, statement: Statement, patch: Patch) -> bool:
        """False if the patch does not fit, and the lines must be gathered anew."""
        # Whoever runs a shard has the same lines at the same position, so a patch may reach further back.
        if not patch.since <= self.newest.position <= statement.position:
            return False
        with self._changing:
            lines = self._lines if self._finder else _copy_of(self._lines)
            if patch.retired_keys:
                lines, self._finder = lines.compress(~np.isin(lines["key"], patch.retired_keys)), None
            finder = self._finder or KeyFinder(lines["key"])
            places = finder.places_of(statement.lines["key"])
            is_new = places == ABSENT
            places[is_new] = len(lines) + np.arange(is_new.sum())
            lines = extended(lines, len(lines) + int(is_new.sum()))
            _as_bytes(lines)[places] = _as_bytes(statement.lines)
            self._finder = KeyFinder(lines["key"]) if is_new.any() else finder
            self._lines, self._whole, self.newest, self.size = lines, None, statement, patch.size
        self.version = max(self.version, int(statement.lines["version"].max(initial=0)))
        return len(lines) <= patch.size


class Reported:
    """One thread takes the reports, and any may ask for the statements."""

    def __init__(self, generation: int) -> None:
        self._generation = generation
        self._shards: dict[int, ReportedShard] = {}

    @property
    def shards(self) -> dict[int, ReportedShard]:
        """Those whose every line is known."""
        return {number: shard for number, shard in self._shards.copy().items() if shard.is_whole}

    @property
    def clock_ms(self) -> int:
        return max((shard.newest.clock_ms for shard in self._shards.copy().values()), default=0)

    def statements(self) -> list[Statement]:
        return [shard.whole() for shard in self.shards.values()]

    def take(self, statement: Statement | None, patch: Patch | None) -> bool:
        """Whether this is news. After a fault a shard repeats older, lower totals, which are not."""
        if statement is None or statement.generation != self._generation:
            return False
        known = self._shards.get(statement.shard)
        if known and known.is_whole and statement.position <= known.newest.position:
            return False
        if not (known and patch and known.patch(statement, patch)):
            self._shards[statement.shard] = ReportedShard(statement, patch)
        return True


def _as_bytes(lines: np.ndarray) -> np.ndarray:
    """numpy copies records field by field, which takes many times as long."""
    return lines.view(f"V{lines.itemsize}")


def _copy_of(lines: np.ndarray) -> np.ndarray:
    copy = np.empty(len(lines), lines.dtype)
    _as_bytes(copy)[:] = _as_bytes(lines)
    return copy
