"""What the demo shows: a live table on a terminal, and a few plain lines anywhere else."""

import time
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Column, Table
from rich.text import Text

from pipeline.cli.tables import Money, as_text, moment, money
from pipeline.local.demo_score import Line, Score, Summary

_BAR_CELLS = 14
_PLAIN_LINES = 8


class Screen:
    def __init__(self) -> None:
        self._console = console = Console(highlight=False, markup=False)
        self._live = Live(console=console, refresh_per_second=4, transient=True)
        self._is_live = console.is_interactive
        self._waiting: tuple[str, float] | None = None
        self._impressions = self._lines_printed = 0

    def __enter__(self) -> Self:
        if self._is_live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def wait_for(self, step: str) -> None:
        self._end_step()
        self._waiting = step, time.monotonic()
        if self._is_live:
            self._live.update(Spinner("line", Text(step)))
        else:
            self._print(f"{step} ...")

    def begin(self, page: str, impressions: int, campaigns: int, seconds: float) -> None:
        self._end_step()
        self._impressions = impressions
        self._print(
            f"\nA day of traffic in {seconds:g} s: {impressions:,} impressions, {campaigns} campaigns."
        )
        self._print(Text.assemble("Live charts: ", (page, f"bold link {page}"), "\n"))

    def show(self, score: Score) -> None:
        if self._is_live:
            self._live.update(Group(self._table(score), Text(f"\n{_progress(score)}\n{_plan_time(score)}")))
        elif _PLAIN_LINES > score.answered * _PLAIN_LINES // self._impressions > self._lines_printed:
            self._lines_printed = score.answered * _PLAIN_LINES // self._impressions
            self._print(_progress(score))

    def conclude(self, summary: Summary) -> None:
        score = summary.score
        if self._is_live:
            self._live.update("", refresh=True)
            self._live.stop()
        else:
            self._print("")
        self._console.print(self._table(score))
        spend = sum(line.spend_micros for line in score.lines)
        budgets = sum(line.budget_micros for line in score.lines)
        faults = "; ".join(detail for _, detail in summary.findings[:3])
        results = {
            "Answered": f"{score.answered:,} of {summary.sent:,} impressions in {summary.seconds:.0f} s",
            "Revenue": f"{_revenue(score)} on the same stream",
            "Delivered": f"{spend / budgets:.1%} of the budgets",
            "Ran dry": f"{summary.early} of {len(score.lines)} campaigns by three quarters of the traffic "
            f"(greedy: {summary.greedy_early})",
            "Overspend": f"{summary.overspend_micros:,} micros, by an audit of the allocations",
            "Audit": f"FAILED: {faults}" if faults else "no frequency cap passed, no answer contradicted",
            "Latency": f"p50 {summary.p50_ms:.0f} ms, p99 {summary.p99_ms:.0f} ms, from publish to answer",
        }
        self._print("")
        for name, result in results.items():
            self._print(Text.assemble((f"{name:<11}", "bold"), result))

    def _end_step(self) -> None:
        if self._waiting and self._is_live:
            step, began = self._waiting
            self._live.update("")
            self._print(Text(f"{step}: {time.monotonic() - began:.0f} s", "dim"))
        self._waiting = None

    def _print(self, text: str | Text) -> None:
        self._console.print(text, soft_wrap=True)

    def _table(self, score: Score) -> Table:
        amounts = (Column(name, justify="right") for name in ("budget", "price", "plan", "spent"))
        table = Table(
            "campaign", *amounts, "", Column("greedy", justify="right"), "", box=None, pad_edge=False
        )
        budgets = as_text([Money(line.budget_micros)] for line in score.lines)
        for line, (budget,) in zip(score.lines, budgets, strict=True):
            table.add_row(
                line.id,
                budget,
                "-" if line.price is None else f"{line.price:.2f}",
                "-" if line.planned_micros is None else f"{line.planned_micros / line.budget_micros:.0%}",
                *self._share(line, line.spend_micros, "green"),
                *self._share(line, line.greedy_micros, "yellow"),
            )
        return table

    def _share(self, line: Line, micros: int, colour: str) -> tuple[str, Text]:
        share = micros / line.budget_micros
        full, empty = "#." if self._console.options.ascii_only or not self._is_live else "━·"
        cells = round(share * _BAR_CELLS)
        return f"{share:.0%}", Text.assemble((full * cells, colour), (empty * (_BAR_CELLS - cells), "dim"))


def _revenue(score: Score) -> str:
    value, greedy = score.value_micros, score.greedy_value_micros
    return f"{money(value)} against greedy's {money(greedy)}" + (
        f" ({value / greedy - 1:+.1%})" if greedy else ""
    )


def _progress(score: Score) -> str:
    return f"{_time_of_day(score.clock_ms)}  {score.answered:>7,} answered, revenue {_revenue(score)}"


def _plan_time(score: Score) -> str:
    if score.plan_ms is None:
        return "Waiting for the first plan."
    return f"Price and plan are as of {_time_of_day(score.plan_ms)}."


def _time_of_day(time_ms: int) -> str:
    return moment(time_ms).split()[1][:5]
