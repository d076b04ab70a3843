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
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from msgspec import Struct, field

from pipeline.engine import format1
from pipeline.engine.clicks import set_aside_micros
from pipeline.engine.entries import NO_ROUND, Balance, Purpose, Transfer
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.ledger import find_slot, free_amount, waits_from
from pipeline.engine.limits import IS_MONEY, KIND_OF_SLOT, period_of
from pipeline.engine.payers import Payers, each_payer
from pipeline.engine.periods import open_purse
from pipeline.engine.top_ups import low_purses

if TYPE_CHECKING:
    from pipeline.engine.shard import Shard

MAX_ROUNDS = 8  # that one impression or click waits for

_INT64 = range(-(1 << 63), 1 << 63)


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


class PeerBalance(Struct, array_like=True):
    """What has passed between this shard and one other over one purse, and what the other last said."""

    given: int = 0
    taken: int = 0
    committed: int = 0
    free: int = 0
    solvent_at: int = 0
    sequence: int = 0


class Rounds(Struct, array_like=True):
    sequence: int = 0  # The number of the last message sent.
    number: int = 0
    awaited: list[int] = field(default_factory=list)  # The shards that have yet to reply.
    silent: list[int] = field(default_factory=list)  # These timed out, and are not awaited until they speak.
    asked: list[PurseId] | None = None  # None once the round is closed.


class _OpenPurse(NamedTuple):
    """It is good until another purse of its campaign is opened, which may take its slot."""

    id: PurseId
    purse: np.record
    limit: np.record | None
    peers: list[PeerBalance]  # by shard

    @property
    def free(self) -> int:
        return 0 if self.limit is None else free_amount(self.limit, self.purse)

    @property
    def committed(self) -> int:
        return int(self.purse["committed"])


class Exchange:
    """One shard's side of the protocol. Whoever runs the shard sends what gathers in `outbox`."""

    def __init__(self, shard: "Shard") -> None:
        self._shard = shard
        self._peers = [other for other in range(shard.shards) if other != shard.number]
        self.rounds = Rounds()
        # By campaign, then by kind and period, then by shard.
        self.peer_balances: dict[int, dict[tuple[int, int], list[PeerBalance]]] = {}
        self.outbox: list[Transfer] = []

    def needs_of(self, claims: Iterable[Claim]) -> Counter[PurseId]:
        """What some claims need of each purse that is short of it."""
        micros: Counter[tuple[int, int]] = Counter()
        impressions: Counter[tuple[int, int]] = Counter()
        for claim in claims:
            for payer in each_payer(Payers(claim.campaign, claim.day, claim.parents)):
                micros[payer] += claim.micros
                impressions[payer] += claim.impressions
        shard, books = self._shard, self._shard.ledger.for_kernels
        needs: Counter[PurseId] = Counter()
        for (campaign, day), cost_micros in micros.items():
            if impressions[campaign, day]:
                cost_micros += set_aside_micros(books.accounts[campaign], shard.clock_ms)
            for kind, limit in shard.roster.limits(campaign).items():
                purse_id = PurseId(campaign, kind, period_of(kind, day))
                slot = find_slot(books.purses[campaign], kind, purse_id.period)
                amount = cost_micros if IS_MONEY[kind] else impressions[campaign, day]
                if slot != NOT_FOUND and amount >= waits_from(limit, books.purses[campaign, slot]):
                    needs[purse_id] += amount
        return needs

    def ask(self, needs: Mapping[PurseId, int]) -> None:
        """Open a round, to get so much into each of some purses."""
        rounds = self.rounds
        rounds.number += 1
        rounds.awaited = [peer for peer in self._peers if peer not in rounds.silent]
        rounds.asked = list(needs)
        balances: dict[int, list[Balance]] = {peer: [] for peer in self._peers}
        for opened in filter(None, map(self._open, needs)):
            for peer in self._peers:
                opened.peers[peer].free += self._give(opened, peer, -opened.peers[peer].free)
            debts = sum(max(0, -opened.peers[peer].free) for peer in self._peers)
            wanted = max(0, needs[opened.id] + debts - opened.free)
            for peer in self._peers:
                balances[peer].append(self._balance(opened, peer, Purpose.ASK, wanted))
        for peer in self._peers:
            self._send(peer, Purpose.ASK, rounds.number, balances[peer])

    def top_up(self, decisions: np.ndarray) -> None:
        """Ask for the purses that these wins have left low. Here `wanted` is what one win takes."""
        shard = self._shard
        if not self._peers or not (low := low_purses(shard.ledger.for_kernels, shard.roster.view, decisions)):
            return
        balances: dict[int, list[Balance]] = {
            peer: [] for peer in self._peers if peer not in self.rounds.silent
        }
        one_win = {PurseId(campaign, kind, period): amount for campaign, kind, period, amount in low}
        for opened in filter(None, map(self._open, one_win)):
            for peer, told in balances.items():
                told.append(self._balance(opened, peer, Purpose.ASK, one_win[opened.id]))
        for peer, told in balances.items():
            self._send(peer, Purpose.ASK, NO_ROUND, told)

    def receive(self, transfer: Transfer, own_needs: Callable[[], Mapping[PurseId, int]]) -> None:
        peer, rounds = transfer.sender, self.rounds
        is_ahead = transfer.round == NO_ROUND
        kept = self._kept_from(transfer, own_needs) if transfer.purpose == Purpose.ASK else {}
        if peer in rounds.silent:
            rounds.silent.remove(peer)
        if transfer.purpose == Purpose.REPLY and transfer.round == rounds.number and peer in rounds.awaited:
            rounds.awaited.remove(peer)
        replies = []
        for balance in transfer.balances:
            campaign = self._shard.roster.indexes.get(balance.key)
            if campaign is None or not (
                opened := self._open(PurseId(campaign, balance.kind, balance.period))
            ):
                continue
            is_news = self._hear(opened, transfer, balance)
            if transfer.purpose == Purpose.ASK:
                if is_news and balance.wanted:
                    spare = opened.free - kept.get(opened.id, 0)
                    self._give(opened, peer, self._offer(opened, balance, spare, is_ahead=is_ahead))
                replies.append(self._balance(opened, peer, Purpose.REPLY))
        if transfer.purpose == Purpose.ASK:
            self._send(peer, Purpose.REPLY, transfer.round, replies)

    def _kept_from(
        self, ask: Transfer, own_needs: Callable[[], Mapping[PurseId, int]]
    ) -> Mapping[PurseId, int]:
        """What this shard keeps back of each purse, for bids that wait here."""
        if ask.round == NO_ROUND:
            return dict.fromkeys(self.rounds.asked or (), _INT64.stop)
        # When two shards wait for the same last micros, the one with the lower number gets them.
        return own_needs() if self._shard.number < ask.sender else {}

    def time_out(self, round_: int) -> None:
        if round_ == self.rounds.number:
            self.rounds.silent += self.rounds.awaited
            self.rounds.awaited = []

    def close_round(self) -> None:
        """Put whatever the silent shards may have out of reach, until they reply after all."""
        asked, silent, self.rounds.asked = self.rounds.asked or [], self.rounds.silent, None
        for opened in filter(None, map(self._open, asked if silent else ())):
            if opened.limit is None:
                continue
            out_of_reach = int(opened.limit["amount"]) - opened.committed
            if any(opened.peers[peer].solvent_at < opened.limit["cut_at"] for peer in silent):
                # A silent shard may be in debt, so even a bid that costs nothing is refused.
                out_of_reach += 1
            else:
                heard = sum(opened.peers[peer].free for peer in self._peers if peer not in silent)
                out_of_reach -= opened.free + heard
            # Balances that were heard at different times and under other limits can add up to any amount.
            opened.purse["out_of_reach"] = out_of_reach if out_of_reach in _INT64 else 0

    def announce_releases(self) -> None:
        """Tell the others where holds have come back, or they would go on thinking that money gone."""
        purses = self._shard.books.purses
        places = np.argwhere(purses["told"] > purses["committed"]).tolist()
        ids = [PurseId(at, int(KIND_OF_SLOT[slot]), purses["period"].item(at, slot)) for at, slot in places]
        released = list(filter(None, map(self._open, ids)))
        for peer in self._peers if released else ():
            self._send(
                peer, Purpose.NOTE, NO_ROUND, [self._balance(each, peer, Purpose.NOTE) for each in released]
            )

    def _open(self, purse_id: PurseId) -> _OpenPurse | None:
        """The purse, ready to be changed. None if its period is lost."""
        shard, (campaign, kind, period) = self._shard, purse_id
        is_old, clock_ms = shard.format == format1.FORMAT, shard.clock_ms
        if is_old and format1.is_too_old_to_trade(period, clock_ms):
            return None
        past = shard.past_purses.with_room(1)
        slot = open_purse(shard.ledger.for_kernels, past, campaign, kind, period, clock_ms, shard.format)
        if slot == NOT_FOUND:
            return None
        balances = self.peer_balances.setdefault(campaign, {})
        if (kind, period) not in balances:
            if is_old:
                format1.drop_old_balances(balances, clock_ms)
            balances[kind, period] = [PeerBalance() for _ in range(shard.shards)]
        limit = shard.roster.limits(campaign).get(kind, format1.NO_DAILY_CAP if is_old else None)
        purse = shard.ledger.change(campaign).purses[campaign, slot]
        return _OpenPurse(purse_id, purse, limit, balances[kind, period])

    def _hear(self, opened: _OpenPurse, transfer: Transfer, balance: Balance) -> bool:
        """Take in a peer's balance, and say whether it is newer than the last one heard."""
        purse, theirs = opened.purse, opened.peers[transfer.sender]
        if balance.given > theirs.taken:
            purse["transferred"] += balance.given - theirs.taken
            theirs.taken = balance.given
        if balance.free >= 0:
            theirs.solvent_at = max(theirs.solvent_at, balance.version)
        is_news = transfer.sequence > theirs.sequence
        if is_news:
            theirs.sequence = transfer.sequence
            theirs.committed, theirs.free = balance.committed, balance.free
        committed = sum(opened.peers[peer].committed for peer in self._peers)
        purse["out_of_reach"] = min(committed, 1 << 62)
        purse["solvent_at"] = min(opened.peers[peer].solvent_at for peer in self._peers)
        return is_news

    def _offer(self, opened: _OpenPurse, asker: Balance, spare: int, *, is_ahead: bool) -> int:
        """A part by the asker's share of the traffic, so that it need seldom ask, or more if it waits."""
        traffic = asker.committed + len(self._peers) * opened.committed
        evens_out = spare * asker.committed - is_ahead * max(asker.free, 0) * opened.committed
        by_traffic = min(evens_out // max(traffic, 1), spare * 3 // 4)
        if is_ahead:  # Crumbs that are too small for a win go whole, and so gather where they can buy one.
            return spare if spare < asker.wanted else by_traffic
        return min(spare, max(asker.wanted, by_traffic))

    def _give(self, opened: _OpenPurse, peer: int, amount: int) -> int:
        amount = 0 if opened.limit is format1.NO_DAILY_CAP else max(0, min(amount, opened.free))
        opened.purse["transferred"] -= amount
        opened.peers[peer].given += amount
        return amount

    def _balance(self, opened: _OpenPurse, peer: int, purpose: Purpose, wanted: int = 0) -> Balance:
        """The purse as it is to be told to a peer."""
        terms, purse = self._shard.roster.terms[opened.id.campaign], opened.purse
        # A reply goes to one shard only, and the others may remember a larger sum.
        told = purse["told"] if purpose == Purpose.REPLY else 0
        purse["told"] = max(told, opened.committed)
        return Balance(
            key=int(terms["key"]),
            kind=opened.id.kind,
            period=opened.id.period,
            version=int(terms["version"]),
            committed=opened.committed,
            free=opened.free,
            given=opened.peers[peer].given,
            wanted=wanted,
        )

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
