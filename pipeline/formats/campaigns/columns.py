"""Our columns' names, and the near misses of them that are too dangerous to ignore."""

import re
import unicodedata
from difflib import get_close_matches
from functools import lru_cache

from pipeline.formats.campaigns.money import CURRENCY_CODES

MAX_COLUMNS = 16_384  # A spreadsheet has no more.
FIRST_COLUMNS = (
    "id",
    "budget",
    "start",
    "end",
    "frequency_cap",
    "daily_cap",
    "timezone",
    "dayparts",
    "pacing",
    "status",
    "house",
    "billing",
)
# The first release ignored most headings like these, and the files that it read must still be read.
LATER_COLUMNS = ("parent", "monthly_cap", "goal", "priority", "hold")
COLUMNS = FIRST_COLUMNS + LATER_COLUMNS
_BY_LETTERS = {column.replace("_", ""): column for column in FIRST_COLUMNS}
_ALL_BY_LETTERS = {column.replace("_", ""): column for column in COLUMNS}
_CURRENCIES = {code.lower() for code in CURRENCY_CODES}

# Other ad servers' words for our columns. The first match wins, so `daily budget` is not `budget`.
_SYNONYMS = {
    "frequency_cap": "frequency freq fcap fc",
    "daily_cap": "daily",
    "dayparts": "dayparts daypart dayparting parting hours schedule weekdays",
    "timezone": "timezone tz zone",
    "budget": "budget",
    "start": "start starts starting begin begins from",
    "end": "end ends ending stop finish until to expires expiry",
    "pacing": "pacing pace delivery",
    "status": "status state paused pause active enabled disabled",
    "house": "house fallback",
    "billing": "billing billed bill",
    "id": "id campaign identifier",
}
_MEANINGS = {word: column for column, words in _SYNONYMS.items() for word in words.split()}
# Words that do not change what a heading means. `start date` is a start, but `budget owner` is not a budget.
_NEUTRAL_WORDS = """
    ad amount at campaign cents date datetime day days flight gmt gross id in is lifetime limit local max
    maximum method micros mode model ms name net new of on per spend time timestamp total type user utc value
"""
_QUALIFIERS = _CURRENCIES | set(_NEUTRAL_WORDS.split())
_RUN_TOGETHER = {
    "campaignid": "id",
    "dailybudget": "daily_cap",
    "dailylimit": "daily_cap",
    "enddate": "end",
    "endtime": "end",
    "maximpressions": "frequency_cap",
    "startdate": "start",
    "starttime": "start",
    "totalbudget": "budget",
}


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading))
    return re.findall(r"[^\W_]+", spaced.casefold())


def letters_of(heading: str) -> str:
    """A heading with no case, spacing or punctuation, and with no currency code after an amount's name."""
    words = _words(heading)
    if (
        words
        and words[-1] in _CURRENCIES
        and "".join(words[:-1]).endswith(("budget", "cap", "limit", "amount"))
    ):
        words.pop()
    return "".join(words)


@lru_cache(maxsize=MAX_COLUMNS)
def column_named(heading: str) -> str | None:
    """The column whose own name a heading is."""
    return _ALL_BY_LETTERS.get(letters_of(heading))


@lru_cache(maxsize=MAX_COLUMNS)
def column_resembling(heading: str) -> str | None:
    """The column that an unknown heading was probably meant for.

    A file with such a heading is refused. So to find more of them here would refuse files that are in use.
    """
    words = _words(heading)
    letters = "".join(words)
    if not letters or len(letters) > 40 or letters == "campaignname":
        return None
    for known, column in _BY_LETTERS.items():
        if sorted(known) == sorted(letters):
            return column
    if close := get_close_matches(letters, [*_BY_LETTERS.keys() - {"id"}, "freqcap"], 1, 0.8):
        return _BY_LETTERS.get(close[0], "frequency_cap")
    if {"cap", "caps", "capping"} & set(words) or words in (["limit"], ["max", "spend"]):
        if {"month", "monthly"} & set(words):
            return "monthly_cap"
        return "daily_cap" if {"daily", "day", "spend", "budget"} & set(words) else "frequency_cap"
    if {"budget", "spend", "limit"} & set(words) and "day" in words:
        return "daily_cap"
    if letters in _RUN_TOGETHER:
        return _RUN_TOGETHER[letters]
    if not all(word in _MEANINGS or word in _QUALIFIERS for word in words):
        return None
    meant = {_MEANINGS.get(word) for word in words}
    return next((column for column in _SYNONYMS if column in meant), None)
