"""One shard: a deterministic state machine over its log. The worker, replay and the simulator all run it."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from pipeline.engine import caps, holds
from pipeline.engine.batch import Batch, take
from pipeline.engine.clock import CLOCK
from pipeline.engine.decide import DECISION, Market, decide, screen
from pipeline.engine.entries import Edit, Entry, Impressions, Outcomes, Plan, Source, Timeout, Transfer
from pipeline.engine.exchange import Exchange, Needs
from pipeline.engine.journal import PAGE_ROWS, Journal
from pipeline.engine.ledger import WHOLE_FLIGHT, Books
from pipeline.engine.limits import (
    CLOSED_HOLD_COUNT,
    CLOSED_HOLD_MS,
    HOUR_MS,
    MAX_BIDS,
    MAX_BUDGET_MICROS,
    MAX_WAITING_BIDS,
    MAX_WAITING_IMPRESSIONS,
    REPEAT_COUNT,
)
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_ROW, Roster, extended, look_up, relist
from pipeline.engine.rules import PACE, Rule, unclipped_price

_MAX_ROUNDS = 8
_SWEEP_MS = 12 * HOUR_MS


class Decided(NamedTuple):
    """What became of each impression of a batch. One left UNDECIDED comes again in a later Decided."""

    source: Source
    batch: Batch
    decisions: np.ndarray  # DECISION


class Effects(NamedTuple):
    """What applying an entry asks its caller to publish, before any checkpoint that covers the entry."""

    decided: list[Decided]
    transfers: list[Transfer]


class Waiting(NamedTuple):
    """Impressions whose best bid needs money from other shards."""

    source: Source
    batch: Batch
    bids: list[tuple[int, int, int]]  # (row, day, cost) of each one's best
    rounds: int


class Progress(Struct, array_like=True):
    position: int = 0  # the offset of the next entry
    rule: int = Rule.ROLLING
    plan_clock_ms: int = 0
    sources: dict[Source, tuple[int, int]] = field(default_factory=dict)  # the last (offset, row) of each
    reasons: list[int] = field(default_factory=lambda: [0] * len(Reason))
    sweep_at_rows: int = 0
    sweep_at_ms: int = 0


class Shard:
    def __init__(self, number: int = 0, shards: int = 1) -> None:
        self.number, self.shards = number, shards
        self.progress = Progress()
        self.roster = Roster((), number, shards)
        self.books = Books.empty(PACE)
        self.clocks, self.desks = np.zeros(1, CLOCK), np.zeros(1, holds.DESK)
        self.ids, self.wins, self.holds = Journal(2), Journal(caps.COLUMNS), Journal(holds.COLUMNS)
        self.exchange = Exchange(number, shards, self.roster, self.books)
        self.waiting: list[Waiting] = []
        self._decided: list[Decided] = []
        self._scratch = np.empty(MAX_BIDS), np.empty(MAX_BIDS, np.uint32)
        # Views of single fields: reading a field by name would cost more than deciding a small batch.
        self._now_ms, self._seen = self.clocks["now_ms"], self.clocks["seen"]
        self._released = self.desks["released"]

    @property
    def clock_ms(self) -> int:
        return self._now_ms.item()

    @property
    def seen(self) -> int:
        return self._seen.item()

    @property
    def open_round(self) -> int | None:
        """The round whose replies are awaited. If they stay away, the owner appends a Timeout."""
        return self.exchange.talks.round if self.exchange.talks.awaited else None

    def apply(self, entry: Entry) -> Effects:
        """Apply the entry at `progress.position`."""
        match entry:
            case Impressions():
                self._take_impressions(entry)
            case Outcomes():
                self._take_outcomes(entry)
            case Edit():
                self._take_edit(entry)
            case Plan():
                self._take_plan(entry)
            case Transfer():
                self._take_transfer(entry)
            case Timeout():
                self.exchange.time_out(entry.round)
        self._serve_waiting()
        if self._released.item():
            self._released[0] = 0
            self.exchange.announce_releases(self.clock_ms)
        self.sweep()
        self.progress.position += 1
        effects = Effects(self._decided, self.exchange.outbox)
        self._decided, self.exchange.outbox = [], []
        return effects

    def fit_books(self) -> None:
        """Give every campaign on the roster its rows."""
        self.books = self.exchange.books = Books(
            *(extended(array, len(self.roster.terms)) for array in self.books)
        )

    def market(self, impressions: int) -> Market:
        """The kernels' view, with room to decide so many impressions."""
        self.wins.reserve(impressions)
        self.holds.reserve(2 * impressions)
        roster = self.roster
        return Market(
            self.books,
            roster.terms,
            roster.calendar,
            roster.houses,
            self.wins.rows,
            self.holds.rows,
            self.desks,
            *self._scratch,
        )

    def _take_impressions(self, entry: Impressions) -> None:
        batch, sources = entry.batch, self.progress.sources
        last = sources.get(entry.source, (-1, 0))
        self._use_rule(entry.rule)
        decisions = np.zeros(batch.size, DECISION)
        self.ids.reserve(batch.size)
        screen(self.clocks, self.ids.rows, self.holds.rows, self.desks, batch.rows, *last, decisions)
        if batch.size:
            _, _, offset, _, _, row, _, _ = batch.rows.item(-1)
            sources[entry.source] = max(last, (offset, row))
        self._decide(entry.source, batch, decisions, rounds=0)

    def _decide(self, source: Source, batch: Batch, decisions: np.ndarray, rounds: int) -> None:
        rows = np.empty(len(batch.keys), np.int64)
        look_up(self.roster.by_key, batch.keys, rows)
        rule, room = int(self.progress.rule), self._waiting_room(rounds)
        at = 0
        while (at := decide(self.market(batch.size), batch, rows, rule, room, at, decisions)) < batch.size:
            self._expire_holds(int(decisions["clock_ms"][at]))
        counts = np.bincount(decisions["reason"], minlength=len(Reason)).tolist()
        if counts[Reason.UNDECIDED]:
            undecided = np.flatnonzero(decisions["reason"] == Reason.UNDECIDED)
            bids = decisions[undecided][["row", "day", "cost_micros"]].tolist()
            self.waiting.append(Waiting(source, take(batch, undecided), bids, rounds))
            counts[Reason.UNDECIDED] = 0
        self.progress.reasons = [old + new for old, new in zip(self.progress.reasons, counts, strict=True)]
        self._decided.append(Decided(source, batch, decisions))

    def _waiting_room(self, rounds: int) -> np.ndarray:
        impressions, bids = MAX_WAITING_IMPRESSIONS if rounds < _MAX_ROUNDS else 0, MAX_WAITING_BIDS
        for waiting in self.waiting:
            impressions, bids = impressions - waiting.batch.size, bids - len(waiting.batch.cost)
        return np.array([impressions, bids])

    def _needs(self) -> Needs:
        by_day: Counter[tuple[int, int]] = Counter()
        for waiting in self.waiting:
            for row, day, cost in waiting.bids:
                by_day[row, day] += cost
        needs: Counter[tuple[int, int]] = Counter()
        for (row, day), micros in by_day.items():
            for purse in self.exchange.short_purses(row, day, micros):
                needs[purse] += micros
        return needs

    def _serve_waiting(self) -> None:
        """When a round is over, try the waiting impressions again, and ask again for those still short."""
        while self.waiting and self.open_round is None:
            if self.exchange.talks.asked is None:
                self.exchange.ask(self._needs(), self.clock_ms)
                continue
            self.exchange.close_round(self.clock_ms)
            queue, self.waiting = self.waiting, []
            for waiting in queue:
                decisions = np.zeros(waiting.batch.size, DECISION)
                decisions["reason"], decisions["clock_ms"] = Reason.UNDECIDED, self.clock_ms
                decisions["seen"] = self.seen
                self._decide(waiting.source, waiting.batch, decisions, waiting.rounds + 1)

    def _take_transfer(self, transfer: Transfer) -> None:
        # A shard with no traffic of its own must still open today's purses, and let its holds expire.
        if transfer.clock_ms > self.clock_ms:
            self._now_ms[0] = transfer.clock_ms
            if transfer.clock_ms >= self.desks["next_expiry_ms"][0]:
                self._expire_holds(transfer.clock_ms)
        self.exchange.receive(transfer, self._needs(), self.clock_ms)

    def _take_outcomes(self, entry: Outcomes) -> None:
        last_offset, _ = self.progress.sources.get(entry.source, (-1, 0))
        fresh = entry.rows[entry.rows["offset"] > last_offset]
        if len(fresh):
            self.progress.sources[entry.source] = int(fresh["offset"][-1]), 0
            self.holds.reserve(len(fresh))
            holds.settle(self.books, self.holds.rows, self.desks, fresh, self.clock_ms)

    def _expire_holds(self, clock_ms: int) -> None:
        self.holds.reserve(len(self.holds) - int(self.desks["cursor"][0]))
        holds.expire(self.books, self.holds.rows, self.desks, clock_ms)

    def _take_edit(self, edit: Edit) -> None:
        listings = []
        for change in edit.changes:
            old = self.roster.listing(change.campaign.id)
            if old is None or old.version < edit.version:
                listings.append(relist(old, change.campaign, edit.version, change.previous))
        if not listings:
            return
        rows = self.roster.update(listings)
        self.fit_books()
        self.books.touch(rows)
        for row in rows:
            # The old target is void. The price stands until the pace is renewed at the next bid.
            pace = self.books.paces[row]
            committed = int(self.books.purses[row, WHOLE_FLIGHT]["committed_micros"])
            if pace["until_ms"]:
                pace["price"] = max(0.0, unclipped_price(pace, committed, self.clock_ms, self.seen))
                pace["anchor_micros"], pace["micros_per_impression"], pace["until_ms"] = committed, 0, 0

    def _use_rule(self, rule: int) -> None:
        if rule != self.progress.rule:
            self.progress.rule = rule
            self.books.paces.fill(0)
            self.books.touch(slice(None))

    def _take_plan(self, plan: Plan) -> None:
        if not self.seen:
            self._use_rule(plan.rule)
        if plan.rule != self.progress.rule or plan.clock_ms < min(self.progress.plan_clock_ms, self.clock_ms):
            return
        self.progress.plan_clock_ms = plan.clock_ms
        rows = np.empty(len(plan.keys), np.int64)
        look_up(self.roster.by_key, plan.keys, rows)
        usable = (rows != UNKNOWN_ROW) & (self.roster.terms["version"][rows] == plan.versions)
        for name in PACE.names or ():
            usable &= np.abs(plan.paces[name].astype(float)) <= 2 * MAX_BUDGET_MICROS
        self.books.paces[rows[usable]] = plan.paces[usable]
        self.books.touch(rows[usable])

    def sweep(self) -> None:
        """Forget what has expired, whenever the journals have grown by a third or the clock by half a day."""
        progress, now_ms = self.progress, self.clock_ms
        written = self.seen + self.holds.tail
        if written < progress.sweep_at_rows and now_ms < progress.sweep_at_ms:
            return
        self.ids.drop_front(max(len(self.ids) - REPEAT_COUNT, self.ids.expired_front(now_ms)))
        self.wins.drop_expired(now_ms)
        closed = max(len(self.holds) - CLOSED_HOLD_COUNT, self.holds.expired_front(now_ms - CLOSED_HOLD_MS))
        self.desks["cursor"] -= self.holds.drop_front(min(closed, int(self.desks["cursor"][0])))
        largest = max(len(self.ids), len(self.wins), len(self.holds))
        progress.sweep_at_rows, progress.sweep_at_ms = written + largest // 3 + PAGE_ROWS, now_ms + _SWEEP_MS
