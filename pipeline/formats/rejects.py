"""Why an input was not accepted, and the record that says so."""

from enum import StrEnum
from typing import NamedTuple

import msgspec

from pipeline.formats.records import RejectRecord


class RejectReason(StrEnum):
    MALFORMED = "malformed"
    OVER_LIMIT = "over_limit"
    REPEATED_ID = "repeated_id"


class Reject(NamedTuple):
    """In a file, `offset` is the line or Parquet row, from 1. With no `row`, the whole record is meant."""

    reason: RejectReason
    detail: str
    offset: int
    row: int | None = None
    id: str | None = None


class Fault(Exception):
    """What a check raises. The reader that knows the position turns it into a Reject."""

    def __init__(self, reason: RejectReason, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail

    def in_bid(self, number: int) -> "Fault":
        return Fault(self.reason, f"bids[{number}].{self.detail}")

    def at(self, offset: int, row: int | None = None, id: str | None = None) -> Reject:
        return Reject(self.reason, self.detail, offset, row, id)


def malformed(detail: str) -> Fault:
    return Fault(RejectReason.MALFORMED, detail)


def over_limit(detail: str) -> Fault:
    return Fault(RejectReason.OVER_LIMIT, detail)


def encode_reject(reject: Reject, topic: str, partition: int) -> bytes:
    """The value of a record in the rejects topic. Equal arguments give equal bytes."""
    row = None if reject.row is None else int(reject.row)  # positions often come out of numpy arrays
    return msgspec.json.encode(
        RejectRecord(reject.reason, reject.detail, topic, int(partition), int(reject.offset), row, reject.id)
    )
