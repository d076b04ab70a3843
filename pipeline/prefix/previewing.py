"""A publisher that also counts the JSON records which a worker is sure to reject, or to misread."""

import logging
import time
from typing import Annotated, Any

import msgspec

from pipeline.engine.bounds import MAX_BIDS
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.near_misses import NearMisses, warnings_of
from pipeline.formats.records import Bid, Impression, Outcome
from pipeline.formats.rejects import Reject
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher

_MAX_CHECKED_BYTES = 64 << 20  # Checking stops here, so that it does not slow a large file.
_MAX_SUSPECTS = 1000

_log = logging.getLogger(__name__)


# An unknown field may be a near miss, so these refuse it.
class _ExactBid(Bid, gc=False, forbid_unknown_fields=True):
    pass


class _ExactImpression(Impression, gc=False, forbid_unknown_fields=True):
    bids: Annotated[list[_ExactBid], msgspec.Meta(max_length=MAX_BIDS)]  # type: ignore[assignment]


class _ExactOutcome(Outcome, gc=False, forbid_unknown_fields=True):
    pass


class PreviewingPublisher(Publisher):
    """Every record is sent, a bad one too. The count is complete once the `with` block is left.

    Leaving it also logs a warning for each near miss of a field.

    Only a record that does not fit the schema is given to the worker's decoder, whose kernels are slow to
    load. So there may be more rejects than it counts, such as for a bad time or a repeated id.
    """

    def __init__(self, cluster: Cluster, *, are_outcomes: bool) -> None:
        super().__init__(cluster)
        self._check_schema = msgspec.json.Decoder(_ExactOutcome if are_outcomes else _ExactImpression).decode
        self._decode = decode_outcomes if are_outcomes else decode_json
        self._checked = self._checked_bytes = 0
        self._suspects: dict[int, bytes] = {}
        self._near_misses = NearMisses()
        self.rejects = 0
        self.first_reject: Reject | None = None  # Its offset is its place among the records, from 1.

    def send(self, topic: str, value: bytes | None, *, headers: Any = None, **options: Any) -> None:
        super().send(topic, value, headers=headers, **options)
        # Only Arrow records have headers, and their rows were checked when they were packed.
        if value is None or headers or self._checked_bytes >= _MAX_CHECKED_BYTES:
            return
        self._checked += 1
        self._checked_bytes += len(value)
        try:
            self._check_schema(value)
        except (msgspec.DecodeError, RecursionError, UnicodeError):
            self._suspects[self._checked] = value
            if len(self._suspects) >= _MAX_SUSPECTS:
                self._judge_suspects()

    def flush(self) -> None:
        super().flush()
        if self._suspects:
            self._judge_suspects()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        at_least = "at least " if self._checked_bytes >= _MAX_CHECKED_BYTES else ""
        for warning in warnings_of(self._near_misses):
            _log.warning("Warning: %s%s", at_least, warning)

    def _judge_suspects(self) -> None:
        suspects, self._suspects = self._suspects, {}
        timestamps_ms = [time.time_ns() // 1_000_000] * len(suspects)
        _, rejects = self._decode(
            list(suspects.values()), list(suspects), timestamps_ms, near_misses=self._near_misses
        )
        self.rejects += len(rejects)
        if rejects and self.first_reject is None:
            self.first_reject = rejects[0]
