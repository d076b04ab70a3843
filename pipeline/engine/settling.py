"""Everything that happens after a win: outcomes, clicks and expiry, and the settlements that record them.

An outcome finds a hold (holds.py), or a win that may be clicked (clickables.py), or else waits as an early
outcome. A click is billed as far as its limits allow. If this shard lacks the money and others may have it,
the click waits for a round of the exchange, as an impression does.

An outcome is routed by its user, or by its id. But an impression with an exclusion key and no user is routed
by that key, so its outcome may come to another shard. The shard that won such an impression tells the shard
of its id, which then refers the outcome to it.
"""

from collections import defaultdict
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pipeline.engine import clickables, delivery, expiry, format1, holds, id_texts
from pipeline.engine.batch import (
    COST_OF_HOLD,
    NO_USER,
    OUTCOME,
    OUTCOME_NUMBERS,
    Batch,
    Texts,
    numbers_of,
    shard_of,
    with_ids,
)
from pipeline.engine.bounds import MAX_LEVELS, MAX_WAITING_IMPRESSIONS
from pipeline.engine.clock import is_proven
from pipeline.engine.compiling import allocating_kernel, kernel
from pipeline.engine.entries import Referral, Source
from pipeline.engine.exchange import MAX_ROUNDS, Claim
from pipeline.engine.holds import COST, EARLY, HELD, STATE, WON, Settlement
from pipeline.engine.journal import EXPIRES_MS, KEY, NOT_FOUND, Journal, JournalView, append, before, newest
from pipeline.engine.ledger import Books
from pipeline.engine.limits import KIND_COUNT
from pipeline.engine.positions import note_seen, seen_until
from pipeline.engine.reasons import OutcomeResult, Reason
from pipeline.engine.roster import RosterView

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

HOLDER, REFERRAL_COLUMNS = 2, 3  # HOLDER is the hash by which the win was routed.
_MOST_IN_A_REFERRAL = 1000
_EXPIRY_ROOM = 16 * expiry.BLOCK_ROWS


class Settled(NamedTuple):
    """The settlements of one entry. A shard numbers all that it ever makes, from 0."""

    first_number: int
    settlements: list[Settlement]
    ids: list[str | None]


class WaitingClicks(NamedTuple):
    outcomes: list[tuple]  # Each has the fields of an OUTCOME.
    claims: list[Claim]
    rounds: int


class _Journals(NamedTuple):
    holds: JournalView
    clickables: JournalView
    id_texts: JournalView
    past_purses: JournalView
    settlements: JournalView
    hold_totals: np.ndarray


@kernel
def _settle(
    books: Books,
    roster: RosterView,
    journals: _Journals,
    outcomes: np.ndarray,
    ids: Texts,
    clock_ms: int,
    format: int,
    waits: np.ndarray,
) -> None:
    """Apply outcomes. `waits` comes with whether each may wait, and leaves with whether it does."""
    held, totals = journals.holds, journals.hold_totals[0]
    for j in range(len(outcomes)):
        outcome, may_wait, waits[j] = outcomes[j], waits[j], False
        index, clickable = newest(held, outcome.id_hash), newest(journals.clickables, outcome.id_hash)
        is_held = holds.is_pending(held, totals, index, HELD)
        if clickable != NOT_FOUND and journals.clickables.cells[clickable, clickables.WINNER] and not is_held:
            settlement = clickables.bill_click(
                books,
                roster,
                journals.past_purses,
                journals.clickables,
                clickable,
                outcome,
                clock_ms,
                may_wait,
            )
            waits[j] = settlement.result == clickables.WAITS
            if waits[j]:
                continue
            totals.results[settlement.result] += 1
        elif index == NOT_FOUND or held.cells[index, STATE] == holds.CLAIMED:
            until_ms = holds.add_early(held, outcome, clock_ms)
            text = ids.data[ids.first[j] : ids.first[j + 1]]
            id_texts.keep_id(journals.id_texts, outcome.id_hash, text, until_ms)
            totals.results[OutcomeResult.EARLY.value] += 1
            continue
        elif held.cells[index, STATE] in (HELD, holds.LAPSED):
            hold = held.cells[index]
            if not is_held and outcome.won and format != format1.FORMAT:
                is_in_time = max(outcome.time_ms, clock_ms) < holds.due_ms(hold)
                is_held = is_in_time and holds.hold_again(books, roster, journals.past_purses, hold, clock_ms)
            told = outcome.won, outcome.cost_micros, outcome.time_ms
            settlement = holds.close(books, held, totals, index, is_held, told, format)
        else:
            first = held.cells[index]
            hold_micros = COST_OF_HOLD if first[STATE] == EARLY else first[holds.VALUE]
            result = holds.repeat_result(first[WON], first[COST], hold_micros, outcome)
            totals.results[result] += 1
            settlement = holds.unbooked(outcome.id_hash, outcome.time_ms, result, outcome.cost_micros)
        holds.write_down(journals.settlements, settlement)


@kernel
def _claim_early(held: JournalView, totals: np.record, index: int, outcome: np.record) -> bool:
    """If the row at `index` is an early outcome, copy it into `outcome`. The caller must deal with it."""
    if not holds.is_pending(held, totals, index, EARLY):
        return False
    cells = held.cells[index]
    outcome.id_hash, outcome.time_ms = cells[KEY], cells[EXPIRES_MS] - cells[holds.LENGTH_MS]
    outcome.won, outcome.cost_micros = cells[WON], cells[COST]
    if newest(held, outcome.id_hash) == index:
        holds.add_outcome(held, index, holds.CLAIMED, 0, 0, 0)
    return True


@allocating_kernel
def _follow_wins(
    terms: np.ndarray, journals: _Journals, batch: Batch, decisions: np.ndarray, start: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    """Remember the wins that await an outcome.

    Returns the outcomes that came before them, and (id, key, due time) for those routed by exclusion key.
    """
    early, elsewhere = np.zeros(end - start, OUTCOME_NUMBERS), np.empty((end - start, 3), np.int64)
    early_count = elsewhere_count = 0
    for j in range(start, end):
        impression, decision, own = batch.impressions[j], decisions[j], terms[decisions[j].campaign]
        if decision.reason != Reason.ALLOCATED.value or not (own.billed_on_outcome or own.billed_on_click):
            continue
        due_ms = max(impression.time_ms, decision.sure_ms) + own.hold_ms
        earlier = newest(journals.holds, impression.id_hash)
        if own.billed_on_click:
            clickables.add_clickable(journals.clickables, impression, decision, due_ms)
        else:
            text = batch.text[batch.text_first[j] : batch.text_first[j] + impression.id_bytes]
            id_texts.keep_id(journals.id_texts, impression.id_hash, text, due_ms)
            earlier = before(journals.holds, earlier)
        if _claim_early(journals.holds, journals.hold_totals[0], earlier, early[early_count]):
            early_count += 1
        if impression.exclusion_hash and impression.user_hash == NO_USER:
            row = elsewhere[elsewhere_count]
            row[0], row[1], row[2] = impression.id_hash, impression.exclusion_hash, due_ms
            elsewhere_count += 1
    return early[:early_count], elsewhere[:elsewhere_count]


@kernel
def _note_holders(
    referrals: JournalView, held: JournalView, hold_totals: np.ndarray, wins: np.ndarray, early: np.ndarray
) -> int:
    """Note where some wins are. Returns how many outcomes that came before them it has put in `early`."""
    count = 0
    for j in range(len(wins)):
        id_hash, audience, due_ms = wins[j, 0], wins[j, 1], wins[j, 2]
        referrals.cells[append(referrals, id_hash, due_ms), HOLDER] = audience
        count += _claim_early(held, hold_totals[0], newest(held, id_hash), early[count])
    return count


@kernel
def _find_rows(journal: JournalView, keys: np.ndarray, indexes: np.ndarray) -> None:
    for j in range(len(keys)):
        indexes[j] = newest(journal, keys[j])


class Settler:
    def __init__(self, shard: "Shard") -> None:
        self._shard = shard
        self.waiting: list[WaitingClicks] = []
        self.outbox: list[Referral] = []
        self._due_index = expiry.DueIndex()
        # The settlements of the present entry, and the ids of its outcomes.
        self._settlements = Journal(len(Settlement._fields))
        self._ids: dict[int, str | None] = {}

    def take_outcomes(self, outcomes: np.ndarray) -> None:
        if len(self._shard.referrals):
            outcomes = self._refer(outcomes)
        self._settle(outcomes, rounds=0)

    def follow_wins(self, batch: Batch, decisions: np.ndarray, start: int, end: int) -> None:
        """Call this for each run of decisions, before any hold expires."""
        shard = self._shard
        if shard.format == format1.FORMAT or not shard.roster.awaits_outcomes:
            return
        journals = self._journals(end - start, text_bytes=len(batch.text))
        early, elsewhere = _follow_wins(shard.roster.terms, journals, batch, decisions, start, end)
        if len(early):
            self._settle(self._with_ids(early), rounds=0)
        by_shard = defaultdict(list)
        for id_hash, audience, due_ms in elsewhere.tolist():
            by_shard[shard_of(id_hash, shard.shards, shard.progress.generation)].append(
                (id_hash, audience, due_ms)
            )
        self._note_holders(by_shard.pop(shard.number, []))  # After a reshard, the two may be apart.
        for receiver, wins in by_shard.items():
            self._send(receiver, wins=wins, outcomes=[])

    def take_referral(self, referral: Referral) -> None:
        shard, source = self._shard, Source("", referral.sender)
        if referral.sequence <= seen_until(shard.progress.sources, source)[0]:
            return
        note_seen(shard.progress.sources, source, referral.sequence)
        self._note_holders(referral.wins)
        self._settle(np.array(referral.outcomes, OUTCOME), rounds=0)

    def _note_holders(self, wins: list[tuple[int, int, int]]) -> None:
        if wins:
            shard, early = self._shard, np.zeros(len(wins), OUTCOME_NUMBERS)
            referrals, held = shard.referrals.with_room(len(wins)), shard.holds.with_room(len(wins))
            count = _note_holders(referrals, held, shard.hold_totals, np.array(wins, np.int64), early)
            self.take_outcomes(self._with_ids(early[:count]))

    def try_waiting_again(self, *, for_the_last_time: bool = False) -> None:
        queue, self.waiting = self.waiting, []
        for waiting in queue:
            self._settle(
                np.array(waiting.outcomes, OUTCOME), MAX_ROUNDS if for_the_last_time else waiting.rounds + 1
            )

    def expire(self, clock_ms: int) -> None:
        shard, clock = self._shard, self._shard.clocks[0]
        books, totals = shard.ledger.for_kernels, shard.hold_totals
        if shard.format == format1.FORMAT:
            held = shard.holds.with_room(len(shard.holds) - int(totals["cursor"][0]))
            expiry.expire_in_format_1(books, held, totals, clock_ms)
            return
        is_sure = bool(clock["run_from_ms"] <= clock_ms <= shard.clock_ms) and is_proven(clock)
        is_done = False
        while not is_done:
            held, settlements = shard.holds.with_room(_EXPIRY_ROOM), self._settlements.with_room(_EXPIRY_ROOM)
            blocks = self._due_index.of(shard.holds)
            is_done = expiry.expire(books, held, totals, blocks, settlements, clock_ms, is_sure)

    def finish_entry(self) -> Settled | None:
        if not (self._ids or len(self._settlements)):
            return None
        progress, settlements = (
            self._shard.progress,
            list(map(Settlement._make, self._settlements.cells.tolist())),
        )
        ids, self._ids = self._ids, {}
        if (shard := self._shard).format != format1.FORMAT:
            accounts, journal = (
                shard.ledger.for_kernels.accounts,
                shard.deliveries.with_room(len(settlements)),
            )
            delivery.note_settlements(accounts, shard.roster.terms, journal, self._settlements.cells)
        self._settlements.clear()
        if not settlements or self._shard.format == format1.FORMAT:
            return None
        if missing := [each.id_hash for each in settlements if not ids.get(each.id_hash)]:
            ids.update(zip(missing, id_texts.read_ids(self._shard.id_texts, missing), strict=True))
        progress.settlements += len(settlements)
        first_number = progress.settlements - len(settlements)
        return Settled(first_number, settlements, [ids[each.id_hash] for each in settlements])

    def _journals(self, inputs: int, text_bytes: int) -> _Journals:
        """With room for what so many wins or outcomes can add."""
        shard = self._shard
        return _Journals(
            holds=shard.holds.with_room(inputs),
            clickables=shard.clickables.with_room(inputs),
            id_texts=shard.id_texts.with_room(id_texts.rows_for(inputs, text_bytes)),
            past_purses=shard.past_purses.with_room(inputs * MAX_LEVELS * KIND_COUNT),
            settlements=self._settlements.with_room(inputs),
            hold_totals=shard.hold_totals,
        )

    def _settle(self, outcomes: np.ndarray, rounds: int) -> None:
        if not len(outcomes):
            return
        shard, ids = self._shard, outcomes["id"].tolist()
        self._ids.update(zip(outcomes["id_hash"].tolist(), ids, strict=True))
        texts = Texts.of([each or "" for each in ids])
        has_room = sum(len(each.outcomes) for each in self.waiting) < MAX_WAITING_IMPRESSIONS
        waits = np.full(len(outcomes), has_room and rounds < MAX_ROUNDS)
        journals, books = self._journals(len(outcomes), len(texts.data)), shard.ledger.for_kernels
        _settle(
            books,
            shard.roster.view,
            journals,
            numbers_of(outcomes),
            texts,
            shard.sure_ms,
            shard.format,
            waits,
        )
        if waits.any():
            clicks = outcomes[waits]
            rows = shard.clickables.cells[_rows_in(shard.clickables, clicks)]
            claims = [
                Claim(*clickables.payers_of(row), micros=cost_micros, impressions=0)
                for row, cost_micros in zip(rows, clicks["cost_micros"].tolist(), strict=True)
                if not clickables.is_clicked(row)  # A later, cheaper click for its id may have been billed.
            ]
            self.waiting.append(WaitingClicks(clicks.tolist(), claims, rounds))

    def _with_ids(self, early: np.ndarray) -> np.ndarray:
        return with_ids(early, id_texts.read_ids(self._shard.id_texts, early["id_hash"].tolist()))

    def _refer(self, outcomes: np.ndarray) -> np.ndarray:
        """Send on the outcomes whose wins are on other shards, and return the rest."""
        shard = self._shard
        indexes = _rows_in(shard.referrals, outcomes)
        holders = np.full(len(outcomes), shard.number)
        for j in np.flatnonzero(indexes != NOT_FOUND).tolist():
            audience = shard.referrals.cells.item(indexes[j], HOLDER)
            holders[j] = shard_of(audience, shard.shards, shard.progress.generation)
        for receiver in sorted({*holders.tolist()} - {shard.number}):
            self._send(receiver, wins=[], outcomes=outcomes[holders == receiver].tolist())
        return outcomes[holders == shard.number]

    def _send(self, receiver: int, *, wins: list, outcomes: list) -> None:
        progress = self._shard.progress
        for start in range(0, len(wins) + len(outcomes), _MOST_IN_A_REFERRAL):
            progress.referrals += 1
            part = slice(start, start + _MOST_IN_A_REFERRAL)
            referral = Referral(
                sender=self._shard.number,
                receiver=receiver,
                sequence=progress.referrals,
                wins=wins[part],
                outcomes=outcomes[part],
            )
            self.outbox.append(referral)


def _rows_in(journal: Journal, outcomes: np.ndarray) -> np.ndarray:
    indexes = np.empty(len(outcomes), np.int64)
    _find_rows(journal.with_room(0), np.array(outcomes["id_hash"]), indexes)
    return indexes
