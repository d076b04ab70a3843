"""Adds up each campaign's allocations, and compares the totals with the shards' own ledger."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pipeline.audit.evidence import Evidence
from pipeline.audit.findings import Finding
from pipeline.audit.terms import History


class Booked(NamedTuple):
    """What the ledger says of one campaign."""

    spend_micros: int = 0
    held_micros: int = 0
    wins: int = 0


class Totals:
    def __init__(self, evidence: Evidence, histories: Mapping[str, History]) -> None:
        self._histories = histories
        self.answers, self.repeats = evidence.query(
            "SELECT count(*), ifnull(sum(copies - 1), 0) FROM answers"
        ).fetchone()
        self.cost_micros: Counter[str] = Counter()
        self.wins: Counter[str] = Counter()
        # An id that comes again after it is forgotten is a new impression. If it gets the same answer,
        # that looks like a repeat after a fault, so the ledger may have these beyond the totals.
        self._doubtful_micros: Counter[str] = Counter()
        self._doubtful_wins: Counter[str] = Counter()
        # The sums are made in Python, because SQLite's would overflow at 64 bits.
        for name, cost_micros, doubtful in evidence.query(
            """SELECT campaign, cost_micros, iif(copies = 1, 0, min(copies, (
                SELECT max(1, count(*)) FROM accepted WHERE (id, user, time_ms) = (a.id, a.user, a.time_ms)
            )) - 1)
            FROM answers a WHERE campaign IS NOT NULL"""
        ):
            self.cost_micros[name] += cost_micros
            self.wins[name] += 1
            if doubtful:
                self._doubtful_micros[name] += doubtful * cost_micros
                self._doubtful_wins[name] += doubtful

    def overspent_in(self, ledger: Mapping[str, Booked]) -> Iterator[Finding]:
        """Find overspend in a ledger read before the campaigns were, even if retention removed the wins."""
        for name, booked in ledger.items():
            budget_micros = max(campaign.budget_micros for campaign in self._histories[name].campaigns)
            if booked.spend_micros + booked.held_micros > budget_micros:
                yield Finding(
                    "overspend", f"the ledger has {name!r} spending or holding more than its budget"
                )

    def unanswered_in(self, ledger: Mapping[str, Booked]) -> Iterator[Finding]:
        """Find wins or spend that have no allocation, in a ledger read before the allocations were."""
        for name, booked in ledger.items():
            most_micros = self.cost_micros[name] + self._doubtful_micros[name]
            most_wins = self.wins[name] + self._doubtful_wins[name]
            if booked.spend_micros + booked.held_micros > most_micros or booked.wins > most_wins:
                yield self._difference(name, booked)

    def unbooked_in(self, ledger: Mapping[str, Booked]) -> Iterator[Finding]:
        """Find allocations that are missing from a ledger read after the allocations were."""
        for name, wins in self.wins.items():
            booked = ledger.get(name, Booked())
            lacks_money = self._is_charged_at_once(name) and booked.spend_micros < self.cost_micros[name]
            if lacks_money or booked.wins < wins:
                yield self._difference(name, booked)

    def _is_charged_at_once(self, name: str) -> bool:
        history = self._histories.get(name)
        return history is not None and history.window(0, history.last).is_charged_at_once

    def _difference(self, name: str, booked: Booked) -> Finding:
        return Finding(
            "ledger",
            f"{name!r} has {self.wins[name]:,} allocations for {self.cost_micros[name]:,} micros, and "
            f"the ledger {booked.wins:,} wins, {booked.spend_micros:,} spent and {booked.held_micros:,} held",
        )
