"""How money moves between shards, to where the traffic is.

A shard that cannot pay for its best bid asks the others, and each replies with a part of what it has
free. The giver debits itself first and sends the total that it has ever given; the taker credits the
largest total that it has seen. So a lost, late or repeated message can delay money but never make any.

A cut can leave a shard in debt. No shard then spends until it has heard from every other that it is
solvent under the new limit, and those who want to spend pay the debts first.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from msgspec import Struct, field

from pipeline.engine.entries import Balance, Purpose, Transfer
from pipeline.engine.ledger import (
    NO_SLOT,
    WHOLE_FLIGHT,
    Books,
    find_slot,
    free_micros,
    limit_of,
    room_and_reach,
)
from pipeline.engine.roster import NO_DAILY_CAP, Roster

_INT64 = range(-(1 << 63), 1 << 63)

Needs = Mapping[tuple[int, int], int]  # micros, by (row, day)


class Dealings(Struct, array_like=True):
    """What has passed between this shard and one other over one purse."""

    given_micros: int = 0
    taken_micros: int = 0
    # As last heard from the other.
    committed_micros: int = 0
    free_micros: int = 0
    solvent_at: int = 0
    sequence: int = 0


class Talks(Struct, array_like=True):
    sequence: int = 0  # of the last message sent
    round: int = 0
    awaited: list[int] = field(default_factory=list)
    silent: list[int] = field(default_factory=list)  # timed out, and not waited for until they speak
    asked: list[tuple[int, int]] | None = None  # the purses of a round that has not been closed


class Exchange:
    """One shard's side of the protocol. Its owner sends what gathers in `outbox`."""

    def __init__(
        self, shard: int, shards: int, roster: Roster, books: Books, open_day: Callable[[int, int], int]
    ) -> None:
        """`open_day` gives the slot of the purse of a roster row and a day."""
        self._shard, self._shards, self._roster, self._open_day = shard, shards, roster, open_day
        self._peers = [other for other in range(shards) if other != shard]
        self.books = books
        self.talks = Talks()
        self.dealings: dict[int, dict[int, list[Dealings]]] = {}  # by row, day and shard
        self.outbox: list[Transfer] = []

    def short_purses(self, row: int, day: int, micros: int) -> Iterator[tuple[int, int]]:
        """The purses that cannot pay for bids of `micros` in all on a day."""
        terms, purses = self._roster.terms[row], self.books.purses[row]
        for purse_day in (WHOLE_FLIGHT, day) if terms["daily_micros"] != NO_DAILY_CAP else (WHOLE_FLIGHT,):
            slot = find_slot(purses, purse_day)
            if slot != NO_SLOT and room_and_reach(terms, purses[slot])[0] < micros:
                yield row, purse_day

    def ask(self, needs: Needs, clock_ms: int) -> None:
        """Open a round."""
        talks = self.talks
        talks.round += 1
        talks.awaited = [peer for peer in self._peers if peer not in talks.silent]
        talks.asked = list(needs)
        balances: dict[int, list[Balance]] = {peer: [] for peer in self._peers}
        for (row, day), need in needs.items():
            if (purse := self._open(row, day)) is None:
                continue
            dealings = self.dealings[row][day]
            for peer in self._peers:
                dealings[peer].free_micros += self._give(row, purse, peer, -dealings[peer].free_micros)
            debts = sum(max(0, -dealings[peer].free_micros) for peer in self._peers)
            wanted = max(0, need + debts - self._free(row, purse))
            for peer in self._peers:
                balances[peer].append(self._balance(row, purse, peer, Purpose.ASK, wanted))
        for peer in self._peers:
            self._send(peer, Purpose.ASK, talks.round, clock_ms, balances[peer])

    def receive(self, transfer: Transfer, needs: Needs, clock_ms: int) -> None:
        peer, talks = transfer.sender, self.talks
        if peer in talks.silent:
            talks.silent.remove(peer)
        if transfer.purpose == Purpose.REPLY and transfer.round == talks.round and peer in talks.awaited:
            talks.awaited.remove(peer)
        replies = []
        for balance in transfer.balances:
            row = self._roster.indexes.get(balance.key)
            if row is None or (purse := self._open(row, balance.day)) is None:
                continue
            is_news = self._hear(row, purse, transfer, balance)
            if transfer.purpose == Purpose.ASK:
                if is_news and balance.wanted_micros:
                    # When two shards need the same crumbs, the lower number gets them.
                    kept = needs.get((row, balance.day), 0) if self._shard < peer else 0
                    self._give(row, purse, peer, self._offer(row, purse, balance, kept))
                replies.append(self._balance(row, purse, peer, Purpose.REPLY))
        if transfer.purpose == Purpose.ASK:
            self._send(peer, Purpose.REPLY, transfer.round, clock_ms, replies)

    def time_out(self, round_: int) -> None:
        if round_ == self.talks.round:
            self.talks.silent += self.talks.awaited
            self.talks.awaited = []

    def close_round(self) -> None:
        """Count as out of reach whatever the silent shards may have, until they reply after all."""
        talks = self.talks
        for row, day in (talks.asked or ()) if talks.silent else ():
            if (purse := self._open(row, day)) is None:
                continue
            limit, _, cut_at = limit_of(self._roster.terms[row], purse)
            dealings = self.dealings[row][day]
            heard = sum(dealings[peer].free_micros for peer in self._peers if peer not in talks.silent)
            stuck = any(dealings[peer].solvent_at < cut_at for peer in talks.silent)
            reach = -1 if stuck else self._free(row, purse) + heard
            # Balances that were heard under another limit, or under none, can add up to any amount.
            elsewhere = limit - int(purse["committed_micros"]) - reach
            purse["elsewhere_micros"] = elsewhere if elsewhere in _INT64 else 0
        talks.asked = None

    def announce_releases(self, clock_ms: int) -> None:
        """Tell the others where holds have come back, or they would go on thinking that money gone."""
        purses = self.books.purses
        rows, slots = np.nonzero(purses["told_micros"] > purses["committed_micros"])
        found = [(row, purses[row, slot]) for row, slot in zip(rows.tolist(), slots.tolist(), strict=True)]
        found = [(row, purse) for row, purse in found if self._open(row, int(purse["day"])) is not None]
        for peer in self._peers if found else ():
            balances = [self._balance(row, purse, peer, Purpose.NOTE) for row, purse in found]
            self._send(peer, Purpose.NOTE, 0, clock_ms, balances)

    def _open(self, row: int, day: int) -> np.record | None:
        """The purse, ready to be changed, unless its day is lost. Opening another day may take its slot."""
        if (slot := self._open_day(row, day)) == NO_SLOT:
            return None
        self.books.touch(row)
        days = self.dealings.setdefault(row, {})
        if day not in days:
            days[day] = [Dealings() for _ in range(self._shards)]
        return self.books.purses[row, slot]

    def _free(self, row: int, purse: np.record) -> int:
        return free_micros(self._roster.terms[row], purse)

    def _hear(self, row: int, purse: np.record, transfer: Transfer, balance: Balance) -> bool:
        dealings = self.dealings[row][balance.day]
        theirs = dealings[transfer.sender]
        if balance.given_micros > theirs.taken_micros:
            purse["transferred_micros"] += balance.given_micros - theirs.taken_micros
            theirs.taken_micros = balance.given_micros
        if balance.free_micros >= 0:
            theirs.solvent_at = max(theirs.solvent_at, balance.version)
        is_news = transfer.sequence > theirs.sequence
        if is_news:
            theirs.sequence = transfer.sequence
            theirs.committed_micros, theirs.free_micros = balance.committed_micros, balance.free_micros
        purse["elsewhere_micros"] = sum(dealings[peer].committed_micros for peer in self._peers)
        purse["solvent_at"] = min(dealings[peer].solvent_at for peer in self._peers)
        return is_news

    def _offer(self, row: int, purse: np.record, asker: Balance, kept: int) -> int:
        """What is wanted, or the asker's likely share of the traffic if more, so that it asks seldom."""
        spare = self._free(row, purse) - kept
        traffic = asker.committed_micros + len(self._peers) * int(purse["committed_micros"])
        by_traffic = min(spare * asker.committed_micros // max(traffic, 1), spare * 3 // 4)
        return min(spare, max(asker.wanted_micros, by_traffic))

    def _give(self, row: int, purse: np.record, peer: int, micros: int) -> int:
        if limit_of(self._roster.terms[row], purse)[0] == NO_DAILY_CAP:
            return 0  # a day with no cap has no real money to give
        micros = max(0, min(micros, self._free(row, purse)))
        purse["transferred_micros"] -= micros
        self.dealings[row][int(purse["day"])][peer].given_micros += micros
        return micros

    def _balance(self, row: int, purse: np.record, peer: int, purpose: Purpose, wanted: int = 0) -> Balance:
        """The purse as it is to be told to a peer."""
        terms, day, committed = self._roster.terms[row], int(purse["day"]), int(purse["committed_micros"])
        given = self.dealings[row][day][peer].given_micros
        # A reply reaches one shard, and the others may remember more.
        purse["told_micros"] = max(purse["told_micros"] if purpose == Purpose.REPLY else 0, committed)
        return Balance(
            int(terms["key"]), day, int(terms["version"]), committed, self._free(row, purse), given, wanted
        )

    def _send(self, peer: int, purpose: Purpose, round_: int, clock_ms: int, balances: list[Balance]) -> None:
        self.talks.sequence += 1
        self.outbox.append(
            Transfer(self._shard, peer, self.talks.sequence, purpose, round_, clock_ms, balances)
        )
