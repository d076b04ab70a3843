"""How money moves between shards, to where the traffic is.

A shard whose purse runs low asks the others ahead of demand, and goes on deciding. If it still cannot pay for
its best bid, that impression waits while it asks again: such a request and its replies are a round. Each
shard replies with a part of what it has free. The impressions of a goal move just as money does.

Three invariants keep every limit:

1. A giver debits itself before it sends. It sends the total that it has ever given, and the taker credits
   the largest total that it has seen. So a lost, late or repeated message can delay money but never make any.
2. A shard commits only what is free in its own purse.
3. A cut can leave a shard in debt. No shard then spends until it has heard from every other that it is
   solvent under the new limit, and a shard that wants to spend pays those debts first.

For example, two shards share a budget of 100, so each has 50. Shard 0 has committed 48 and meets a bid of 5.
It asks for 3. Shard 1 has committed 30, so it has 20 free. Shard 0 has had 48 of every 78 micros so far, so
shard 1 gives it that share of the 20, which is 12, and replies "given: 12 in all". Shard 0 now has 14 free
and pays. If the reply comes twice, the total is still 12.

This file has the rounds and the messages. trading.py does what they say to the purses.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from msgspec import Struct, field
from msgspec.structs import astuple

from pipeline.engine import format1, trading
from pipeline.engine.entries import NO_ROUND, Balance, Purpose, Transfer
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.limits import KIND_OF_SLOT
from pipeline.engine.payers import Payers, each_payer
from pipeline.engine.peer_balances import PeerBalances
from pipeline.engine.shortages import low_purses, short_purses
from pipeline.engine.trading import BALANCE, PLENTY, TRADED, Letterhead, Trader

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

MAX_ROUNDS = 8  # that one impression or click waits for


class Claim(NamedTuple):
    """What a waiting bid or click needs of its payers, who are as in payers.Payers."""

    campaign: int
    day: int
    parents: int
    micros: int
    impressions: int


class PurseId(NamedTuple):
    campaign: int
    kind: int
    period: int


class Rounds(Struct, array_like=True):
    sequence: int = 0  # The number of the last message sent.
    number: int = 0
    awaited: list[int] = field(default_factory=list)  # The shards that have yet to reply.
    silent: list[int] = field(default_factory=list)  # These timed out, and are not awaited until they speak.
    asked: list[PurseId] | None = None  # None once the round is closed.


Amounts = Iterable[tuple[tuple[int, int, int], int]]  # each with the fields of a PurseId


class Exchange:
    """One shard's side of the protocol. Whoever runs the shard sends what gathers in `outbox`."""

    def __init__(self, shard: "Shard") -> None:
        self._shard = shard
        self._peers = [other for other in range(shard.shards) if other != shard.number]
        self.rounds, self.peer_balances = Rounds(), PeerBalances(shard.shards)
        self.outbox: list[Transfer] = []

    def needs_of(self, claims: list[Claim]) -> Counter[PurseId]:
        """What some claims need of each purse that is short of it."""
        micros, impressions, needs = Counter[tuple](), Counter[tuple](), Counter[PurseId]()
        for claim in claims:
            for payer in each_payer(Payers(claim.campaign, claim.day, claim.parents)):
                micros[payer] += claim.micros
                impressions[payer] += claim.impressions
        shard = self._shard
        claimed = np.array([(*payer, micros[payer], impressions[payer]) for payer in micros])
        short = short_purses(shard.ledger.for_kernels, shard.roster.view, claimed, shard.clock_ms)
        for campaign, kind, period, amount in short:
            needs[PurseId(campaign, kind, period)] += amount
        return needs

    def ask(self, needs: Mapping[PurseId, int]) -> None:
        """Open a round, to get so much into each of some purses."""
        rounds = self.rounds
        rounds.number += 1
        rounds.awaited, rounds.asked = self._speaking_peers, list(needs)
        for peer, balances in self._tell(needs.items(), self._peers, is_waiting=True).items():
            self._send(peer, Purpose.ASK, rounds.number, balances)

    def top_up(self, decisions: np.ndarray) -> None:
        """Ask for the purses that these wins have left low. Here `wanted` is what one win takes."""
        shard = self._shard
        if self._peers and (low := low_purses(shard.ledger.for_kernels, shard.roster.view, decisions)):
            one_win = {(campaign, kind, period): amount for campaign, kind, period, amount in low}
            for peer, balances in self._tell(one_win.items(), self._speaking_peers).items():
                self._send(peer, Purpose.ASK, NO_ROUND, balances)

    def announce_releases(self) -> None:
        """Tell the others where holds have come back, or they would go on thinking that money gone."""
        purses = self._shard.books.purses
        places = np.argwhere(purses["told"] > purses["committed"]).tolist()
        released = [
            ((at, int(KIND_OF_SLOT[slot]), purses["period"].item(at, slot)), 0) for at, slot in places
        ]
        for peer, balances in self._tell(released, self._peers).items() if released else ():
            if balances:
                self._send(peer, Purpose.NOTE, NO_ROUND, balances)

    def receive(self, transfer: Transfer, own_needs: Callable[[], Mapping[PurseId, int]]) -> np.ndarray:
        """Returns the purses that it was about, as TRADED."""
        peer, rounds, is_ask = transfer.sender, self.rounds, transfer.purpose == Purpose.ASK
        kept: Mapping = self._kept_from(transfer, own_needs) if is_ask else {}
        if peer in rounds.silent:
            rounds.silent.remove(peer)
        if transfer.purpose == Purpose.REPLY and transfer.round == rounds.number and peer in rounds.awaited:
            rounds.awaited.remove(peer)
        indexes = self._shard.roster.indexes
        known = [each for each in transfer.balances if each.key in indexes]
        ids = [(indexes[each.key], each.kind, each.period) for each in known]
        balances = np.array(list(map(astuple, known)), BALANCE)
        with self._trading((each, kept.get(each, 0)) for each in ids) as (trader, purses):
            trading.hear(
                trader, purses, Letterhead(peer, transfer.sequence, transfer.round, is_ask), balances
            )
        if is_ask:
            self._send(peer, Purpose.REPLY, transfer.round, _of_open(purses, balances))
        return purses

    def _kept_from(
        self, ask: Transfer, own_needs: Callable[[], Mapping[PurseId, int]]
    ) -> Mapping[PurseId, int]:
        """What this shard keeps back of each purse, for bids that wait here."""
        if ask.round == NO_ROUND:
            return dict.fromkeys(self.rounds.asked or (), PLENTY)
        # When two shards wait for the same last micros, the one with the lower number gets them.
        return own_needs() if self._shard.number < ask.sender else {}

    def time_out(self, round_: int) -> None:
        if round_ == self.rounds.number:
            self.rounds.silent += self.rounds.awaited
            self.rounds.awaited = []

    def close_round(self) -> None:
        """Put whatever the silent shards may have out of reach, until they reply after all."""
        asked, silent, self.rounds.asked = self.rounds.asked or [], self.rounds.silent, None
        if silent:
            self.do_without(asked, silent)

    def do_without(self, ids: list[PurseId], silent: list[int]) -> None:
        with self._trading((each, 0) for each in ids) as (trader, purses):
            trading.do_without(trader, purses, np.isin(np.arange(self._shard.shards), silent))

    @property
    def _speaking_peers(self) -> list[int]:
        return [peer for peer in self._peers if peer not in self.rounds.silent]

    def _tell(
        self, wanted: Amounts, peers: list[int], *, is_waiting: bool = False
    ) -> dict[int, list[Balance]]:
        with self._trading(wanted) as (trader, purses):
            told = np.zeros((len(peers), len(purses)), BALANCE)
            trading.tell(trader, purses, np.array(peers, np.int64), is_waiting, told)
        return {peer: _of_open(purses, balances) for peer, balances in zip(peers, told, strict=True)}

    @contextmanager
    def _trading(self, amounts: Amounts) -> Iterator[tuple[Trader, np.ndarray]]:
        """The arguments of a kernel of trading.py. Only a purse that it can open keeps a new row."""
        shard, balances, fields, added = self._shard, self.peer_balances, list[tuple](), []
        for purse_id, amount in amounts:
            if (row := balances.row_of(*purse_id)) == NOT_FOUND:
                row = balances.add_row(*purse_id)
                added.append(len(fields))
            fields.append((*purse_id, amount, row, NOT_FOUND))
        purses = np.array(fields, TRADED)
        trader = Trader(
            books=shard.ledger.for_kernels,
            roster=shard.roster.view,
            past_purses=shard.past_purses.with_room(len(purses)),
            peers=balances.table,
            number=shard.number,
            clock_ms=shard.clock_ms,
            format=shard.format,
        )
        yield trader, purses
        for campaign, kind, period, *_, slot in purses[added].tolist() if added else ():
            if slot == NOT_FOUND:
                balances.drop_row(campaign, kind, period)
        if added and shard.format == format1.FORMAT:
            for campaign in purses["campaign"][added][purses["slot"][added] != NOT_FOUND].tolist():
                format1.drop_old_balances(balances, campaign, shard.clock_ms)

    def _send(self, peer: int, purpose: Purpose, round_: int, balances: list[Balance]) -> None:
        self.rounds.sequence += 1
        transfer = Transfer(
            sender=self._shard.number,
            receiver=peer,
            sequence=self.rounds.sequence,
            purpose=purpose,
            round=round_,
            clock_ms=self._shard.sure_ms,
            balances=balances,
        )
        self.outbox.append(transfer)


def _of_open(purses: np.ndarray, balances: np.ndarray) -> list[Balance]:
    is_open = (purses["slot"] != NOT_FOUND).tolist()
    return [Balance(*fields) for fields in compress(balances.tolist(), is_open)]
