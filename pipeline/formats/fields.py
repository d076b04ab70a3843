"""Checks of single fields. JSON and Arrow share them, so both reject the same values in the same words."""

import math
from datetime import UTC, datetime, timedelta

from pipeline.engine.bounds import MAX_AMOUNT_MICROS, MAX_BIDS, MAX_ID_BYTES, MAX_TIME_MS, MIN_TIME_MS
from pipeline.formats.rejects import malformed, over_limit

# The timestamp of a line in a file, which has none. The caller fills in times that are left at this value.
NO_TIME = -(1 << 63)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)
_LONGEST_ISO_TIME = 64
_TIME_LIMITS = f"the limits of {MIN_TIME_MS} to {MAX_TIME_MS} epoch milliseconds (1973 to 2200)"


def check_id(field: str, text: str | None) -> str:
    if not text:
        raise malformed(f"{field} is null or empty")
    if len(text.encode()) > MAX_ID_BYTES:
        raise over_limit(f"{field} is longer than the limit of {MAX_ID_BYTES} bytes")
    return text


def check_user(text: str | None) -> str | None:
    return check_id("user", text) if text else None


def check_bid_count(count: int) -> None:
    if count > MAX_BIDS:
        raise over_limit(f"bids has {count} entries, over the limit of {MAX_BIDS}")


def check_amount(field: str, amount: float | None) -> int:
    if amount is None:
        raise malformed(f"{field} is null")
    if amount < 0:
        raise malformed(f"{field} is negative")
    if amount > MAX_AMOUNT_MICROS:
        raise over_limit(f"{field} is over the limit of {MAX_AMOUNT_MICROS} micros")
    if amount % 1:
        raise malformed(f"{field} is not a whole number of micros (millionths of a unit)")
    return int(amount)


def check_time(time: float | str) -> int:
    """Return the time in epoch milliseconds, rounded down."""
    if isinstance(time, str):
        time = _parse_iso(time)
    elif MIN_TIME_MS <= time * 1000 <= MAX_TIME_MS:
        raise over_limit(f"time {time} seems to be in seconds: it is outside {_TIME_LIMITS}")
    elif MIN_TIME_MS * 1000 <= time <= MAX_TIME_MS * 1_000_000:
        raise over_limit(f"time seems to be in microseconds or nanoseconds: it is outside {_TIME_LIMITS}")
    if not MIN_TIME_MS <= time < MAX_TIME_MS + 1:
        raise over_limit(f"time is outside {_TIME_LIMITS}")
    return math.floor(time)


def check_timestamp(timestamp_ms: int) -> int:
    """Check a Kafka record's timestamp, which is used when its input states no time."""
    if timestamp_ms != NO_TIME and not MIN_TIME_MS <= timestamp_ms <= MAX_TIME_MS:
        raise over_limit(f"time is absent, and the record's timestamp is outside {_TIME_LIMITS}")
    return timestamp_ms


def _parse_iso(text: str) -> int:
    try:
        # Quoted epoch milliseconds could pass for a compact date and time.
        if len(text) > _LONGEST_ISO_TIME or (len(text) > 8 and text.isdigit()):
            raise ValueError
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        raise malformed(
            "time is text but not ISO 8601: write 2026-03-02T00:00:00Z, or epoch milliseconds as a number"
        ) from None
    return (moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)) // _MILLISECOND
