"""What each campaign delivered on each of its local days, for invoices.

A shard keeps changes and not totals, so that it can hand them over and forget them. Each account has a tally
for the day that it last won on. A change to any other day is a row of a journal, and so is a tally whose day
is over. When the journal is long enough it becomes a numbered closing, which the shard's owner keeps.

So the delivery up to a checkpoint is the sum of the closings before it, its journal and its tallies. A
closing that is stored twice has the same number. Day 0 stands for all that came before an upgrade.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine import holds
from pipeline.engine.compiling import kernel
from pipeline.engine.journal import JournalView, append
from pipeline.engine.ledger import CARRY_MICROS
from pipeline.engine.reasons import Reason

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

OPENING_DAY = 0
CLOSING_ROWS = 4096
_MOST_IN_A_ROW = 4 * CARRY_MICROS


class Delivered(NamedTuple):
    """A change to one campaign's day. It is also the layout of the journal."""

    key: int
    day: int
    wins: int
    spend_micros: int
    value_micros: int
    held_micros: int
    late_micros: int


COLUMNS = len(Delivered._fields)


class Closing(Struct, frozen=True, array_like=True):
    generation: int
    shard: int
    number: int  # from 0, within the shard and the generation
    rows: list[Delivered]


@kernel
def _add_row(journal: JournalView, change: Delivered) -> None:
    cells = journal.cells[append(journal, change.key, change.day)]
    for column in range(2, COLUMNS):
        cells[column] = change[column]


@kernel
def _flush(account: np.record, key: int, journal: JournalView) -> None:
    tally = account.tally
    if tally[0] or tally[1] or tally[2] or tally[3] or tally[4]:
        _add_row(journal, Delivered(key, account.tally_day, tally[0], tally[1], tally[2], tally[3], tally[4]))
        for field in range(len(tally)):
            tally[field] = 0
        account.revision += 1


@kernel
def _note(account: np.record, journal: JournalView, change: Delivered) -> None:
    if change.wins and change.day != account.tally_day:
        _flush(account, change.key, journal)
        account.tally_day = change.day
    if change.day != account.tally_day:
        _add_row(journal, change)
        return
    for field in range(len(account.tally)):
        account.tally[field] += change[2 + field]
    account.revision += 1
    if max(account.tally[2], account.tally[4]) > CARRY_MICROS:  # No limit bounds value and late money.
        _flush(account, change.key, journal)


@kernel
def note_wins(accounts: np.ndarray, terms: np.ndarray, journal: JournalView, decisions: np.ndarray) -> None:
    """It adds up to one row for each decision."""
    for decision in decisions:
        if decision.reason <= Reason.HOUSE.value:
            own, cost, value = terms[decision.campaign], decision.cost_micros, decision.value_micros
            held = cost * own.billed_on_outcome
            spend = 0 if own.billed_on_click else cost - held
            change = Delivered(
                own.key, decision.day, 1, spend, 0 if own.billed_on_outcome else value, held, 0
            )
            _note(accounts[decision.campaign], journal, change)


@kernel
def note_settlements(
    accounts: np.ndarray, terms: np.ndarray, journal: JournalView, settlements: np.ndarray
) -> None:
    """`settlements` has a row of int64 for each holds.Settlement. It adds up to one row for each."""
    for j in range(len(settlements)):
        campaign, day = settlements[j, 3], settlements[j, 4]
        billed, late, value, held = settlements[j, 6:]
        if billed or late or value or held:
            _note(
                accounts[campaign],
                journal,
                Delivered(terms[campaign].key, day, 0, billed, value, -held, late),
            )


@kernel
def _flush_all(accounts: np.ndarray, terms: np.ndarray, journal: JournalView, campaigns: np.ndarray) -> None:
    for campaign in campaigns:
        _flush(accounts[campaign], terms[campaign].key, journal)


def flush_tallies(shard: "Shard", campaigns: list[int]) -> None:
    accounts, journal = shard.ledger.for_kernels.accounts, shard.deliveries.with_room(len(campaigns))
    _flush_all(accounts, shard.roster.terms, journal, np.array(campaigns, np.int64))


def open_books(shard: "Shard") -> None:
    """At an upgrade, note all so far under the opening day. A pending hold goes under its own day."""
    rows: list[Delivered] = []
    keys, accounts = shard.roster.terms["key"].tolist(), shard.books.accounts
    for campaign in np.flatnonzero(accounts["wins"]).tolist():
        account, nothing = accounts[campaign], Delivered(keys[campaign], OPENING_DAY, 0, 0, 0, 0, 0)
        (value, value_carries), (late, late_carries) = account["value"].tolist(), account["late"].tolist()
        totals = {"wins": account["wins"], "spend_micros": account["spend_micros"]}
        rows.append(nothing._replace(**totals, value_micros=value, late_micros=late))
        rows += [nothing._replace(value_micros=CARRY_MICROS)] * value_carries
        rows += [nothing._replace(late_micros=CARRY_MICROS)] * late_carries
    pending = holds.pending_holds(shard.holds, shard.hold_totals)
    for campaign, day, micros in pending[:, [holds.CAMPAIGN, holds.DAY, holds.COST]].tolist():
        rows.append(Delivered(keys[campaign], max(day, OPENING_DAY), 0, 0, 0, micros, 0))
    shard.deliveries.load(0, np.array(_merged(rows), np.int64).reshape(-1, COLUMNS))


def _merged(rows: list) -> list[Delivered]:
    """The same changes, with those of one campaign and day added up as far as int64 allows."""
    merged: list[Delivered] = []
    for row in sorted(rows):
        if merged and merged[-1][:2] == tuple(row[:2]):
            sums = [old + new for old, new in zip(merged[-1][2:], row[2:], strict=True)]
            if max(sums) <= _MOST_IN_A_ROW:
                merged[-1] = Delivered(*row[:2], *sums)
                continue
        merged.append(Delivered(*row))
    return merged


def close(shard: "Shard") -> list[Closing]:
    """Empty the journal into closings."""
    progress = shard.progress
    rows = _merged(shard.deliveries.keep_only(np.zeros(len(shard.deliveries), bool)).tolist())
    closings = [
        Closing(
            progress.generation, shard.number, progress.closings + count, rows[start : start + CLOSING_ROWS]
        )
        for count, start in enumerate(range(0, len(rows), CLOSING_ROWS))
    ]
    progress.closings += len(closings)
    return closings


def unclosed(shard: "Shard") -> Iterator[Delivered]:
    """The changes that are in no closing yet."""
    yield from map(Delivered._make, shard.deliveries.cells.tolist())
    accounts, keys = shard.books.accounts, shard.roster.terms["key"]
    for campaign in np.flatnonzero(accounts["tally"].any(axis=1)).tolist():
        yield Delivered(
            keys.item(campaign), accounts["tally_day"].item(campaign), *accounts["tally"][campaign].tolist()
        )
