"""Frequency caps, such as `2/24h`."""

import re
from fractions import Fraction
from functools import lru_cache

from pipeline.engine.bounds import DAY_MS, HOUR_MS, MAX_CAP_COUNT, MAX_CAP_PERIOD_MS, MINUTE_MS, WEEK_MS
from pipeline.engine.campaign import FrequencyCap
from pipeline.formats.campaigns.faults import CellError

_SPELLINGS = {
    1: "ms",
    1000: "s sec secs second seconds",
    MINUTE_MS: "m min mins minute minutes",
    HOUR_MS: "h hr hrs hour hours",
    DAY_MS: "d day days",
    WEEK_MS: "w wk wks week weeks",
}
_UNITS_MS = {word: unit_ms for unit_ms, words in _SPELLINGS.items() for word in words.split()}
_CAP = re.compile(r"(\d{1,20}) ?x? ?(?:/|per|in|every) ?(\d{1,20}(?:\.\d{1,9})?)? ?([a-z]+)", re.A)


@lru_cache(maxsize=4096)
def parse_frequency_cap(text: str) -> FrequencyCap:
    match = _CAP.fullmatch(" ".join(text.lower().split()))
    if not match or match[3] not in _UNITS_MS:
        raise CellError("is not a count and a period, such as 2/24h, 1/30m or 5/7d.")
    count, period_ms = int(match[1]), Fraction(match[2] or 1) * _UNITS_MS[match[3]]
    if not 1 <= count <= MAX_CAP_COUNT:
        raise CellError(f"must have a count from 1 to the limit of {MAX_CAP_COUNT:,}. Empty means no cap.")
    if not 1 <= period_ms <= MAX_CAP_PERIOD_MS:
        raise CellError(f"must have a period from 1 ms to the limit of {MAX_CAP_PERIOD_MS // DAY_MS} days.")
    if period_ms.denominator != 1:
        raise CellError("has a period that is finer than a millisecond.")
    return FrequencyCap(count, int(period_ms))


def format_frequency_cap(cap: FrequencyCap) -> str:
    if cap.period_ms == DAY_MS:  # `1d` would suggest a calendar day, and the period slides
        return f"{cap.count}/24h"
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if cap.period_ms % _UNITS_MS[unit] == 0)
    return f"{cap.count}/{cap.period_ms // _UNITS_MS[unit]}{unit}"
