"""Adds up each campaign's allocations, and compares the totals with the shards' own ledger."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pipeline.audit.bills import Bills
from pipeline.audit.evidence import Evidence
from pipeline.audit.findings import Finding
from pipeline.audit.terms import History


class Booked(NamedTuple):
    """What the ledger says of one campaign."""

    spend_micros: int = 0
    held_micros: int = 0
    wins: int = 0
    below_micros: int = 0  # Spent or held by the campaigns that were below it. The rest are its own.


class Totals:
    def __init__(
        self, evidence: Evidence, histories: Mapping[str, History], bills: Bills, settled_micros: Counter[str]
    ) -> None:
        """`settled_micros` is what each campaign is billed by the settlements that the checkpoints cover."""
        self._histories, self._bills, self.settled_micros = histories, bills, settled_micros
        self._has_every_settlement = evidence.settlements_kept_from_ms is None
        (self.settlements,) = evidence.query("SELECT count(*) FROM settlements").fetchone()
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
            budgets_micros = [campaign.budget_micros for campaign in self._histories[name].campaigns]
            committed_micros = booked.spend_micros + booked.held_micros + booked.below_micros
            if all(micros is not None and committed_micros > micros for micros in budgets_micros):
                yield Finding(
                    "overspend", f"the ledger has {name!r} spending or holding more than its budget"
                )

    def overbilled_in(self, ledger: Mapping[str, Booked]) -> Iterator[Finding]:
        """Find bills that are missing from the ledger of the checkpoints that the audit began with."""
        for name, settled_micros in self.settled_micros.items():
            booked = ledger.get(name, Booked())
            if booked.spend_micros < settled_micros + self._bills.least_direct_micros[name]:
                yield self._difference(name, booked)

    def unanswered_in(self, ledger: Mapping[str, Booked]) -> Iterator[Finding]:
        """Find wins or spend that have no allocation or settlement, in a ledger read before those were."""
        for name, booked in ledger.items():
            most_micros = self.cost_micros[name] + self._doubtful_micros[name]
            most_wins = self.wins[name] + self._doubtful_wins[name]
            has_clicks = "click" in self._histories[name].whole.billings
            billed_micros = self.settled_micros[name] + self._bills.most_direct_micros[name]
            if (
                booked.wins > most_wins
                or booked.held_micros + (0 if has_clicks else booked.spend_micros) > most_micros
                or (self._has_every_settlement and booked.spend_micros > billed_micros)
            ):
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
        return history is not None and history.whole.is_charged_at_once

    def _difference(self, name: str, booked: Booked) -> Finding:
        return Finding(
            "ledger",
            f"{name!r} has {self.wins[name]:,} allocations for {self.cost_micros[name]:,} micros and "
            f"settlements for {self.settled_micros[name]:,}, and "
            f"the ledger {booked.wins:,} wins, {booked.spend_micros:,} spent and {booked.held_micros:,} held",
        )
