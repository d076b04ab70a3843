"""Keeps a failure that no check foresaw from costing more than the record that caused it.

A record stays in its topic, so one that made a decoder raise would end the worker at every start.
"""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from pipeline.formats.rejects import Reject, malformed

Rows = TypeVar("Rows")
Decode = Callable[[Sequence[bytes | None], Sequence[int], Sequence[int]], tuple[Rows, list[Reject]]]

_log = logging.getLogger(__name__)


def decode_isolated(
    decode: Decode[Rows], values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int]
) -> tuple[Rows, list[Reject]]:
    """If `decode` raises, each value is tried alone, and those that raise again are rejected."""
    try:
        return decode(values, offsets, timestamps_ms)
    except Exception as error:
        _log.warning("A decoder failed with %r. Any record that it cannot read will be rejected.", error)
    accepted, rejects = [], []
    for j, (value, offset, timestamp_ms) in enumerate(zip(values, offsets, timestamps_ms, strict=True)):
        try:
            _, own_rejects = decode([value], [offset], [timestamp_ms])
        except Exception:
            # The error's own words are left out: they vary by version, and a repeated reject must not.
            own_rejects = [malformed("the record cannot be decoded").at(offset)]
        rejects += own_rejects
        if not own_rejects:
            accepted.append(j)
    rows, _ = decode(
        [values[j] for j in accepted], [offsets[j] for j in accepted], [timestamps_ms[j] for j in accepted]
    )
    return rows, rejects
