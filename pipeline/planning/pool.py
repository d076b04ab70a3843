"""The sample of past traffic as one plan uses it, and since when it can speak for each campaign."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.bounds import DAY_MS, HOUR_MS
from pipeline.engine.compiling import kernel
from pipeline.engine.roster import Roster
from pipeline.traffic.sample import Sample, join

_SURELY_ABSENT = 8  # A campaign that had no bids where this many were due was not being bid for.
_LONGEST_LULL_MS = 60 * HOUR_MS  # After a longer time with no bids than a weekend, a campaign is as if new.


class Pool(NamedTuple):
    """Impression j has the bids first[j]:first[j + 1]."""

    impressions: np.ndarray  # SAMPLED
    first: np.ndarray
    bids: np.ndarray  # BID
    campaign: np.ndarray  # the index of each bid's
    in_order_ms: np.ndarray  # the impressions' times, sorted
    # By campaign. One that is new may have had no bids before its flight, and that is no lack of supply.
    bid_counts: np.ndarray
    seen_from_ms: np.ndarray  # 0 if the whole sample speaks for it

    @classmethod
    def of(cls, pieces: Sequence[Sample], roster: Roster) -> "Pool":
        impressions, bids = join(pieces)
        first, campaign = np.append(0, impressions["bids"].cumsum()), roster.indexes_of(bids["key"])
        times_ms = impressions["time_ms"].copy()
        counts, first_ms, last_ms = found = np.zeros((3, len(roster.terms)), np.int64)
        _find_first_bids(times_ms, first, campaign, found)
        times_ms.sort()
        before = times_ms.searchsorted(first_ms)
        was_absent = before * counts >= _SURELY_ABSENT * (len(times_ms) - before)
        # A daypart explains why a campaign had no bids at the start of the first day.
        has_dayparts = roster.terms["dayparts_first"] < roster.terms["dayparts_end"]
        was_absent &= ~has_dayparts | (first_ms > min(times_ms[0] + DAY_MS, times_ms[-1] - DAY_MS // 4))
        seen_from_ms = np.where(counts > 0, first_ms * was_absent, roster.terms["start_ms"])
        seen_from_ms[(counts > 0) & (last_ms < times_ms[-1] - _LONGEST_LULL_MS)] = times_ms[-1]
        return cls(impressions, first, bids, campaign, times_ms, counts, seen_from_ms)


@kernel
def _find_first_bids(times_ms: np.ndarray, first: np.ndarray, campaign: np.ndarray, out: np.ndarray) -> None:
    """Write each campaign's number of bids since its last long lull, and the times of the first and last."""
    counts, first_ms, last_ms = out[0], out[1], out[2]
    for j in range(len(times_ms)):
        time_ms = times_ms[j]
        for b in range(first[j], first[j + 1]):
            c = np.uint64(campaign[b])
            if time_ms - last_ms[c] > _LONGEST_LULL_MS:
                counts[c], first_ms[c] = 0, time_ms
            counts[c] += 1
            first_ms[c], last_ms[c] = min(first_ms[c], time_ms), max(last_ms[c], time_ms)
