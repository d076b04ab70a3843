"""Frequency caps, such as `2/24h` or `1/1h; 10/flight`."""

import re
from collections.abc import Iterable
from functools import lru_cache

from pipeline.engine.bounds import MAX_CAP_COUNT, MAX_CAP_PERIOD_MS, MAX_CAPS, NO_END_MS
from pipeline.engine.campaign import FrequencyCap
from pipeline.formats.campaigns.durations import format_duration, read_duration_ms
from pipeline.formats.campaigns.faults import CellError

_CAP = re.compile(r"(\d{1,20}) ?(?:x|times?|imps?|impressions?)? ?(?:/|per|in|every) ?(.+)", re.A)
_WHOLE_FLIGHT = ("flight", "lifetime")
_NOT_A_CAP = "is not a count and a period, such as 2/24h, 5/7d or 10/flight. Join several with ;"


@lru_cache(maxsize=4096)
def parse_frequency_cap(text: str) -> FrequencyCap | tuple[FrequencyCap, ...]:
    """One cap, or several in order of period, so that writing them in another order changes nothing."""
    caps = {_parse_one(part) for part in text.split(";") if part.strip()}
    if not caps:
        raise CellError(_NOT_A_CAP)
    if len(caps) > MAX_CAPS:
        raise CellError(f"has {len(caps)} caps, over the limit of {MAX_CAPS}.")
    ordered = tuple(sorted(caps, key=lambda cap: (cap.period_ms or NO_END_MS, cap.count)))
    return ordered if len(ordered) > 1 else ordered[0]


def _parse_one(text: str) -> FrequencyCap:
    match = _CAP.fullmatch(" ".join(text.lower().split()))
    if not match:
        raise CellError(_NOT_A_CAP)
    period_ms = read_duration_ms(match[2], longest_ms=MAX_CAP_PERIOD_MS)
    if period_ms is None and match[2] not in _WHOLE_FLIGHT:
        raise CellError(_NOT_A_CAP)
    if not 1 <= int(match[1]) <= MAX_CAP_COUNT:
        raise CellError(f"must have a count from 1 to the limit of {MAX_CAP_COUNT:,}. Empty means no cap.")
    return FrequencyCap(int(match[1]), period_ms)


def format_frequency_caps(caps: Iterable[FrequencyCap]) -> str:
    return "; ".join(
        f"{cap.count}/{'flight' if cap.period_ms is None else format_duration(cap.period_ms)}" for cap in caps
    )
