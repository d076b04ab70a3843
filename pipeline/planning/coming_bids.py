"""The bids of the traffic to come: those of the drawn impressions whose campaigns will then be open.

A campaign that is new, or has yet to start, may have no bids in most of the pool. Its rivals would then think
the future cheaper than it is. So campaigns that will have ended keep their bids, as stand-ins for it.
"""

from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS, NO_END_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.timetable import FOREVER_MS, OPEN, serving_at
from pipeline.planning.drawing import Draw
from pipeline.planning.pool import Pool

STANDS_IN_MS = DAY_MS  # The planner must be given a campaign until so long after its end.

_CLOSED, _OWN, _STAND_IN = -1, 0, 1
_MOST_PAIRS = 10_000_000  # With more pairs of a campaign and a drawn impression, only some are looked at.


class Booking(NamedTuple):
    """When campaigns count. The arrays are by campaign, but for the calendar."""

    terms: np.ndarray  # with no end to any flight
    calendar: np.ndarray
    end_ms: np.ndarray
    is_alive: np.ndarray
    may_stand_in: np.ndarray
    seen_from_ms: np.ndarray

    @classmethod
    def of(
        cls,
        terms: np.ndarray,
        calendar: np.ndarray,
        is_alive: np.ndarray,
        may_stand_in: np.ndarray,
        pool: Pool,
    ) -> "Booking":
        endless = terms.copy()
        endless["end_ms"] = NO_END_MS
        return cls(endless, calendar, terms["end_ms"].copy(), is_alive, may_stand_in, pool.seen_from_ms)


class Exposure(NamedTuple):
    """Impressions, by [slice, campaign]."""

    open: np.ndarray  # while the campaign is open
    seen: np.ndarray  # those of them that are drawn from a time when the pool speaks for it
    as_stand_in: np.ndarray  # those like that, after it has ended


class ComingBids(NamedTuple):
    """Drawn impression j has the bids first[j]:first[j + 1]."""

    first: np.ndarray
    # A bid's cell is slice * campaigns + campaign. Stand-ins' bids count as one more slice, after the last.
    cell: np.ndarray
    value: np.ndarray
    cost: np.ndarray


def exposure_of(pool: Pool, drawn: Draw, booking: Booking) -> Exposure:
    slices, campaigns = drawn.slice[-1] + 1, len(booking.terms)
    stride = len(drawn.source) * campaigns // _MOST_PAIRS + 1
    some = Draw._make(column[::stride].copy() for column in drawn)
    scale = np.bincount(drawn.slice, drawn.weight) / np.maximum(
        np.bincount(some.slice, some.weight, slices), 1e-300
    )
    sums = np.zeros((campaigns, slices, 3))
    _sum_exposure(booking, some, pool.impressions["time_ms"][some.source], sums)
    return Exposure(*(sums.T * scale[:, None]))


def coming_bids_of(
    pool: Pool, drawn: Draw, booking: Booking, has_stand_ins: np.ndarray, refused_share: np.ndarray, seed: int
) -> ComingBids:
    """`has_stand_ins` is by slice. The share of each campaign's bids that caps lately refused is left out."""
    most = int(pool.impressions["bids"][drawn.source].sum())
    coming = ComingBids(
        np.zeros(len(drawn.source) + 1, np.int64), np.empty(most, np.int32), *np.empty((2, most))
    )
    luck = np.random.default_rng(seed).random(most if refused_share.any() else 0)
    spans = np.zeros((len(booking.terms), 2), np.int64)
    _gather(pool, drawn, booking, has_stand_ins, refused_share, luck, spans, coming)
    return ComingBids(coming.first, *(column[: coming.first[-1]] for column in coming[1:]))


@kernel
def _role_at(booking: Booking, campaign: int, time_ms: int) -> tuple[int, int]:
    """Whether a campaign's bids are its own, a stand-in's or of no account at a time, and until when."""
    if time_ms < booking.end_ms[campaign]:
        role, until_ms = _OWN if booking.is_alive[campaign] else _CLOSED, booking.end_ms[campaign]
    else:
        role, until_ms = _STAND_IN if booking.may_stand_in[campaign] else _CLOSED, FOREVER_MS
    while campaign and role != _CLOSED:
        terms = booking.terms[campaign]
        if terms.dayparts_first < terms.dayparts_end or time_ms < terms.start_ms:
            serving = serving_at(terms, booking.calendar, time_ms)
            role, until_ms = role if serving.gate == OPEN else _CLOSED, min(until_ms, serving.until_ms)
        campaign = terms.parent
    return role, until_ms


@kernel
def _sum_exposure(booking: Booking, drawn: Draw, source_ms: np.ndarray, sums: np.ndarray) -> None:
    for campaign in range(1, len(sums)):
        seen_from_ms, end_ms, j = booking.seen_from_ms[campaign], booking.end_ms[campaign], 0
        while j < len(source_ms):
            role, until_ms = _role_at(booking, campaign, drawn.time_ms[j])
            number, weight, seen = drawn.slice[j], 0.0, 0.0
            while j < len(source_ms) and drawn.time_ms[j] < until_ms and drawn.slice[j] == number:
                weight += drawn.weight[j]
                seen += drawn.weight[j] * ((seen_from_ms <= source_ms[j]) & (source_ms[j] < end_ms))
                j += 1
            sums[campaign, number, 0] += weight * (role == _OWN)
            sums[campaign, number, 1] += seen * (role == _OWN)
            sums[campaign, number, 2] += seen * (role == _STAND_IN)


@kernel
def _gather(
    pool: Pool,
    drawn: Draw,
    booking: Booking,
    has_stand_ins: np.ndarray,
    refused_share: np.ndarray,
    luck: np.ndarray,
    spans: np.ndarray,
    out: ComingBids,
) -> None:
    """`spans` caches each campaign's role, and until when it holds."""
    at, looked_at, campaigns = 0, 0, len(spans)
    for j in range(len(drawn.source)):
        source, time_ms, number = drawn.source[j], drawn.time_ms[j], drawn.slice[j]
        source_ms = pool.impressions[source].time_ms
        for b in range(pool.first[source], pool.first[source + 1]):
            campaign = pool.campaign[b]
            if time_ms >= spans[campaign, 1]:
                spans[campaign, 0], spans[campaign, 1] = _role_at(booking, campaign, time_ms)
            role = spans[campaign, 0]
            counts = role == _OWN or (role == _STAND_IN and has_stand_ins[number])
            counts &= booking.seen_from_ms[campaign] <= source_ms < booking.end_ms[campaign]
            if counts and not (len(luck) and luck[looked_at] < refused_share[campaign]):
                out.cell[at] = (number if role == _OWN else len(has_stand_ins)) * campaigns + campaign
                out.value[at], out.cost[at] = pool.bids[b].value, pool.bids[b].cost
                at += 1
            looked_at += 1
        out.first[j + 1] = at
