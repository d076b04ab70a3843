"""The time by which the audience lives. Its habits follow the local clock when that changes."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from pipeline.engine.campaign import Campaign


class LocalTime:
    """The time zone that most of the campaigns keep, or UTC."""

    def __init__(self, campaigns: Iterable[Campaign] = ()) -> None:
        campaigns = list(campaigns)
        zone = max(zones := Counter(each.timezone for each in campaigns), key=zones.__getitem__, default="")
        # Each campaign has the offsets of the years that it flies in.
        offsets = sorted(set().union(*{each.utc_offsets for each in campaigns if each.timezone == zone}))
        self._since_ms, self._offsets_ms = np.array(offsets or [(0, 0)], np.int64).T

    def __call__(self, times_ms: np.ndarray) -> np.ndarray:
        times_ms = times_ms.astype(np.int64)
        if len(self._since_ms) == 1:
            return times_ms + self._offsets_ms[0]
        return times_ms + self._offsets_ms[np.maximum(self._since_ms.searchsorted(times_ms, "right") - 1, 0)]


UTC = LocalTime()
