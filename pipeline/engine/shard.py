"""One shard: a deterministic state machine over its log. The worker, replay and the simulator all run it."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from pipeline.engine import caps, format1, holds, invariants
from pipeline.engine import periods as days
from pipeline.engine.batch import Batch, take
from pipeline.engine.bounds import (
    MAX_BIDS,
    MAX_BUDGET_MICROS,
    MAX_WAITING_BIDS,
    MAX_WAITING_IMPRESSIONS,
    MINUTE_MS,
)
from pipeline.engine.clock import CLOCK, UNSET, is_proven
from pipeline.engine.decide import DECISION, Market, decide, note_again, screen
from pipeline.engine.entries import (
    FORMAT_VERSION,
    Edit,
    Entry,
    Impressions,
    Outcomes,
    Plan,
    Source,
    Timeout,
    Transfer,
    Tuning,
    Upgrade,
)
from pipeline.engine.exchange import Exchange, Needs
from pipeline.engine.forgetting import sweep
from pipeline.engine.journal import Journal
from pipeline.engine.ledger import SLOTS, WHOLE_FLIGHT, Books
from pipeline.engine.positions import Positions, note_seen, seen_until
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster, extended, look_up, relist
from pipeline.engine.rules import PACE, Rule, unclipped_price
from pipeline.engine.upgrading import judge_old_clock, upgrade

_MAX_ROUNDS = 8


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
    sources: Positions = field(default_factory=dict)
    reasons: list[int] = field(default_factory=lambda: [0] * len(Reason))
    sweep_at_rows: int = 0
    sweep_at_ms: int = 0
    tuning: Tuning = Tuning()
    old_clock_ms: int = UNSET  # format 1's at the upgrade, until it has been judged


class Shard:
    def __init__(self, number: int = 0, shards: int = 1, format: int = FORMAT_VERSION) -> None:
        self.number, self.shards, self.format = number, shards, format
        self.progress = Progress()
        self.roster = Roster((), number, shards)
        self.books = Books.empty(PACE)
        self.clocks, self.desks = np.zeros(1, CLOCK), np.zeros(1, holds.DESK)
        self.ids, self.wins, self.holds = Journal(2), Journal(caps.COLUMNS), Journal(holds.COLUMNS)
        self.days = Journal(days.COLUMNS)
        self.exchange = Exchange(number, shards, self.roster, self.books, self._open_day)
        self.waiting: list[Waiting] = []
        self._decided: list[Decided] = []
        self._scratch = np.empty(MAX_BIDS), np.empty(MAX_BIDS, np.uint32)
        # Views of single fields: reading a field by name would cost more than deciding a small batch.
        self._now_ms, self._sure_ms = self.clocks["now_ms"], self.clocks["sure_ms"]
        self._forget_ms, self._wall_ms = self.clocks["forget_ms"], self.clocks["wall_ms"]
        self._seen, self._strays = self.clocks["seen"], self.clocks["strays"][0]
        self._released = self.desks["released"]
        self.tune(Tuning())
        if format != format1.FORMAT:
            upgrade(self)

    @property
    def clock_ms(self) -> int:
        return self._now_ms.item()

    @property
    def sure_ms(self) -> int:
        return self._sure_ms.item()

    @property
    def forget_ms(self) -> int:
        return self._forget_ms.item()

    @property
    def seen(self) -> int:
        return self._seen.item()

    @property
    def strays(self) -> int:
        return sum(self._strays.tolist())

    @property
    def open_round(self) -> int | None:
        """The round whose replies are awaited. If they stay away, the owner appends a Timeout."""
        return self.exchange.talks.round if self.exchange.talks.awaited else None

    def apply(self, entry: Entry, format: int = FORMAT_VERSION) -> Effects:
        """Apply the entry at `progress.position`, which was written in the given format.

        If this raises, the shard is in no state to be used again.
        """
        if format > self.format:
            self.format = format
            upgrade(self)
        match entry:
            case Impressions():
                self._take_impressions(entry, format)
            case Outcomes():
                self._take_outcomes(entry)
            case Edit():
                self._take_edit(entry)
            case Plan():
                self._take_plan(entry)
            case Transfer():
                self._take_transfer(entry, format)
            case Timeout():
                self.exchange.time_out(entry.round)
            case Upgrade():
                self.tune(entry.tuning)
        self._serve_waiting()
        if self._released.item():
            self._released[0] = 0
            self.exchange.announce_releases(self.sure_ms)
        sweep(self)
        invariants.check_books(self)
        self.progress.position += 1
        effects = Effects(self._decided, self.exchange.outbox)
        self._decided, self.exchange.outbox = [], []
        return effects

    def tune(self, tuning: Tuning) -> None:
        self.progress.tuning = tuning
        for name in ("proof_votes", "proof_ms", "patience_ms", "stale_votes"):
            self.clocks[name] = getattr(tuning, name)

    def fit_to_roster(self) -> None:
        """Give every campaign on the roster its rows, and tell the clock the span of their flights."""
        terms = self.roster.terms
        self.books = self.exchange.books = Books(*(extended(array, len(terms)) for array in self.books))
        if len(listed := terms[UNKNOWN_CAMPAIGN + 1 :]):
            self.clocks["flights_from_ms"] = listed["start_ms"].min()
            self.clocks["flights_until_ms"] = listed["end_ms"].max()

    def market(self, impressions: int) -> Market:
        """The kernels' view, with room to decide so many impressions."""
        self.wins.reserve(impressions)
        self.holds.reserve(2 * impressions)
        roster = self.roster
        # A purse takes a row only if it has changed: before this batch, or by a win in it.
        self.days.reserve(SLOTS * len(roster.terms) + impressions)
        return Market(
            self.books,
            roster.terms,
            roster.calendar,
            roster.houses,
            self.wins.rows,
            self.holds.rows,
            self.days.rows,
            self.desks,
            *self._scratch,
        )

    def screen(self, batch: Batch, last: tuple[int, int] = (-1, 0)) -> np.ndarray:
        """Run the clock over a batch, and mark UNDECIDED the new impressions past the position `last`."""
        decisions = np.zeros(batch.size, DECISION)
        self.ids.reserve(batch.size)
        ids, held = self.ids.rows, self.holds.rows
        screen(self.clocks, ids, held, self.desks, batch.impressions, *last, self.format, decisions)
        return decisions

    def _take_impressions(self, entry: Impressions, format: int) -> None:
        batch, sources = entry.batch, self.progress.sources
        self._use_rule(entry.rule)
        if entry.wall_ms and format != format1.FORMAT:
            self._wall_ms[0] = entry.wall_ms
        decisions = self.screen(batch, seen_until(sources, entry.source))
        if batch.size:
            note_seen(
                sources, entry.source, batch.impressions["offset"].item(-1), batch.impressions["row"].item(-1)
            )
        self._decide(entry.source, batch, decisions, rounds=0)
        if self.progress.old_clock_ms != UNSET:
            judge_old_clock(self)

    def _decide(self, source: Source, batch: Batch, decisions: np.ndarray, rounds: int) -> None:
        rows = np.empty(len(batch.keys), np.int64)
        look_up(self.roster.by_key, batch.keys, rows)
        rule, room = int(self.progress.rule), self._waiting_room(rounds)
        at, size = 0, batch.size
        while (at := decide(self.market(size), batch, rows, rule, self.format, room, at, decisions)) < size:
            self._expire_holds(int(decisions["sure_ms"][at]))
        invariants.check_wins(self, decisions)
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
                self.exchange.ask(self._needs(), self.sure_ms)
                continue
            self.exchange.close_round()
            queue, self.waiting = self.waiting, []
            for waiting in queue:
                decisions = np.zeros(waiting.batch.size, DECISION)
                note_again(self.clocks, waiting.batch.impressions, self.format, decisions)
                self._decide(waiting.source, waiting.batch, decisions, waiting.rounds + 1)

    def _take_transfer(self, transfer: Transfer, format: int) -> None:
        # A shard with no traffic of its own must still let its holds expire, so it goes by the sender's time.
        if transfer.clock_ms > self.sure_ms and format == self.format:
            if format == format1.FORMAT:
                format1.set_clock(self.clocks[0], transfer.clock_ms)
            if transfer.clock_ms >= self.desks["next_expiry_ms"][0]:
                self._expire_holds(transfer.clock_ms)
        self.exchange.receive(transfer, self._needs(), self.sure_ms)
        invariants.check_trades(self, transfer)

    def _open_day(self, row: int, day: int) -> int:
        if self.format == format1.FORMAT:
            return format1.open_day_to_trade(
                self.books.purses, self.exchange.dealings, row, day, self.clock_ms
            )
        self.days.reserve(1)
        return days.open_day(self.books, self.days.rows, row, day, self.clock_ms)

    def _take_outcomes(self, entry: Outcomes) -> None:
        last_offset, _ = seen_until(self.progress.sources, entry.source)
        fresh = entry.rows[entry.rows["offset"] > last_offset]
        if len(fresh):
            note_seen(self.progress.sources, entry.source, fresh["offset"].item(-1))
            self.holds.reserve(len(fresh))
            terms, may_hold_again = self.roster.terms, self.format != format1.FORMAT
            holds.settle(self.books, terms, self.holds.rows, self.desks, fresh, self.sure_ms, may_hold_again)

    def _expire_holds(self, clock_ms: int) -> None:
        self.holds.reserve(len(self.holds) - int(self.desks["cursor"][0]))
        clock = self.clocks[0]
        is_in_run = self.format != format1.FORMAT and clock["run_from_ms"] <= clock_ms <= self.clock_ms
        holds.expire(self.books, self.holds.rows, self.desks, clock_ms, bool(is_in_run) and is_proven(clock))

    def _take_edit(self, edit: Edit) -> None:
        listings = []
        for change in edit.changes:
            old = self.roster.listing(change.campaign.id)
            if old is None or old.version < edit.version:
                listings.append(relist(old, change.campaign, edit.version, change.previous))
        if not listings:
            return
        rows = self.roster.update(listings)
        self.fit_to_roster()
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
        last_ms = self.progress.plan_clock_ms
        if self.format == format1.FORMAT:
            is_outdated = plan.clock_ms < min(last_ms, self.clock_ms)
        else:  # a plan from ahead of the clock was made for a time that it has since left
            is_outdated = plan.clock_ms < last_ms <= self.clock_ms + MINUTE_MS
        if plan.rule != self.progress.rule or is_outdated:
            return
        self.progress.plan_clock_ms = plan.clock_ms
        rows = np.empty(len(plan.keys), np.int64)
        look_up(self.roster.by_key, plan.keys, rows)
        usable = (rows != UNKNOWN_CAMPAIGN) & (self.roster.terms["version"][rows] == plan.versions)
        for name in PACE.names or ():
            usable &= np.abs(plan.paces[name].astype(float)) <= 2 * MAX_BUDGET_MICROS
        self.books.paces[rows[usable]] = plan.paces[usable]
        self.books.touch(rows[usable])
