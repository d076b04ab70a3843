"""The purses that this shard should ask the others for: those that are short, and those that soon will be."""

import numpy as np

from pipeline.engine.clicks import set_aside_micros
from pipeline.engine.compiling import allocating_kernel
from pipeline.engine.journal import NOT_FOUND
from pipeline.engine.ledger import Books, find_slot, free_amount, waits_from
from pipeline.engine.limits import IS_MONEY, period_of
from pipeline.engine.payers import Payers, payer_at, payer_count
from pipeline.engine.reasons import Reason
from pipeline.engine.roster import RosterView, limits_of

# A purse is low once it has used so many times what it has left, since the other shards last heard of it.
# Telling them starts the count again. So a whole budget takes only a few messages, however many wins it buys.
_USED_TO_LEFT = 3


@allocating_kernel
def low_purses(books: Books, roster: RosterView, decisions: np.ndarray) -> list[tuple[int, int, int, int]]:
    """The campaign, kind and period of each purse that these wins have left low, and what one win took."""
    low = []
    for decision in decisions:
        if decision.reason != Reason.ALLOCATED.value:
            continue
        payers = Payers(decision.campaign, decision.day, decision.parents)
        for level in range(payer_count(payers)):
            payer, day = payer_at(payers, level)
            for limit in limits_of(roster, payer):
                period = period_of(limit.kind, day)
                slot = find_slot(books.purses[payer], limit.kind, period)
                if slot == NOT_FOUND:
                    continue
                purse, one_win = (
                    books.purses[payer, slot],
                    decision.cost_micros if IS_MONEY[limit.kind] else 1,
                )
                free, used = free_amount(limit, purse), purse.committed - purse.told
                elsewhere = limit.amount - purse.committed - purse.out_of_reach - free
                if used > 0 and elsewhere > 0 and free < max(one_win, used // _USED_TO_LEFT):
                    low.append((payer, limit.kind, period, one_win))
    return low


@allocating_kernel
def short_purses(
    books: Books, roster: RosterView, claimed: np.ndarray, clock_ms: int
) -> list[tuple[int, int, int, int]]:
    """The campaign, kind and period of each purse that cannot pay what is claimed, and how much that is.

    A row of `claimed` has a payer and its local day, and then micros and impressions.
    """
    short = []
    for payer, day, micros, impressions in claimed:
        if impressions:
            micros += set_aside_micros(books.accounts[payer], clock_ms)
        for limit in limits_of(roster, payer):
            period, amount = period_of(limit.kind, day), micros if IS_MONEY[limit.kind] else impressions
            slot = find_slot(books.purses[payer], limit.kind, period)
            if slot != NOT_FOUND and amount >= waits_from(limit, books.purses[payer, slot]):
                short.append((payer, limit.kind, period, amount))
    return short
