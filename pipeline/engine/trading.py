"""What the exchange's messages do to purses. exchange.py has the protocol and its invariants.

One message may name thousands of purses, so each of these kernels takes them all.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine import format1
from pipeline.engine.bounds import MAX_BUDGET_MICROS
from pipeline.engine.compiling import kernel
from pipeline.engine.entries import NO_ROUND, Balance
from pipeline.engine.journal import NOT_FOUND, JournalView
from pipeline.engine.ledger import Books, free_amount
from pipeline.engine.periods import open_purse
from pipeline.engine.roster import RosterView, limits_of

BALANCE = np.dtype([(name, "i8") for name in Balance.__struct_fields__])
# A purse that a message is about.
TRADED = np.dtype(
    [
        ("campaign", "i8"),
        ("kind", "i8"),
        ("period", "i8"),
        ("amount", "i8"),  # What this shard needs of it.
        ("row", "i8"),  # Its row of peer balances.
        ("slot", "i8"),  # A kernel fills this in, with NOT_FOUND if the period is lost.
    ]
)

PLENTY = 1 << 62  # More than any limit. Sums over the shards stop here, and so stay inside int64.
_MOST_GIVEN = (1 << 63) - 1
_MOST_TRAFFIC = 1 << 55  # of one shard, so that the sum over all is below PLENTY


class Trader(NamedTuple):
    """What these kernels see of a shard."""

    books: Books
    roster: RosterView
    past_purses: JournalView  # with room for a row for each purse
    peers: np.ndarray  # PEER_BALANCE, by row and shard
    number: int
    clock_ms: int
    format: int


class Letterhead(NamedTuple):
    """Of a message that has come."""

    sender: int
    sequence: int
    round: int
    is_ask: bool


@kernel
def _open(trader: Trader, traded: np.record) -> bool:
    """Open a purse to change it, unless it is lost. Opening the next of its campaign may take its slot."""
    books, campaign, clock_ms = trader.books, traded.campaign, trader.clock_ms
    traded.slot = NOT_FOUND
    if trader.format != format1.FORMAT or not format1.is_too_old_to_trade(traded.period, clock_ms):
        past = trader.past_purses
        traded.slot = open_purse(books, past, campaign, traded.kind, traded.period, clock_ms, trader.format)
    if traded.slot != NOT_FOUND:
        books.accounts[campaign].revision += 1
        books.quotes[campaign].until_ms = 0
    return traded.slot != NOT_FOUND


@kernel
def _free(trader: Trader, traded: np.record) -> tuple[int, bool]:
    """What is free in a purse, and whether its campaign has a limit of that kind."""
    purse = trader.books.purses[traded.campaign, traded.slot]
    for limit in limits_of(trader.roster, traded.campaign):
        if limit.kind == traded.kind:
            return free_amount(limit, purse), True
    if trader.format == format1.FORMAT:
        return format1.NO_DAILY_CAP_MICROS + purse.transferred - purse.committed, False
    return 0, False


@kernel
def _give(trader: Trader, traded: np.record, peer: int, amount: int) -> int:
    (free, has_limit), theirs = _free(trader, traded), trader.peers[traded.row, peer]
    amount = max(0, min(amount, free, _MOST_GIVEN - theirs.given)) if has_limit else 0
    trader.books.purses[traded.campaign, traded.slot].transferred -= amount
    theirs.given += amount
    return amount


@kernel
def _describe(trader: Trader, traded: np.record, peer: int, wanted: int, out: np.record) -> None:
    """Write the balance that tells a peer of a purse."""
    terms = trader.roster.terms[traded.campaign]
    out.key, out.kind, out.period, out.version = terms.key, traded.kind, traded.period, terms.version
    out.committed = trader.books.purses[traded.campaign, traded.slot].committed
    out.free, out.given, out.wanted = _free(trader, traded)[0], trader.peers[traded.row, peer].given, wanted


@kernel
def _pay_debts(trader: Trader, traded: np.record) -> int:
    """Pay the other shards' debts as far as this purse allows, and return what is left of them."""
    debts = 0
    for peer, theirs in enumerate(trader.peers[traded.row]):
        if peer != trader.number:
            theirs.free += _give(trader, traded, peer, -theirs.free)
            debts = min(debts + max(0, -theirs.free), PLENTY)
    return debts


@kernel
def tell(trader: Trader, purses: np.ndarray, peers: np.ndarray, is_waiting: bool, out: np.ndarray) -> None:
    """Write a BALANCE for each [peer, purse], which wants the purse's `amount`.

    A shard whose bids are waiting first pays the others' debts, and then wants only what it still lacks.
    """
    for k, traded in enumerate(purses):
        if not _open(trader, traded):
            continue
        wanted, purse = traded.amount, trader.books.purses[traded.campaign, traded.slot]
        if is_waiting:
            debts = _pay_debts(trader, traded)
            wanted = max(0, min(wanted + debts, PLENTY) - _free(trader, traded)[0])
        for place, peer in enumerate(peers):
            purse.told = max(purse.committed, 0)
            _describe(trader, traded, peer, wanted, out[place, k])


@kernel
def _hear(trader: Trader, traded: np.record, head: Letterhead, balance: np.record) -> bool:
    """Take in a peer's balance, and say whether it is newer than the last one heard."""
    purse, theirs = trader.books.purses[traded.campaign, traded.slot], trader.peers[traded.row, head.sender]
    if balance.given > theirs.taken:
        purse.transferred += balance.given - theirs.taken
        theirs.taken = balance.given
    if balance.free >= 0:
        theirs.solvent_at = max(theirs.solvent_at, balance.version)
    is_news = head.sequence > theirs.sequence
    if is_news:
        theirs.sequence, theirs.committed, theirs.free = head.sequence, balance.committed, balance.free
    purse.out_of_reach, purse.solvent_at = 0, PLENTY
    for peer, each in enumerate(trader.peers[traded.row]):
        if peer != trader.number:
            purse.out_of_reach = min(purse.out_of_reach + each.committed, PLENTY)
            purse.solvent_at = min(purse.solvent_at, each.solvent_at)
    return is_news


@kernel
def share_of(amount: int, part: int, whole: int) -> tuple[int, int]:
    """divmod(amount * part, whole), though the product may pass int64. 0 <= part <= whole <= PLENTY."""
    quotient = remainder = 0
    for bit in range(62, -1, -1):
        quotient, remainder = 2 * quotient, 2 * remainder
        for added in (0, part * (amount >> bit & 1)):
            remainder += added
            if remainder >= whole:
                quotient, remainder = quotient + 1, remainder - whole
    return quotient, remainder


@kernel
def _offer(spare: int, committed: int, asker: np.record, peers: int, is_ahead: bool) -> int:
    """A part by the asker's share of the traffic, so that it need seldom ask, or more if it waits."""
    # Crumbs that are too small for a win go whole, and so gather where they can buy one.
    if spare < asker.wanted:
        return spare
    theirs, ours = min(asker.committed, _MOST_TRAFFIC), min(committed, _MOST_TRAFFIC)
    traffic = max(theirs + peers * ours, 1)
    to_them, to_us = share_of(spare, theirs, traffic), share_of(is_ahead * max(asker.free, 0), ours, traffic)
    evens_out = to_them[0] - to_us[0] - (to_them[1] < to_us[1])
    by_traffic = min(evens_out, share_of(spare, 3, 4)[0])
    return by_traffic if is_ahead else max(asker.wanted, by_traffic)


@kernel
def hear(trader: Trader, purses: np.ndarray, head: Letterhead, balances: np.ndarray) -> None:
    """Take in a BALANCE for each purse. If they ask, each is overwritten with its reply.

    A purse's `amount` is kept back for this shard's own bids.
    """
    for traded, balance in zip(purses, balances):  # noqa: B905
        if not _open(trader, traded):
            continue
        is_news = _hear(trader, traded, head, balance)
        if not head.is_ask:
            continue
        purse = trader.books.purses[traded.campaign, traded.slot]
        if is_news and balance.wanted:
            spare, peers = max(_free(trader, traded)[0], 0) - traded.amount, trader.peers.shape[1] - 1
            offer = _offer(spare, purse.committed, balance, peers, head.round == NO_ROUND)
            _give(trader, traded, head.sender, offer)
        # A reply goes to one shard only, and the others may remember a larger sum.
        purse.told = max(purse.told, purse.committed)
        _describe(trader, traded, head.sender, 0, balance)


@kernel
def do_without(trader: Trader, purses: np.ndarray, is_silent: np.ndarray) -> None:
    """Put whatever the silent shards may have of these purses out of reach."""
    for traded in purses:
        if not _open(trader, traded):
            continue
        purse, peers = trader.books.purses[traded.campaign, traded.slot], trader.peers[traded.row]
        (free, has_limit), amount, cut_at = _free(trader, traded), format1.NO_DAILY_CAP_MICROS, 0
        if not has_limit and trader.format != format1.FORMAT:
            continue
        for limit in limits_of(trader.roster, traded.campaign):
            if limit.kind == traded.kind:
                amount, cut_at = limit.amount, limit.cut_at
        # Balances that were heard at different times and under other limits can add up to any amount.
        # So the sum is made twice: exactly but for overflow, and roughly to tell whether it overflowed.
        rest, may_be_in_debt = amount - purse.committed - free, False
        roughly = float(rest)
        for peer, theirs in enumerate(peers):
            if is_silent[peer]:
                may_be_in_debt |= theirs.solvent_at < cut_at
            elif peer != trader.number:
                rest, roughly = rest - theirs.free, roughly - theirs.free
        if may_be_in_debt:  # Even a bid that costs nothing is then refused.
            purse.out_of_reach = amount - purse.committed + 1
        else:
            purse.out_of_reach = rest if abs(roughly - rest) < MAX_BUDGET_MICROS else 0
