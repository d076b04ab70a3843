"""A model of pacers that learn of spend late, put around shards that learn of it at once.

The books are copied several times in each delay. Prices and the planner go by the newest copy that is a
whole delay old. Limits go by the real books, so no budget is overspent.
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import Batch, take
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import Journal, JournalView
from pipeline.engine.ledger import Books
from pipeline.engine.quotes import Moment, requote
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, RosterView
from pipeline.engine.rules import PACE, Rule, barrier_price
from pipeline.engine.statement import Statement
from pipeline.engine.timetable import FOREVER_MS
from pipeline.offline.network import Network

COPIES_A_DELAY = 8


class _Copy(NamedTuple):
    """The books before any impression at `time_ms` or later, shard by shard."""

    time_ms: int
    purses: list[np.ndarray]
    lines: list[np.ndarray]


class SpendDelay:
    """Good until the campaigns are next edited."""

    def __init__(self, network: Network, rule: Rule, delay_ms: int) -> None:
        self._network, self._rule, self._delay_ms = network, int(rule), delay_ms
        network.never_retire()  # The copies go by index.
        self._tick_ms = max(delay_ms // COPIES_A_DELAY, 1)
        self._copies = deque([self._copy(0)])

    def as_known(self, statement: Statement) -> Statement:
        """The statement with its traffic up to date and its money late."""
        lines = self._copies[0].lines[statement.shard].copy()
        lines["funnel"], lines["price"] = statement.lines["funnel"], statement.lines["price"]
        return statement._replace(lines=lines)

    def send_impressions(self, batch: Batch, times_ms: np.ndarray) -> None:
        """`times_ms` has a time for each impression, and never falls."""
        cuts = np.flatnonzero(np.diff(times_ms // self._tick_ms)) + 1
        for start, end in pairwise([0, *cuts.tolist(), batch.size]):
            first_ms, last_ms = int(times_ms[start]), int(times_ms[end - 1])
            self._advance(first_ms // self._tick_ms * self._tick_ms)
            self._send_at_known_prices(take(batch, np.arange(start, end)), first_ms, last_ms)

    def _copy(self, time_ms: int) -> _Copy:
        purses = [shard.books.purses.copy() for shard in self._network.shards]
        return _Copy(time_ms, purses, [statement.lines for statement in self._network.statements()])

    def _advance(self, now_ms: int) -> None:
        copies = self._copies
        if now_ms > copies[-1].time_ms:
            copies.append(self._copy(now_ms))
        # Nothing was spent between the end of one copy's tick and the next copy.
        while len(copies) > 1 and copies[0].time_ms + self._tick_ms <= now_ms - self._delay_ms:
            copies.popleft()

    def _send_at_known_prices(self, batch: Batch, first_ms: int, last_ms: int) -> None:
        """A real pace would answer each win at once, so for this batch a flat one stands in for it."""
        shards, real_paces = self._network.shards, []
        for shard, purses in zip(shards, self._copies[0].purses, strict=True):
            books = shard.ledger.for_kernels
            known = books._replace(purses=purses, paces=books.paces.copy())
            real_paces.append(known.paces)
            flat = np.zeros(len(books.paces), PACE)
            flat["until_ms"], flat["step_ms"] = FOREVER_MS, self._tick_ms
            moment = Moment(first_ms, first_ms, shard.seen, self._rule, shard.format, is_stale=False)
            moments = moment, moment._replace(time_ms=last_ms, clock_ms=last_ms)
            # The copy may put purses away, and the shard must not see those.
            past_purses = Journal(shard.past_purses.columns).with_room(purses.size)
            _price_all(known, shard.roster.view, past_purses, moments, flat)
            shard.ledger.change(slice(None)).paces[:] = flat
        self._network.send_impressions(batch)
        for shard, paces in zip(shards, real_paces, strict=True):
            shard.ledger.change(slice(None), keep_quotes=True).paces[:] = paces


@kernel
def _price_all(
    known: Books, roster: RosterView, past_purses: JournalView, moments: tuple[Moment, ...], flat: np.ndarray
) -> None:
    """Give `flat` the engine's own price for each campaign, at the first moment when it may serve."""
    for campaign in range(UNKNOWN_CAMPAIGN + 1, len(flat)):
        for moment in moments:
            requote(known, roster, past_purses, campaign, moment)
            quote = known.quotes[campaign]
            if quote.refused_from_micros > 0:
                flat[campaign].price = quote.price
                if not roster.terms[campaign].asap:
                    flat[campaign].price += barrier_price(known.paces[campaign], quote.waits_from_micros - 1)
                break
