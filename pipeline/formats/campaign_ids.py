"""A cache from campaign keys back to ids, for this process. A Batch holds only the keys."""

from collections.abc import Collection

import numpy as np

from pipeline.engine.bounds import MAX_CAMPAIGNS
from pipeline.engine.campaign import campaign_key
from pipeline.formats.fields import check_id

_MAX_REMEMBERED = 2 * MAX_CAMPAIGNS

_keys: dict[str, int] = {}
_ids: dict[int, str] = {}
_times_forgotten = 0


def keys_of(campaign_ids: Collection[str]) -> np.ndarray:
    """The key of each id. Raises a Fault for an id that breaks the rules."""
    global _times_forgotten
    try:
        return np.fromiter(map(_keys.__getitem__, campaign_ids), np.int64, len(campaign_ids))
    except KeyError:
        if len(_keys) > _MAX_REMEMBERED:
            _keys.clear()
            _ids.clear()
            _times_forgotten += 1
    for campaign_id in campaign_ids:
        if campaign_id not in _keys:
            key = campaign_key(check_id("campaign", campaign_id))
            _ids[key], _keys[campaign_id] = campaign_id, key
    return keys_of(campaign_ids)


def ids_of(keys: np.ndarray) -> list[str]:
    """The id of each key from `keys_of`. Raises KeyError if the cache has been cleared since then."""
    return [_ids[key] for key in keys.tolist()]


def times_forgotten() -> int:
    """How often the cache has filled up and been cleared. Callers that keep keys must watch this."""
    return _times_forgotten
