"""What an audit reports: findings, which are broken promises, and notes, which are not."""

from collections import Counter
from typing import NamedTuple

MOST_OF_A_KIND = 1_000


class Finding(NamedTuple):
    kind: str
    detail: str


class Findings:
    """Counts every finding, and keeps the first 1,000 of each kind so that one kind cannot hide another."""

    def __init__(self) -> None:
        self.kept: list[Finding] = []
        self.counts: Counter[str] = Counter()
        self.notes: list[str] = []

    def add(self, kind: str, detail: str) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= MOST_OF_A_KIND:
            self.kept.append(Finding(kind, detail))


def quoted(text: bytes) -> str:
    """An id or a user, for a message."""
    return repr(text.decode(errors="replace"))
