"""What a shard's log holds. A shard's state is a function of these alone."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine.batch import Batch
from pipeline.engine.campaign import Campaign


class Source(NamedTuple):
    """One ordered run of inputs. The id changes if the topic is made anew and its offsets start again."""

    topic: str
    partition: int
    topic_id: str = ""


class Impressions(Struct, frozen=True):
    source: Source
    rule: int
    batch: Batch


class Outcomes(Struct, frozen=True):
    source: Source
    rows: np.ndarray  # batch.OUTCOME


class Change(Struct, frozen=True, array_like=True):
    campaign: Campaign
    previous: int = 0  # the version that it was made from, or 0 for a new campaign


class Edit(Struct, frozen=True, array_like=True):
    """The campaigns that one `apply` changed. Versions rise from 1."""

    version: int
    changes: list[Change]


class Plan(Struct, frozen=True):
    """Prices for one shard. Advice only: nothing in it can authorise spend."""

    rule: int
    clock_ms: int  # of the traffic that it was made from; an older plan does not replace a newer
    keys: np.ndarray  # int64, of campaigns
    versions: np.ndarray  # int64: a pace made for another version of its campaign is ignored
    paces: np.ndarray  # rules.PACE


class Balance(Struct, frozen=True, array_like=True):
    """One purse, as the sender has it."""

    key: int
    day: int
    version: int
    committed_micros: int
    free_micros: int
    given_micros: int  # to the receiver, in all
    wanted_micros: int


class Purpose(IntEnum):
    ASK = 0
    REPLY = 1
    NOTE = 2


class Transfer(Struct, frozen=True, array_like=True):
    """A message from one shard to another."""

    sender: int
    receiver: int
    sequence: int
    purpose: Purpose
    round: int  # the asker's
    clock_ms: int
    balances: list[Balance]


class Timeout(Struct, frozen=True, array_like=True):
    """Written by a shard's owner when replies to a round are overdue."""

    round: int


Entry = Impressions | Outcomes | Edit | Plan | Transfer | Timeout
