"""Checks of single fields. JSON and Arrow share them, so both reject the same values in the same words."""

import math
import re
from datetime import UTC, datetime, timedelta
from functools import cache

from pipeline.engine.bounds import (
    MAX_AMOUNT_MICROS,
    MAX_BIDS,
    MAX_ID_BYTES,
    MAX_REPLY_PARTITION,
    MAX_TIME_MS,
    MIN_TIME_MS,
)
from pipeline.formats.rejects import malformed, over_limit

# The timestamp of a line in a file, which has none. The caller fills in times that are left at this value.
NO_TIME = -(1 << 63)
# The advertising id that every phone gives when its owner has refused tracking.
NOBODY = "00000000-0000-0000-0000-000000000000"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)
_LONGEST_ISO_TIME = 100
_TIME_LIMITS = f"the limits of {MIN_TIME_MS} to {MAX_TIME_MS} epoch milliseconds (1973 to 2200)"
_DIGITS = re.compile(r"-?[0-9]{1,100}")
_NAMED_ZONE = re.compile(r"(.+?)(?: [+-]00:?00)? UTC|(.+)\[!?([^\[\]]+)\]", re.I)
_EXACT_FLOATS = 10**15  # A larger whole number may have lost digits on its way through a float.


@cache
def camel_case(name: str) -> str:
    """The other name that a field is known by: `costMicros` for `cost_micros`."""
    first, *others = name.split("_")
    return first + "".join(map(str.title, others))


def check_id(field: str, stated: object) -> str:
    """A whole number stands for its digits."""
    if stated is None or stated == "":
        raise malformed(f"{field} is null or empty")
    if type(stated) is float and stated.is_integer() and abs(stated) < _EXACT_FLOATS:
        stated = int(stated)
    if type(stated) is float:
        raise malformed(f"{field} is a number with a fraction or an exponent, so it may have lost digits")
    if type(stated) not in (str, int):
        raise malformed(f"{field} must be a string or a whole number")
    if len(str(stated).encode()) > MAX_ID_BYTES:
        raise over_limit(f"{field} is longer than the limit of {MAX_ID_BYTES} bytes")
    return str(stated)


def check_optional_id(field: str, stated: object) -> str | None:
    return None if stated is None or stated == "" else check_id(field, stated)


def check_bid_count(count: int) -> None:
    if count > MAX_BIDS:
        raise over_limit(f"bids has {count} entries, over the limit of {MAX_BIDS}")


def check_amount(field: str, stated: object) -> int:
    return _check_whole(field, stated, most=MAX_AMOUNT_MICROS, unit="micros")


def check_partition(field: str, stated: object) -> int:
    return _check_whole(field, stated, most=MAX_REPLY_PARTITION, unit="partitions")


def _check_whole(field: str, stated: object, *, most: int, unit: str) -> int:
    if stated is None:
        raise malformed(f"{field} is missing or null")
    number = int(stated) if type(stated) is str and _DIGITS.fullmatch(stated) else stated
    if type(number) is not int and type(number) is not float:
        raise malformed(f"{field} must be a number or a string of digits")
    if number < 0:
        raise malformed(f"{field} is negative")
    if number > most:
        raise over_limit(f"{field} is over the limit of {most} {unit}")
    if number % 1:
        in_units = " of micros (millionths of a unit)" if unit == "micros" else ""
        raise malformed(f"{field} is not a whole number{in_units}")
    return int(number)


def check_time(stated: object, field: str = "time") -> int:
    """Return the time in epoch milliseconds, rounded down."""
    # Eight digits are a date, such as 20260302.
    is_number_as_text = type(stated) is str and len(stated) > 8 and _DIGITS.fullmatch(stated)
    time = int(str(stated)) if is_number_as_text else stated
    if type(time) is str:
        time = _parse_iso(field, time)
    elif type(time) is not int and type(time) is not float:
        raise malformed(f"{field} must be a number or a string")
    elif MIN_TIME_MS <= time * 1000 <= MAX_TIME_MS:
        raise over_limit(f"{field} {time} seems to be in seconds: it is outside {_TIME_LIMITS}")
    elif MIN_TIME_MS * 1000 <= time <= MAX_TIME_MS * 1_000_000:
        raise over_limit(f"{field} seems to be in microseconds or nanoseconds: it is outside {_TIME_LIMITS}")
    if not MIN_TIME_MS <= time < MAX_TIME_MS + 1:
        raise over_limit(f"{field} is outside {_TIME_LIMITS}")
    return math.floor(time)


def check_timestamp(timestamp_ms: int) -> int:
    """Check a Kafka record's timestamp, which is used when its input states no time."""
    if timestamp_ms != NO_TIME and not MIN_TIME_MS <= timestamp_ms <= MAX_TIME_MS:
        raise over_limit(f"time is absent, and the record's timestamp is outside {_TIME_LIMITS}")
    return timestamp_ms


def _parse_iso(field: str, text: str) -> int:
    """Read ISO 8601, which may end in ` UTC` or in a zone's name in brackets, as Go and Java write it."""
    try:
        if len(text) > _LONGEST_ISO_TIME:
            raise ValueError
        named = _NAMED_ZONE.fullmatch(text) if text.endswith(("]", "C", "c")) else None
        moment = datetime.fromisoformat(((named[1] or named[2]) if named else text).upper())
        if named and named[1] and moment.utcoffset():
            raise ValueError  # It has an offset, and also says that it is UTC.
    except ValueError:
        raise malformed(
            f"{field} is text but not ISO 8601: write 2026-03-02T00:00:00Z, or epoch milliseconds"
        ) from None
    time_ms = (moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)) // _MILLISECOND
    if named and named[3] and not moment.tzinfo:
        return _local_to_utc_ms(field, named[3], time_ms)
    return time_ms


def _local_to_utc_ms(field: str, zone_name: str, clock_ms: int) -> int:
    from pipeline.formats.campaigns.zones import local_to_utc_ms, zone_named  # Few records need these.

    if not (zone := zone_named(zone_name)):
        raise malformed(f"{field} has no offset, and what is in its brackets is not an IANA time zone")
    return local_to_utc_ms(zone, clock_ms)
