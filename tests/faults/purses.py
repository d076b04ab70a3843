"""Reading a simulated cluster's purses. A purse is known by its kind of limit and its period."""

from collections import Counter
from datetime import date, timedelta

from pipeline.engine import format1, periods
from pipeline.engine.campaign import campaign_key
from pipeline.engine.limits import KIND_OF_SLOT, LimitKind
from tests.faults.simulated_cluster import OLD
from tests.scenario import DAY

FIELDS = {
    LimitKind.BUDGET: "budget_micros",
    LimitKind.DAILY_CAP: "daily_cap_micros",
    LimitKind.MONTHLY_CAP: "monthly_cap_micros",
    LimitKind.GOAL: "goal",
}
_PAST_COLUMNS = [periods.CAMPAIGN, periods.KIND, periods.PERIOD, periods.COMMITTED, periods.TRANSFERRED]


def limits_at(campaign, time_ms):
    """The amount of each limit that a campaign has, by the purse that covers a time."""
    day = campaign.local_day(time_ms)
    when = date(1970, 1, 1) + timedelta(day)
    covering = {LimitKind.DAILY_CAP: day, LimitKind.MONTHLY_CAP: 12 * when.year + when.month - 1}
    amounts = {(kind, covering.get(kind, 0)): getattr(campaign, field) for kind, field in FIELDS.items()}
    return {purse: amount for purse, amount in amounts.items() if amount is not None}


def _books_of(shard, name):
    """The books that have a campaign, which may be retired, and its index in them."""
    for _, books, _ in shard.archive.read([campaign_key(name)]):
        return books, 0
    return shard.books, shard.roster.index_of(name)


def totals_of(world, name):
    """What is committed and what is transferred, each by purse and over all shards."""
    committed, transferred = Counter(), Counter()
    for shard in world.states:
        books, index = _books_of(shard, name)
        rows = shard.past_purses.cells[:, _PAST_COLUMNS].tolist()
        purses = {(kind, period): amounts for owner, kind, period, *amounts in rows if owner == index}
        for kind, (period, *amounts) in zip(KIND_OF_SLOT, books.purses[index].tolist(), strict=True):
            purses[kind, period] = amounts
        for purse, amounts in purses.items():
            committed[purse] += amounts[0]
            transferred[purse] += amounts[1]
    return committed, transferred


def all_know(world, name, kind, period):
    """Whether no shard can have dropped a purse or be unable to open it."""

    def knows(shard):
        if shard.format == OLD:
            return (
                shard.clock_ms and format1.oldest_day(shard.clock_ms) <= period <= shard.clock_ms // DAY + 2
            )
        books, index = _books_of(shard, name)
        return period >= books.known["first_periods"][index, kind]

    return not period or all(map(knows, world.states))


def may_have_leaked(world, kind, period):
    """Format 1 ignored a transfer for a day that was too old for its clock, which may have been wrong."""
    return kind == LimitKind.DAILY_CAP and period < format1.oldest_day(world.format_1_clock_ms)


def account_total(world, name, field):
    places = (_books_of(shard, name) for shard in world.states)
    return sum(books.accounts[field].item(index) for books, index in places)
