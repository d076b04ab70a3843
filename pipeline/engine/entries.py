"""What a shard's log holds. A shard's state is a function of these alone."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from pipeline.engine.batch import Batch, take
from pipeline.engine.bounds import DAY_MS, HOUR_MS
from pipeline.engine.campaign import Campaign
from pipeline.engine.goals import GOAL_PACE

# The newest format. It rises when a stored layout changes, or what the engine decides from an entry.
FORMAT_VERSION = 2


NO_EPOCH = -1


class Source(NamedTuple):
    """Where inputs come from. With their offsets, this names them for good."""

    topic: str
    partition: int
    topic_id: str = ""  # It changes if the topic is made anew, and its offsets start again.
    # Of the Kafka leader that stored them. If a partition loses its tail, a later epoch reuses the offsets.
    leader_epoch: int = NO_EPOCH

    @property
    def without_epoch(self) -> tuple[str, int, str]:
        return self[:3]


class Span(NamedTuple):
    """The impressions of a batch that come from one source: those from `start` up to `end`."""

    source: Source
    start: int
    end: int


class Impressions(Struct, frozen=True):
    """One entry can hold what several partitions brought, so that a fetch costs one entry for each shard."""

    source: Source  # of the first impression
    rule: int
    batch: Batch
    wall_ms: int = 0  # Admit's wall clock. A file has none.
    later_sources: Sequence[tuple[Source, int]] = ()  # each with the index of its first impression

    @property
    def spans(self) -> list[Span]:
        spans, source, start = [], self.source, 0
        for next_source, end in self.later_sources:
            spans.append(Span(source, start, end))
            source, start = next_source, end
        return [*spans, Span(source, start, self.batch.size)]

    def by_source(self) -> list["Impressions"]:
        """Entries that together do what this one does, and have one source each."""
        if not self.later_sources:
            return [self]
        return [
            Impressions(source, self.rule, take(self.batch, np.arange(start, end)), self.wall_ms)
            for source, start, end in self.spans
        ]


class Outcomes(Struct, frozen=True):
    source: Source
    outcomes: np.ndarray  # batch.OUTCOME


class Change(Struct, frozen=True, array_like=True):
    campaign: Campaign
    previous: int = 0  # the version that it was made from, or 0 for a new campaign


class Edit(Struct, frozen=True, array_like=True):
    """The campaigns that one `apply` changed. Versions rise from 1."""

    version: int
    changes: list[Change]


PLANNED_GOAL = np.dtype([("key", "i8"), ("version", "i8"), *GOAL_PACE.descr])


class Plan(Struct, frozen=True):
    """Prices for one shard. Advice only: nothing in it can authorise spend."""

    rule: int
    clock_ms: int  # of the traffic that it was made from; an older plan does not replace a newer
    keys: np.ndarray  # int64, of campaigns
    versions: np.ndarray  # int64: a pace made for another version of its campaign is ignored
    paces: np.ndarray  # rules.PACE
    goals: np.ndarray = field(default_factory=lambda: np.empty(0, PLANNED_GOAL))


class Balance(Struct, frozen=True, array_like=True):
    """One purse, as the sender has it. Amounts are in the unit of its kind."""

    key: int
    kind: int  # a LimitKind
    period: int
    version: int
    committed: int
    free: int
    given: int  # to the receiver, in all
    wanted: int


class Purpose(IntEnum):
    ASK = 0
    REPLY = 1
    NOTE = 2


NO_ROUND = 0  # of a note, and of an ask ahead of demand and its replies, for which nothing waits


class Transfer(Struct, frozen=True, array_like=True):
    """A message from one shard to another."""

    sender: int
    receiver: int
    sequence: int
    purpose: Purpose
    round: int  # the asker's
    clock_ms: int  # the time that the sender is sure of
    balances: list[Balance]


class Referral(Struct, frozen=True, array_like=True):
    """A message from one shard to another about wins whose outcomes are routed elsewhere. See settling.py."""

    sender: int
    receiver: int
    sequence: int
    wins: list[tuple[int, int, int]]  # The hashes of each one's id and audience, and when its hold ends.
    outcomes: list[tuple[int, int, int, int, int, int, str | None]]  # batch.OUTCOME


class Timeout(Struct, frozen=True, array_like=True):
    """Written by a shard's owner when replies to a round are overdue."""

    round: int


class Tuning(Struct, frozen=True, array_like=True):
    """How much evidence the clock wants, in the words of clock.py, and how much a shard remembers.

    A shard starts with these defaults, so they are part of the format. Other values travel in an Upgrade.
    """

    proof_votes: int = 1100  # a run of so many impressions on one shard is no burst
    proof_ms: int = 3 * HOUR_MS  # nor is one that lasts so long
    patience_ms: int = 6 * HOUR_MS  # after a jump, nothing more is forgotten for so long
    stale_votes: int = 1_000_000  # the most that it takes to move the clock back by days
    future_wins: int = 2_000_000  # with fewer capped wins, nothing is forgotten ahead of the wall clock
    clickables: int = 5_000_000  # the wins that a shard remembers for their clicks
    capped_wins: int = 40_000_000  # with so many, a shard refuses what it would have to remember
    retire_after_ms: int = DAY_MS  # from the end of a campaign's flight
    wait_markup: float = 0.06  # on the price of money that is on another shard. See auction.py.


class Upgrade(Struct, frozen=True, array_like=True):
    """Any entry of a newer format upgrades a shard. This one reaches the shards that have no traffic too."""

    tuning: Tuning = Tuning()


class Seal(Struct, frozen=True, array_like=True):
    """Ends a shard before a reshard. It answers what is waiting, and ignores every later entry.

    An input can make one shard refer an outcome to another, which must not have ended by then. So all the
    shards first get a Seal against inputs only, and run on until they are quiet.
    """

    inputs_only: bool = False


Entry = Impressions | Outcomes | Edit | Plan | Transfer | Referral | Timeout | Upgrade | Seal
