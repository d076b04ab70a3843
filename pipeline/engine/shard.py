"""One shard: a deterministic state machine over its log. The worker, replay and the simulator all run it."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from pipeline.engine import caps, format1, holds, invariants, periods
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
from pipeline.engine.exchange import Exchange, PurseId
from pipeline.engine.forgetting import sweep
from pipeline.engine.journal import Journal
from pipeline.engine.ledger import Books, Ledger, committed_in_flight
from pipeline.engine.limits import KIND_OF_SLOT
from pipeline.engine.positions import Positions, note_seen, seen_until
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Roster, relist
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
    bids: list[tuple[int, int, int]]  # The campaign, day and cost of each one's best bid.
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
        self.ledger = Ledger(PACE)
        self.clocks, self.hold_totals = np.zeros(1, CLOCK), np.zeros(1, holds.HOLD_TOTALS)
        self.ids, self.wins, self.holds = Journal(2), Journal(caps.COLUMNS), Journal(holds.COLUMNS)
        self.past_purses = Journal(periods.COLUMNS)
        self.exchange = Exchange(self)
        self.waiting: list[Waiting] = []
        self._decided: list[Decided] = []
        self._scores, self._marks = np.empty(MAX_BIDS), np.empty(MAX_BIDS, np.uint32)
        # Views of single fields: reading a field by name would cost more than deciding a small batch.
        self._now_ms, self._sure_ms = self.clocks["now_ms"], self.clocks["sure_ms"]
        self._forget_ms, self._wall_ms = self.clocks["forget_ms"], self.clocks["wall_ms"]
        self._seen, self._strays = self.clocks["seen"], self.clocks["strays"][0]
        self._released = self.hold_totals["released"]
        self.tune(Tuning())
        if format != format1.FORMAT:
            upgrade(self)

    @property
    def books(self) -> Books:
        """To read. Writing to these raises an error: use `ledger.change`."""
        return self.ledger.read_only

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
        return self.exchange.rounds.number if self.exchange.rounds.awaited else None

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
            self.exchange.announce_releases()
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
        """Give every campaign its place in the books, and tell the clock the span of their flights."""
        terms = self.roster.terms
        self.ledger.extend_to(len(terms))
        if len(listed := terms[UNKNOWN_CAMPAIGN + 1 :]):
            self.clocks["flights_from_ms"] = listed["start_ms"].min()
            self.clocks["flights_until_ms"] = listed["end_ms"].max()

    def market(self, impressions: int) -> Market:
        """The kernels' view, with room to decide so many impressions."""
        # A purse is put away only if it has changed: before this batch, or by a win in it.
        purses = len(KIND_OF_SLOT) * len(self.roster.terms) + impressions
        return Market(
            books=self.ledger.for_kernels,
            roster=self.roster.view,
            wins=self.wins.with_room(impressions),
            holds=self.holds.with_room(2 * impressions),
            past_purses=self.past_purses.with_room(purses),
            hold_totals=self.hold_totals,
            scores=self._scores,
            marks=self._marks,
        )

    def screen(self, batch: Batch, last: tuple[int, int] = (-1, 0)) -> np.ndarray:
        """Run the clock over a batch, and mark UNDECIDED the new impressions past the position `last`."""
        decisions = np.zeros(batch.size, DECISION)
        ids, held = self.ids.with_room(batch.size), self.holds.with_room(0)
        screen(self.clocks, ids, held, self.hold_totals, batch.impressions, *last, self.format, decisions)
        return decisions

    def _take_impressions(self, entry: Impressions, format: int) -> None:
        batch, sources = entry.batch, self.progress.sources
        self._use_rule(entry.rule)
        if entry.wall_ms and format != format1.FORMAT:
            self._wall_ms[0] = entry.wall_ms
        decisions = self.screen(batch, seen_until(sources, entry.source))
        if batch.size:
            note_seen(sources, entry.source, *batch.last_position)
        self._decide(entry.source, batch, decisions, rounds=0)
        if self.progress.old_clock_ms != UNSET:
            judge_old_clock(self)

    def _decide(self, source: Source, batch: Batch, decisions: np.ndarray, rounds: int) -> None:
        campaigns = self.roster.indexes_of(batch.keys)
        rule, room = int(self.progress.rule), self._waiting_room(rounds)
        at, size = 0, batch.size
        while (
            at := decide(self.market(size), batch, campaigns, rule, self.format, room, at, decisions)
        ) < size:
            self._expire_holds(int(decisions["sure_ms"][at]))
        invariants.check_wins(self, decisions)
        counts = np.bincount(decisions["reason"], minlength=len(Reason)).tolist()
        if counts[Reason.UNDECIDED]:
            undecided = np.flatnonzero(decisions["reason"] == Reason.UNDECIDED)
            bids = decisions[undecided][["campaign", "day", "cost_micros"]].tolist()
            self.waiting.append(Waiting(source, take(batch, undecided), bids, rounds))
            counts[Reason.UNDECIDED] = 0
        self.progress.reasons = [old + new for old, new in zip(self.progress.reasons, counts, strict=True)]
        self._decided.append(Decided(source, batch, decisions))

    def _waiting_room(self, rounds: int) -> np.ndarray:
        impressions, bids = MAX_WAITING_IMPRESSIONS if rounds < _MAX_ROUNDS else 0, MAX_WAITING_BIDS
        for waiting in self.waiting:
            impressions, bids = impressions - waiting.batch.size, bids - len(waiting.batch.cost)
        return np.array([impressions, bids])

    def _needs(self) -> Counter[PurseId]:
        """The micros that the waiting impressions need in each purse that is short."""
        by_day: Counter[tuple[int, int]] = Counter()
        for waiting in self.waiting:
            for campaign, day, cost in waiting.bids:
                by_day[campaign, day] += cost
        needs: Counter[PurseId] = Counter()
        for (campaign, day), micros in by_day.items():
            for purse in self.exchange.short_purses(campaign, day, micros):
                needs[purse] += micros
        return needs

    def _serve_waiting(self) -> None:
        """When a round is over, try the waiting impressions again, and ask again for those still short."""
        while self.waiting and self.open_round is None:
            if self.exchange.rounds.asked is None:
                self.exchange.ask(self._needs())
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
            if transfer.clock_ms >= self.hold_totals["next_expiry_ms"][0]:
                self._expire_holds(transfer.clock_ms)
        self.exchange.receive(transfer, self._needs())
        invariants.check_trades(self, transfer)

    def _take_outcomes(self, entry: Outcomes) -> None:
        last_offset, _ = seen_until(self.progress.sources, entry.source)
        fresh = entry.outcomes[entry.outcomes["offset"] > last_offset]
        if len(fresh):
            note_seen(self.progress.sources, entry.source, fresh["offset"].item(-1))
            books, held = self.ledger.for_kernels, self.holds.with_room(len(fresh))
            may_hold_again = self.format != format1.FORMAT
            holds.settle(books, self.roster.view, held, self.hold_totals, fresh, self.sure_ms, may_hold_again)

    def _expire_holds(self, clock_ms: int) -> None:
        held, clock = (
            self.holds.with_room(len(self.holds) - int(self.hold_totals["cursor"][0])),
            self.clocks[0],
        )
        is_in_run = self.format != format1.FORMAT and clock["run_from_ms"] <= clock_ms <= self.clock_ms
        holds.expire(
            self.ledger.for_kernels, held, self.hold_totals, clock_ms, bool(is_in_run) and is_proven(clock)
        )

    def _take_edit(self, edit: Edit) -> None:
        listings = []
        for change in edit.changes:
            old = self.roster.listing(change.campaign.id)
            if old is None or old.version < edit.version:
                listings.append(relist(old, change.campaign, edit.version, change.previous))
        if not listings:
            return
        campaigns = self.roster.update(listings)
        self.fit_to_roster()
        books = self.ledger.change(campaigns)
        for campaign in campaigns:
            # The old target is void. The price stands until the pace is renewed at the next bid.
            pace, committed = books.paces[campaign], committed_in_flight(books.purses[campaign])
            if pace["until_ms"]:
                pace["price"] = max(0.0, unclipped_price(pace, committed, self.clock_ms, self.seen))
                pace["anchor_micros"], pace["micros_per_impression"], pace["until_ms"] = committed, 0, 0

    def _use_rule(self, rule: int) -> None:
        if rule != self.progress.rule:
            self.progress.rule = rule
            self.ledger.change(slice(None)).paces.fill(0)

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
        campaigns = self.roster.indexes_of(plan.keys)
        usable = (campaigns != UNKNOWN_CAMPAIGN) & (self.roster.terms["version"][campaigns] == plan.versions)
        for name in PACE.names or ():
            usable &= np.abs(plan.paces[name].astype(float)) <= 2 * MAX_BUDGET_MICROS
        self.ledger.change(campaigns[usable]).paces[campaigns[usable]] = plan.paces[usable]
