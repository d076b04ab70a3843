"""The words that a cell may hold: ours, and those of ad platforms."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from pipeline.formats.campaigns.faults import CellError

NOTHING = {"-", "--", "\u2013", "\u2014", "none", "null", "n/a"}
_NO_CAP = NOTHING | {"no cap", "no limit", "unlimited"}
# These mean the same as an empty cell.
WORDS_FOR_EMPTY = {
    **dict.fromkeys(("frequency_cap", "daily_cap", "monthly_cap", "goal"), _NO_CAP),
    **dict.fromkeys(("priority", "hold"), NOTHING),
    "dayparts": NOTHING | {"always", "24/7"},
}
# A dash or `n/a` is not among these, since it may stand for a figure that is not known yet.
WORDS_FOR_NO_LIMIT = {
    "budget": {"none", "no cap", "no limit", "unlimited"},
    "end": {"none", "never", "no end", "no end date", "ongoing", "open-ended", "unlimited"},
}


def _meanings(**words: str) -> dict[str, str]:
    return {word: ours for ours, theirs in words.items() for word in (ours, *theirs.split())}


_TRUTHS = _meanings(true="yes y t 1 x on wahr vrai verdadero", false="no n f 0 off falsch faux falso")
# Each is written with no spaces, hyphens or underscores.
CHOICES: Mapping[str, Mapping[str, str]] = {
    "pacing": _meanings(
        even="evenly standard smooth spendevenly",
        asap="accelerated asfastaspossible assoonaspossible nopacing",
        front="frontloaded frontload ahead",
    ),
    "status": _meanings(
        active="enabled enable running live delivering serving eligible on",
        paused="pause disabled disable inactive off stopped suspended onhold draft archived removed deleted",
    ),
    "house": _TRUTHS,
    "billing": _meanings(allocation="cpm impression impressions", outcome="win wins", click="clicks cpc cpa"),
}


@lru_cache(maxsize=4096)
def parse_choice(column: str, cell: str) -> Any:
    meanings = CHOICES[column]
    text = unicodedata.normalize("NFKC", cell).lower().removesuffix(".")
    word = re.sub(r"(?<=[a-z])[-_\s]+(?=[a-z])", "", text)
    if word not in meanings:
        *others, last = dict.fromkeys(meanings.values())
        raise CellError(f"must be {', '.join(others)} or {last}.")
    return meanings[word] == "true" if column == "house" else meanings[word]
