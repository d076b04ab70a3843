"""What a check says."""

from enum import StrEnum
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


class CannotCheck(Exception):
    """Something that the check needs is missing, as an earlier check has reported."""
