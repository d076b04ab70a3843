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
    """An input that was not accepted, and why."""

    reason: RejectReason
    detail: str
    offset: int  # In a file, the line or Parquet row, from 1.
    row: int | None = None  # Within an Arrow record. None means the whole record.
    id: str | None = None


class Fault(Exception):
    """A failed check. The reader that knows the position turns it into a Reject."""

    def __init__(self, reason: RejectReason, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail

    def in_bid(self, number: int) -> "Fault":
        return Fault(self.reason, f"bids[{number}].{self.detail}")

    def at(self, offset: int, row: int | None = None, id: str | None = None) -> Reject:
        return Reject(self.reason, self.detail, offset=offset, row=row, id=id)


def malformed(detail: str) -> Fault:
    return Fault(RejectReason.MALFORMED, detail)


def over_limit(detail: str) -> Fault:
    return Fault(RejectReason.OVER_LIMIT, detail)


def encode_reject(reject: Reject, topic: str, partition: int) -> bytes:
    """The value of a record in the rejects topic. Equal arguments give equal bytes."""
    row = None if reject.row is None else int(reject.row)  # positions often come out of numpy arrays
    fields = reject._replace(offset=int(reject.offset), row=row)._asdict()
    return msgspec.json.encode(RejectRecord(**fields, topic=topic, partition=int(partition)))
