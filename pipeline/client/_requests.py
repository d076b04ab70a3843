"""The records that the client sends and reads."""

from collections.abc import Mapping
from typing import Any

import msgspec

from pipeline.engine.bounds import MAX_JSON_BYTES
from pipeline.errors import DualpaceError
from pipeline.formats.fields import check_id
from pipeline.formats.records import Impression, Outcome
from pipeline.formats.rejects import Fault, over_limit


class Answer(msgspec.Struct, frozen=True, kw_only=True):
    """What to show. If `is_fallback`, no decision came, and `campaign` is the caller's own fallback."""

    id: str
    user: str | None = None
    campaign: str | None
    value_micros: int = 0
    cost_micros: int = 0
    reason: str
    is_fallback: bool = False


def decode_answer(value: bytes | None) -> Answer | None:
    """None if something other than a worker wrote the record."""
    try:
        return msgspec.json.decode(value or b"", type=Answer)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def encode(kind: type[Impression | Outcome], fields: Mapping[str, Any]) -> bytes:
    """A record as JSON, less the fields that are None. Raises DualpaceError if it breaks its schema.

    The client does not read the rejects topic, so a reject would look like a missed deadline.
    """
    try:
        value = msgspec.json.encode({name: each for name, each in fields.items() if each is not None})
        record = msgspec.json.decode(value, type=kind)
        if len(value) > MAX_JSON_BYTES:
            raise over_limit(f"it is larger than the limit of {MAX_JSON_BYTES} bytes")
        if not value.isascii():  # The schema counts an id's characters, and the limit is in bytes.
            texts = [(name, each) for name, each in fields.items() if each and isinstance(each, str)]
            for name, text in texts + [("campaign", bid.campaign) for bid in getattr(record, "bids", ())]:
                check_id(name, text)
    except (Fault, msgspec.MsgspecError, TypeError, UnicodeError) as error:
        raise DualpaceError(f"the {kind.__name__.lower()} is not valid: {error}") from None
    return value
