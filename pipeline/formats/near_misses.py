"""Unknown fields that were probably meant to be known ones, such as `user_id` for `user`.

Unknown fields are ignored, so such a slip would silently stop every campaign with a frequency cap, or charge
a bid's value in place of its cost. A field counts only if its record lacks the one that it resembles.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from pipeline.formats.fields import camel_case


class NearMiss(NamedTuple):
    found: str
    meant: str


NearMisses = Counter[NearMiss]  # How many records have each.

# The optional fields of each kind of object. A record that lacks a required one is rejected anyway.
_OPTIONAL = {
    "impression": ("user", "time", "floor_micros", "exclusion_key", "answer_by", "reply_partition"),
    "bid": ("cost_micros",),
    "outcome": ("user", "time", "cost_micros"),
}
MEANT = (*_OPTIONAL["impression"], "bids[].cost_micros", "cost_micros")  # every `NearMiss.meant`
# Other names for them, in lower case and with no punctuation.
_SYNONYMS = {
    "user": "userid usr uid useruuid userkey deviceid ifa idfa gaid maid advertisingid cookieid visitorid",
    "time": "timestamp ts timems timestampms timemillis eventtime eventtimestamp datetime date createdat",
    "cost_micros": "cost price pricemicros clearingprice winprice charge spend spendmicros",
    "floor_micros": "floor bidfloor floorprice bidfloormicros floorpricemicros reserveprice",
    "exclusion_key": "exclusion exclusionid exclusiongroup exclusionhash",
    "answer_by": "deadline deadlinems answerbyms expiresat replyby",
    "reply_partition": "replyto answerpartition responsepartition",
}
_LONGEST_NAME = 40
MAX_SHOWN = 10


def near_misses_among(names: Collection[str], kind: str) -> Iterator[NearMiss]:
    """`names` are the fields of one object, or the columns of a table. `kind` is a key of _OPTIONAL."""
    for name in names:
        meant = _field_resembling(name, kind) if len(name) <= _LONGEST_NAME else None
        if meant and meant not in names and camel_case(meant) not in names:
            yield NearMiss(f"bids[].{name}", f"bids[].{meant}") if kind == "bid" else NearMiss(name, meant)


@lru_cache(maxsize=4096)
def _field_resembling(name: str, kind: str) -> str | None:
    letters = re.sub(r"[\W_]", "", name.casefold())
    for field in _OPTIONAL[kind]:
        own = field.replace("_", "")
        is_shuffled = letters[:1] == own[:1] and sorted(letters) == sorted(own)
        if letters in _SYNONYMS[field].split() or is_shuffled or get_close_matches(letters, [own], 1, 0.9):
            return field
    return None


def warnings_of(near_misses: NearMisses) -> list[str]:
    """A sentence for each of the commonest."""
    return [describe(near_miss, count) for near_miss, count in near_misses.most_common(MAX_SHOWN)]


def describe(near_miss: NearMiss, count: int) -> str:
    records = "1 record has" if count == 1 else f"{count:,} records have"
    return f"{records} the field {near_miss.found!r}, which is ignored. Did you mean {near_miss.meant!r}?"
