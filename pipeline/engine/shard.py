"""One shard: a deterministic state machine over its log. The worker, replay and the simulator all run it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from operator import add
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from pipeline.engine import caps, clickables, delivery, format1, holds, id_texts, invariants, periods
from pipeline.engine.auction import Market
from pipeline.engine.batch import Batch, numbers_of, take, with_ids
from pipeline.engine.bounds import (
    MAX_AMOUNT_MICROS,
    MAX_BIDS,
    MAX_BUDGET_MICROS,
    MAX_LEVELS,
    MAX_WAITING_BIDS,
    MAX_WAITING_IMPRESSIONS,
    MINUTE_MS,
)
from pipeline.engine.campaign import campaign_key
from pipeline.engine.clock import CLOCK, UNSET
from pipeline.engine.decide import DECISION, decide
from pipeline.engine.entries import (
    FORMAT_VERSION,
    Edit,
    Entry,
    Impressions,
    Outcomes,
    Plan,
    Referral,
    Seal,
    Source,
    Span,
    Timeout,
    Transfer,
    Tuning,
    Upgrade,
)
from pipeline.engine.exchange import MAX_ROUNDS, Claim, Exchange, PurseId
from pipeline.engine.forgetting import LostWins, sweep
from pipeline.engine.goals import GOAL_PACE
from pipeline.engine.journal import Journal
from pipeline.engine.ledger import Books, Ledger
from pipeline.engine.limits import KIND_COUNT, KIND_OF_SLOT
from pipeline.engine.positions import EarlierShards, Positions, pass_over, unseen_outcomes
from pipeline.engine.reasons import Reason
from pipeline.engine.retirement import Archive, RetiredTotals, parent_keys
from pipeline.engine.roster import UNKNOWN_CAMPAIGN, Listing, Roster, relist
from pipeline.engine.rules import PACE, Rule, void_targets
from pipeline.engine.screening import note_again, screen
from pipeline.engine.settling import REFERRAL_COLUMNS, Settled, Settler
from pipeline.engine.upgrading import judge_old_clock, upgrade


class Decided(NamedTuple):
    """What became of each impression of a batch. One left UNDECIDED comes again in a later Decided."""

    source: Source  # Where it has rejects, they are all from this one.
    batch: Batch
    decisions: np.ndarray  # DECISION
    has_waited: bool = False


class Effects(NamedTuple):
    """What applying an entry asks its caller to publish, before any checkpoint that covers the entry."""

    decided: list[Decided]
    transfers: list[Transfer | Referral]  # Each goes to the log of its receiver.
    settled: Settled | None
    closings: list[delivery.Closing]


class Waiting(NamedTuple):
    """Impressions whose best bid needs money from other shards."""

    source: Source
    batch: Batch
    claims: list[Claim]  # of each one's best bid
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
    settlements: int = 0  # how many it has made
    referrals: int = 0  # how many it has sent
    closings: int = 0  # how many it has made
    retire_at_ms: int = 0
    retired: RetiredTotals = field(default_factory=RetiredTotals)
    lost_wins: list[LostWins] = field(default_factory=list)  # none that a later one covers
    ids_from_format_1: int = 0  # the position in the journal of ids before which rows have no bucket
    # Each reshard seals the shards of one generation, and makes the next from them.
    generation: int = 0
    earlier: list[EarlierShards] = field(default_factory=list)
    refuses_inputs: bool = False
    is_sealed: bool = False
    sealed_at: int = 0  # the offset of the Seal


class Shard:
    def __init__(self, number: int = 0, shards: int = 1, format: int = FORMAT_VERSION) -> None:
        self.number, self.shards, self.format = number, shards, format
        self.progress = Progress()
        self.roster = Roster((), number, shards)
        self.ledger = Ledger(pace=PACE, goal_pace=GOAL_PACE)
        self.clocks, self.hold_totals = np.zeros(1, CLOCK), np.zeros(1, holds.HOLD_TOTALS)
        self.ids, self.wins, self.holds = Journal(2), Journal(caps.FORMAT_1_COLUMNS), Journal(holds.COLUMNS)
        self.past_purses, self.id_texts = Journal(periods.COLUMNS), Journal(id_texts.COLUMNS)
        self.clickables, self.referrals = Journal(clickables.COLUMNS), Journal(REFERRAL_COLUMNS)
        self.deliveries = Journal(delivery.COLUMNS)
        self.exchange, self.settler, self.archive = Exchange(self), Settler(self), Archive(self)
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
        if self.progress.refuses_inputs and (
            self.progress.is_sealed or isinstance(entry, Impressions | Outcomes)
        ):
            self.progress.position += 1
            return Effects([], [], None, [])
        if format > self.format:
            self.format = format
            upgrade(self)
        if self.format != format1.FORMAT:
            self.archive.tend()  # This comes first, so that all whom the effects name are on the roster.
        match entry:
            case Impressions():
                self._take_impressions(entry, format)
            case Outcomes():
                self._take_outcomes(entry, format)
            case Edit():
                self._take_edit(entry)
            case Plan():
                self._take_plan(entry)
            case Transfer():
                self._take_transfer(entry, format)
            case Referral():
                self.settler.take_referral(entry)
            case Timeout():
                self.exchange.time_out(entry.round)
            case Upgrade():
                self.tune(entry.tuning)
            case Seal():
                self.progress.refuses_inputs = True
                if not entry.inputs_only:
                    self._seal()
        self._serve_waiting()
        if self._released.item():
            self._released[0] = 0
            self.exchange.announce_releases()
        settled = self.settler.finish_entry()
        if self.progress.is_sealed:
            delivery.flush_tallies(self, self.roster.live.tolist())
        is_closing = self.progress.is_sealed or len(self.deliveries) >= delivery.CLOSING_ROWS
        closings = delivery.close(self) if is_closing else []
        sweep(self)
        invariants.check_books(self)
        self.progress.position += 1
        messages: list[Transfer | Referral] = [*self.exchange.outbox, *self.settler.outbox]
        effects = Effects(self._decided, messages, settled, closings)
        self._decided, self.exchange.outbox, self.settler.outbox = [], [], []
        return effects

    def tune(self, tuning: Tuning) -> None:
        self.progress.tuning = tuning
        for name in ("proof_votes", "proof_ms", "patience_ms", "stale_votes"):
            self.clocks[name] = getattr(tuning, name)

    def fit_to_roster(self) -> None:
        """Give every campaign its place in the books, and tell the clock the span of their flights."""
        terms = self.roster.terms
        self.ledger.extend_to(len(terms))
        if len(live := self.roster.live):
            listed = {name: terms[name][live] for name in ("start_ms", "end_ms", "has_end")}
            self.clocks["flights_from_ms"] = listed["start_ms"].min()
            self.clocks["flights_until_ms"] = listed["end_ms"].max()
            booked_ms = np.where(listed["has_end"], listed["end_ms"], listed["start_ms"] + 1)
            self.clocks["booked_until_ms"] = booked_ms.max()

    def list_campaigns(self, listings: list[Listing], *, with_parents: bool = True) -> list[int]:
        """As `Roster.update`. None of them may be retired, and any retired parent of theirs is revived."""
        if with_parents:
            self.archive.revive(parent_keys(listings))
        is_vacant = self.roster.terms["version"] == 0
        campaigns = self.roster.update(listings)
        self.fit_to_roster()
        self.ledger.clear(
            [campaign for campaign in campaigns if campaign < len(is_vacant) and is_vacant[campaign]]
        )
        self.ledger.change(campaigns[len(listings) :])
        return campaigns

    def strike_off(self, campaigns: list[int]) -> None:
        self.roster.strike_off(campaigns)
        self.ledger.clear(campaigns)
        self.fit_to_roster()

    def claims(self) -> Iterator[Claim]:
        """What the waiting impressions and clicks need."""
        queues: list = [*self.waiting, *self.settler.waiting]
        return (claim for waiting in queues for claim in waiting.claims)

    def market(self, impressions: int) -> Market:
        """The kernels' view, with room to decide so many impressions."""
        levels = MAX_LEVELS if self.roster.view.has_parents_or_goals else 1
        is_old, tuning = self.format == format1.FORMAT, self.progress.tuning
        # A purse is put away only if it has changed: before this batch, or by a win in it.
        purses = len(KIND_OF_SLOT) * len(self.roster.terms) + levels * KIND_COUNT * impressions
        return Market(
            books=self.ledger.for_kernels,
            roster=self.roster.view,
            wins=self.wins.with_room((1 + levels) * impressions),
            holds=self.holds.with_room(2 * impressions),
            past_purses=self.past_purses.with_room(purses),
            hold_totals=self.hold_totals,
            most_wins=1 << 62 if is_old else tuning.capped_wins,
            wait_markup=0.0 if is_old else tuning.wait_markup,
            scores=self._scores,
            marks=self._marks,
        )

    def screen(self, batch: Batch, spans: Iterable[Span] = ()) -> np.ndarray:
        """Run the clock over a batch, and mark UNDECIDED the impressions that are new."""
        decisions, progress = np.zeros(batch.size, DECISION), self.progress
        for seen in pass_over(progress.sources, progress.earlier, batch.impressions, spans):
            decisions["reason"][seen] = Reason.SEEN
        ids, held = self.ids.with_room(batch.size), self.holds.with_room(0)
        screen(self.clocks, ids, held, self.hold_totals, batch.impressions, self.format, decisions)
        return decisions

    def _take_impressions(self, entry: Impressions, format: int) -> None:
        self._use_rule(entry.rule)
        if entry.wall_ms and format != format1.FORMAT:
            self._wall_ms[0] = entry.wall_ms
        spans = entry.spans
        self._decide(spans, entry.batch, self.screen(entry.batch, spans), rounds=0)
        if self.progress.old_clock_ms != UNSET:
            judge_old_clock(self)

    def _decide(self, spans: list[Span], batch: Batch, decisions: np.ndarray, rounds: int) -> None:
        campaigns = self.archive.indexes_for(batch)
        rule, room = int(self.progress.rule), self._waiting_room(rounds)
        at, size = 0, batch.size
        while at < size:
            start, at = (
                at,
                decide(self.market(size), batch, campaigns, rule, self.format, room, at, decisions),
            )
            invariants.check_wins(self, decisions[start:at])
            self.settler.follow_wins(batch, decisions, start, at)
            if at < size:
                self.settler.expire(int(decisions["sure_ms"][at]))
        if self.format != format1.FORMAT:
            accounts, journal = self.ledger.for_kernels.accounts, self.deliveries.with_room(size)
            delivery.note_wins(accounts, self.roster.terms, journal, decisions)
            self.exchange.top_up(decisions)
        counts = np.bincount(decisions["reason"], minlength=len(Reason)).tolist()
        for span in spans if counts[Reason.UNDECIDED] else ():
            self._let_wait(span, batch, decisions, rounds)
        counts[Reason.UNDECIDED] = 0
        self.progress.reasons = list(map(add, self.progress.reasons, counts))
        if len(spans) > 1 and any(counts[Reason.REPEATED_ID :]):
            for source, start, end in spans:
                self._decided.append(
                    Decided(source, take(batch, np.arange(start, end)), decisions[start:end])
                )
        else:
            self._decided.append(Decided(spans[0].source, batch, decisions, has_waited=rounds > 0))

    def _let_wait(self, span: Span, batch: Batch, decisions: np.ndarray, rounds: int) -> None:
        undecided = span.start + np.flatnonzero(
            decisions["reason"][span.start : span.end] == Reason.UNDECIDED
        )
        if len(undecided):
            bids = decisions[undecided][["campaign", "day", "parents", "cost_micros"]].tolist()
            claims = [Claim(*bid, impressions=1) for bid in bids]  # type: ignore[misc]
            self.waiting.append(Waiting(span.source, take(batch, undecided), claims, rounds))

    def _waiting_room(self, rounds: int) -> np.ndarray:
        impressions, bids = MAX_WAITING_IMPRESSIONS if rounds < MAX_ROUNDS else 0, MAX_WAITING_BIDS
        for waiting in self.waiting:
            impressions, bids = impressions - waiting.batch.size, bids - len(waiting.batch.cost)
        return np.array([impressions, bids])

    def _needs(self) -> Counter[PurseId]:
        return self.exchange.needs_of(claims) if (claims := list(self.claims())) else Counter()

    def _serve_waiting(self) -> None:
        """When a round is over, try the waiting clicks and impressions again, and ask if any is short."""
        while (self.waiting or self.settler.waiting) and self.open_round is None:
            if self.exchange.rounds.asked is None:
                self.exchange.ask(self._needs())
                continue
            self.exchange.close_round()
            self._try_waiting_again()

    def _try_waiting_again(self, *, for_the_last_time: bool = False) -> None:
        self.settler.try_waiting_again(for_the_last_time=for_the_last_time)
        queue, self.waiting = self.waiting, []
        for waiting in queue:
            decisions = np.zeros(waiting.batch.size, DECISION)
            note_again(self.clocks, waiting.batch.impressions, self.format, decisions)
            rounds = MAX_ROUNDS if for_the_last_time else waiting.rounds + 1
            self._decide([Span(waiting.source, 0, waiting.batch.size)], waiting.batch, decisions, rounds)

    def _seal(self) -> None:
        self.progress.is_sealed, self.progress.sealed_at = True, self.progress.position
        while self.waiting or self.settler.waiting:
            self._try_waiting_again(for_the_last_time=True)
        self.exchange.rounds.awaited, self.exchange.rounds.asked = [], None

    def _take_transfer(self, transfer: Transfer, format: int) -> None:
        # A shard with no traffic of its own must still let its holds expire, so it goes by the sender's time.
        if transfer.clock_ms > self.sure_ms and format == self.format:
            if format == format1.FORMAT:
                format1.set_clock(self.clocks[0], transfer.clock_ms)
            if transfer.clock_ms >= self.hold_totals["next_expiry_ms"][0]:
                self.settler.expire(transfer.clock_ms)
        self.archive.revive([balance.key for balance in transfer.balances])
        invariants.check_trades(self, self.exchange.receive(transfer, self._needs))

    def _take_outcomes(self, entry: Outcomes, format: int) -> None:
        fresh = unseen_outcomes(self.progress.sources, self.progress.earlier, entry.source, entry.outcomes)
        if len(fresh):
            # An entry that never went through the log still has the ids that format 1 would have dropped.
            self.settler.take_outcomes(
                with_ids(numbers_of(fresh), None) if format == format1.FORMAT else fresh
            )

    def _take_edit(self, edit: Edit) -> None:
        keys = [campaign_key(change.campaign.id) for change in edit.changes]
        self.archive.revive([key for key in keys if 0 < self.archive.version_of(key) < edit.version])
        listings = []
        for key, change in zip(keys, edit.changes, strict=True):
            old = self.roster.listing(change.campaign.id)
            if (old.version if old else self.archive.version_of(key)) < edit.version:
                listings.append(relist(old, change.campaign, edit.version, change.previous))
        if not listings:
            return
        ends_ms = self.roster.terms["end_ms"].copy()
        campaigns = np.array(self.list_campaigns(listings))
        old_ends_ms = np.pad(ends_ms, (0, len(self.roster.terms) - len(ends_ms)))[campaigns]
        new_ends_ms = self.roster.terms["end_ms"][campaigns]
        if self.format != format1.FORMAT and new_ends_ms.min() < self.forget_ms:
            self.progress.retire_at_ms = 0
        self.archive.revive_below(campaigns[(old_ends_ms > 0) & (old_ends_ms < new_ends_ms)].tolist())
        books = self.ledger.change(campaigns)
        books.goal_paces["until_ms"][campaigns] = 0
        # A goal that was taking all it could may now have time to choose again.
        books.quotes["bonus_micros"][campaigns] *= books.quotes["bonus_micros"][campaigns] < MAX_AMOUNT_MICROS
        void_targets(books, campaigns, self.clock_ms, self.seen)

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
        campaigns, paces = self._usable(plan.keys, plan.versions, plan.paces)
        self.ledger.change(campaigns).paces[campaigns] = paces
        if len(goals := plan.goals) and self.format != format1.FORMAT:
            campaigns, paces = self._usable(
                goals["key"], goals["version"], goals[list(GOAL_PACE.names or ())]
            )
            self.ledger.change(campaigns).goal_paces[campaigns] = paces

    def _usable(
        self, keys: np.ndarray, versions: np.ndarray, paces: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The campaigns and paces of a plan, without those that are outdated or wild."""
        campaigns = self.roster.indexes_of(keys)
        usable = (campaigns != UNKNOWN_CAMPAIGN) & (self.roster.terms["version"][campaigns] == versions)
        for name in paces.dtype.names or ():
            usable &= np.abs(paces[name].astype(float)) <= 2 * MAX_BUDGET_MICROS
        return campaigns[usable], paces[usable]
