"""Works out what each win was billed, and checks its settlements against its allocation and outcomes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.audit.answers import Progress, sure_ms_of
from pipeline.audit.evidence import MARGIN_MS, NEVER, Evidence
from pipeline.audit.findings import quoted
from pipeline.audit.settlements import BILLING_RESULTS
from pipeline.audit.shard_log import ShardLog
from pipeline.audit.terms import Window
from pipeline.audit.tracing import MOST_ROUNDS, Span, Traced, last_turn
from pipeline.engine.batch import COST_OF_HOLD


class Bill(NamedTuple):
    least_micros: int
    most_micros: int  # This is no bound if the win may be billed on a click.
    money_span: Span  # Where the money was committed. For a click that is later than the win.
    goal_span: Span | None  # Where it took a place in a goal, if it surely has kept one.


class _Outcome(NamedTuple):
    position: int  # In the win's log. It is -1 in an earlier generation, and NEVER in a later one.
    rounds: int
    time_ms: int
    won: int
    cost_micros: int


class Bills:
    """It also keeps each campaign's sums, in micros."""

    def __init__(self, evidence: Evidence, logs: Sequence[ShardLog], progress: Progress) -> None:
        self._evidence, self._progress = evidence, progress
        self._sure_ms = [sure_ms_of(log, logs, progress) for log in logs]
        self._are_logs_whole = all(log.is_whole for log in logs)
        self.most_micros: Counter[str] = Counter()
        # The least and the most that the checkpoints can have billed with no settlement.
        self.least_direct_micros: Counter[str] = Counter()
        self.most_direct_micros: Counter[str] = Counter()

    def of(self, win: Traced, window: Window, span: Span) -> Bill:
        most_micros = min(win.cost_micros * win.uses_of_id, NEVER)
        if window.is_charged_at_once:
            bill = Bill(win.cost_micros, most_micros, span, span)
            self.least_direct_micros[win.campaign] += win.cost_micros * self._is_checkpointed(span)
        else:
            bill = self._by_outcome(win, window, span, most_micros)
        if "allocation" in window.billings or span.log is None or win.format == 1:
            self.most_direct_micros[win.campaign] += most_micros
        self.most_micros[win.campaign] += bill.most_micros
        return bill

    def _is_checkpointed(self, span: Span) -> bool:
        return span.log is not None and span.last < self._progress.checkpointed.get(span.log.shard, 0)

    def _by_outcome(self, win: Traced, window: Window, span: Span, most_micros: int) -> Bill:
        results = self._settlements_of(win, window)
        bills = [billed_micros for result, billed_micros in results if result in BILLING_RESULTS]
        is_logged = span.log is not None and span.log.is_whole
        # With the log gone, a repeat of the answer may be that of a second impression with the same id.
        if len(bills) > max(win.uses_of_id, 0 if is_logged else win.copies):
            self._add_finding(win, f"was billed {len(bills)} times")
        goal_span = None if "outcome" in window.billings else span
        if win.uses_of_id > 1:
            return Bill(0, most_micros, span, goal_span)  # A settlement does not say which of them it is for.

        outcomes = self._outcomes_of(win, span.log) if span.log and is_logged else None
        if window.is_held and outcomes is not None:
            most_micros = _billable_micros(win, span, window, outcomes)
        if window.is_held and not results and self._must_have_ended(win, window, span):
            detail = f"the hold of impression {quoted(win.id)} is overdue, and has no settlement"
            self._evidence.findings.add("unsettled", detail)
        if not bills:
            return Bill(0, most_micros, span, goal_span)

        if max(bills) > win.cost_micros and "click" not in window.billings:
            self._add_finding(win, f"was billed {max(bills):,} micros, and held {win.cost_micros:,}")
        elif outcomes is not None and max(bills) > max(_stated_micros(win, outcomes), default=-1):
            self._add_finding(win, f"was billed {max(bills):,} micros, which no outcome asks for")
        # A hold that expired too soon is committed again by its outcome. Format 1 recorded no expiry.
        may_have_expired = win.format == 1 or any(result == "expired" for result, _ in results)
        money_span = span
        if may_have_expired or not window.is_held:
            money_span = self._until_outcomes(win, window, span, outcomes)
        return Bill(sum(bills), max(sum(bills), most_micros), money_span, goal_span or money_span)

    def _add_finding(self, win: Traced, fault: str) -> None:
        self._evidence.findings.add("settlement", f"impression {quoted(win.id)} of {win.campaign!r} {fault}")

    def _settlements_of(self, win: Traced, window: Window) -> list[tuple[str, int]]:
        """The result and the bill of each. One for another day is of an earlier impression with this id."""
        days, results = {None, *(each.local_day(win.time_ms) for each in window.timetables)}, []
        for day, result, billed_micros in self._evidence.query(
            "SELECT day, result, billed_micros FROM settlements WHERE id = ? AND campaign = ?",
            win.id,
            win.campaign,
        ):
            if day in days:
                results.append((result, billed_micros))
            elif win.uses_of_id == 1 and self._evidence.answers_kept_from_ms is None:
                self._add_finding(win, "was settled on a day that is not its own")
        return results

    def _outcomes_of(self, win: Traced, log: ShardLog) -> list[_Outcome] | None:
        """None if retention may have removed some."""
        if log.is_earlier and not self._are_logs_whole:
            return None
        rows = self._evidence.query(
            f"""SELECT iif(shard = :shard, position, iif(shard < :shard, -1, {NEVER})),
                rounds, time_ms, won, cost_micros
            FROM outcomes WHERE id_hash = :id_hash AND (shard = :shard OR shard < :start OR shard >= :stop)
            ORDER BY 1, offset, row""",
            shard=log.shard,
            id_hash=win.id_hash,
            start=log.generation.start,
            stop=log.generation.stop,
        )
        return list(map(_Outcome._make, rows))

    def _must_have_ended(self, win: Traced, window: Window, span: Span) -> bool:
        if span.log is None or win.format == 1 or window.may_be_house or not self._is_checkpointed(span):
            return False
        kept_from_ms = self._evidence.settlements_kept_from_ms
        is_kept = kept_from_ms is None or win.published_ms > kept_from_ms
        return is_kept and span.latest_ms + window.hold_ms + MARGIN_MS < self._sure_ms[span.log.shard]

    def _until_outcomes(
        self, win: Traced, window: Window, span: Span, outcomes: list[_Outcome] | None
    ) -> Span:
        """The span in which the win or one of its outcomes, which may have waited, committed the money."""
        if span.log is None or not outcomes:
            return span._replace(last=NEVER)
        first = max(span.first, outcomes[0].position) if window.billings == {"click"} else span.first
        after = max(span.last, outcomes[-1].position)
        rounds = max(win.rounds + MOST_ROUNDS, outcomes[-1].rounds)
        turn = last_turn(self._evidence, span.log, after=after, rounds=rounds)
        return Span(span.log, first, turn[0] if turn else after)


def _stated_micros(win: Traced, outcomes: list[_Outcome]) -> list[int]:
    """The cost that each winning outcome asks for."""
    costs = [outcome.cost_micros for outcome in outcomes if outcome.won]
    return [win.cost_micros if cost_micros == COST_OF_HOLD else cost_micros for cost_micros in costs]


def _billable_micros(win: Traced, span: Span, window: Window, outcomes: list[_Outcome]) -> int:
    """The most that its outcomes can have billed for a held win, for when no settlement says."""
    # Any of them may have come before the win was decided. The first that came after it closed the hold.
    # Of those in later generations, it is not known which came to the shard that had the hold.
    early = [outcome for outcome in outcomes if outcome.position < span.last]
    firsts = [each for nth, each in enumerate(outcomes[len(early) :]) if not nth or each.position == NEVER]
    closing = [each for each in firsts if each.time_ms < span.latest_ms + window.hold_ms]
    return min(max(_stated_micros(win, early + closing), default=0), win.cost_micros)
