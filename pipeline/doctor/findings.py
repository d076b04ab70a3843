"""The result of a check."""

from enum import StrEnum
from functools import partial
from typing import NamedTuple


class Level(StrEnum):
    OK = "ok"
    WARNING = "warning"  # Answers go on, or this may be what was intended.
    PROBLEM = "problem"  # Answers have stopped, or records are being lost.
    UNCHECKED = "unchecked"


class Finding(NamedTuple):
    level: Level
    message: str
    remedy: str | None = None


ok, warning = partial(Finding, Level.OK), partial(Finding, Level.WARNING)
problem, unchecked = partial(Finding, Level.PROBLEM), partial(Finding, Level.UNCHECKED)


class CannotCheck(Exception):
    """Something that the check needs is missing, as an earlier check has reported."""
