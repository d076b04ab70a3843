"""The figures and states of all campaigns at once, in arrays, for the metrics and the live page.

planning/status.py says what each figure means, and works it out exactly for one campaign. A test holds the
two together. Here amounts are floats, and NaN stands for None.
"""

import numpy as np

from pipeline.engine.bounds import NO_END_MS
from pipeline.engine.ledger import CARRY_MICROS
from pipeline.engine.timetable import month_of
from pipeline.planning.families import GrandTotals
from pipeline.planning.planner import LONGEST_INTERVAL_MS
from pipeline.planning.status import BID_FATES, GOAL_TOLERANCE, PACE_TOLERANCE, State
from pipeline.prefix.campaign_table import ABSENT, CampaignTable, KeyFinder
from pipeline.prefix.overview import Overview
from pipeline.prefix.price_list import PriceList

STATES = list(State)


class Census:
    """Each array has a place for each campaign that no shard has retired. `rows` finds them in `table`."""

    def __init__(self, overview: Overview) -> None:
        self._overview, self._clock_ms = overview, overview.clock_ms
        self.table = CampaignTable.of(overview.campaigns)
        self._find_lines()
        self._read_terms()
        self._add_up_lines()
        self._compare_with_plan(PriceList.of(overview.projections).figures_of(self._terms["key"]))
        self.states = self._states()

    def _find_lines(self) -> None:
        table, statements = self.table, self._overview.statements
        # By shard, where each campaign's line is. The one place more takes the lines of unknown campaigns.
        lines = np.full((len(statements), len(table) + 1), ABSENT, np.int32)
        for found, statement in zip(lines, statements, strict=True):
            found[table.rows_of_keys(statement.lines["key"])] = np.arange(len(statement.lines))
        has_retired = [statement.retired.campaigns > 0 for statement in statements]
        lacks_a_line = (lines[has_retired, :-1] == ABSENT).any(axis=0)
        self._is_retired = lacks_a_line & (table.until_ms <= self._clock_ms)
        self.rows = np.flatnonzero(~self._is_retired)
        self._lines = lines[:, self.rows]
        # One that was extended just now may have spend on a shard that has yet to report it again.
        self._is_whole = ~lacks_a_line[self.rows] | (table.columns["previous"][self.rows] == 0)
        places = np.full(len(table) + 1, ABSENT)
        places[self.rows] = np.arange(len(self.rows))
        self.parents = places[table.parents[:, self.rows]]

    def _read_terms(self) -> None:
        terms = self._terms = self.table.columns.take(self.rows)
        self.budget_micros, self._daily_cap_micros, self.monthly_cap_micros, self.goal = (
            np.where(terms[name] == ABSENT, np.nan, terms[name])
            for name in ("budget_micros", "daily_cap_micros", "monthly_cap_micros", "goal")
        )
        parents_start_ms = np.append(terms["start_ms"], 0)[self.parents].max(axis=0)
        self._start_ms = np.maximum(terms["start_ms"], parents_start_ms)
        until_ms = self.table.until_ms[self.rows]
        self._end_ms = np.where(until_ms == NO_END_MS, np.nan, until_ms)
        self._has_ended = until_ms <= self._clock_ms

    def _sum(self, field: str, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A field of the lines, over all shards."""
        statements = self._overview.statements
        found = self._lines[:, places]
        total = np.zeros((found.shape[1], *statements[0].lines.dtype[field].shape))
        for statement, lines in zip(statements, found, strict=True):
            if len(statement.lines):
                total += (statement.lines[field][lines].T * (lines != ABSENT)).T
        return total

    def _add_up_lines(self) -> None:
        self._own_spend_micros, self._own_held_micros = self._sum("spend_micros"), self._sum("held_micros")
        self.spend_micros = self._own_spend_micros + self._sum("below_spend_micros")
        self.held_micros = self._own_held_micros + self._sum("below_held_micros")
        self.wins, self.delivered = self._sum("wins") + self._sum("below_wins"), self._sum("delivered")
        self._used_micros = self.spend_micros + self.held_micros + self._sum("counted_late_micros")

        capped = np.flatnonzero(~np.isnan(self._daily_cap_micros) | ~np.isnan(self.monthly_cap_micros))
        _, firsts, zones = np.unique(self._terms["zone"][capped], return_index=True, return_inverse=True)
        days = [each.local_day(self._clock_ms) for each in self.table.at(self.rows[capped[firsts]])]
        months = list(map(month_of.py_func, days))  # type: ignore[attr-defined]
        self._today_micros = self._in_period(capped, np.array(days)[zones], "days", "day_micros")
        self.month_micros = self._in_period(capped, np.array(months)[zones], "months", "month_micros")

    def _in_period(self, places: np.ndarray, periods: np.ndarray, numbers: str, amounts: str) -> np.ndarray:
        total = np.zeros(len(self.rows))
        for statement, lines in zip(self._overview.statements, self._lines[:, places], strict=True):
            if len(statement.lines):
                is_now = (statement.lines[numbers][lines] == periods[:, None]) & (lines != ABSENT)[:, None]
                total[places] += (statement.lines[amounts][lines] * is_now).sum(axis=1)
        return total

    def _due_by_the_clock(self, amount: np.ndarray) -> np.ndarray:
        flight_ms = np.maximum(self._end_ms - self._start_ms, 1)
        elapsed_ms = np.clip(self._clock_ms - self._start_ms, 0, flight_ms)
        haste = np.where(self._terms["is_front"], (3 - elapsed_ms / flight_ms) / 2, 1)
        return np.floor(amount * elapsed_ms * haste / flight_ms)

    def _compare_with_plan(self, plan: np.ndarray) -> None:
        clock_ms, goal, self.price = self._clock_ms, self.goal, plan["price"]
        has_end = ~np.isnan(self._end_ms)
        is_planned = (self._start_ms < clock_ms) & ~self._has_ended & ~np.isnan(self.price)
        since_ms = np.maximum(clock_ms - plan["time"], 0)

        paced_micros = np.where(has_end & np.isnan(goal), self.budget_micros, np.nan)
        risen_micros = (
            plan["planned_micros_per_second"] * np.minimum(since_ms, 2 * LONGEST_INTERVAL_MS) / 1000
        )
        by_plan = np.minimum(plan["planned_spend_micros"] + risen_micros.round(), paced_micros)
        self.planned_micros = np.where(is_planned, by_plan, self._due_by_the_clock(paced_micros))
        committed_micros = self.spend_micros + self.held_micros
        forecast = np.where(self._has_ended, 0, plan["forecast_spend_micros"].round())
        self.shortfall_micros = np.maximum(paced_micros - np.maximum(forecast, committed_micros), 0)
        is_ahead = (plan["until_ms"] > clock_ms) & ~self._has_ended
        self.next_day_micros = np.where(
            is_ahead, np.maximum(plan["a_day_on_micros"] - self._used_micros, 0), np.nan
        )

        then = np.minimum(plan["planned_impressions"], goal)
        by_plan = then + np.floor((goal - then) * since_ms / np.maximum(self._end_ms - plan["time"], 1))
        is_planned &= ~np.isnan(then)
        self.planned_impressions = np.where(is_planned, by_plan, self._due_by_the_clock(goal))
        forecast = np.where(self._has_ended | (self.delivered >= goal), 0, plan["forecast_impressions"])
        self.shortfall_impressions = np.maximum(goal - np.maximum(forecast, self.delivered), 0)
        self.is_goal_at_risk = (self.shortfall_impressions > GOAL_TOLERANCE * goal) & ~self._has_ended

        by_goal = self.planned_impressions > 0
        planned = np.where(by_goal, self.planned_impressions, self.planned_micros)
        done = np.where(by_goal, self.delivered, self._used_micros)
        self.pacing_ratio = done / np.where(planned > 0, planned, np.nan)

    def _in_lineage(self, is_so: np.ndarray) -> np.ndarray:
        return is_so | _in_parents(is_so, self.parents)

    def _is_used_up(self, left_micros: np.ndarray) -> np.ndarray:
        return self._in_lineage(
            (left_micros <= 0) | (left_micros * self.wins < self._used_micros) & (self.wins > 0)
        )

    def _states(self) -> np.ndarray:
        """Each campaign's place in STATES."""
        terms, ratio = self._terms, self.pacing_ratio
        is_orphan = (terms["parent_key"] != 0) & (self.table.parents[0, self.rows] == ABSENT)
        is_early = (self._clock_ms < self._start_ms) & (self.wins == 0)
        has_no_plan = np.isnan(self.planned_micros) & np.isnan(self.planned_impressions)
        is_capped = self._is_used_up(self._daily_cap_micros - self._today_micros)
        is_capped |= self._is_used_up(self.monthly_cap_micros - self.month_micros)
        first_that_holds = {
            State.ENDED: self._has_ended,
            State.PAUSED: is_orphan | self._in_lineage(terms["is_paused"]),
            State.SCHEDULED if self._clock_ms else State.WAITING: is_early,
            State.HOUSE: terms["is_house"],
            State.GOAL_MET: self._in_lineage(self.delivered >= self.goal),
            State.OUT_OF_BUDGET: self._is_used_up(self.budget_micros - self._used_micros),
            State.CAPPED: has_no_plan & is_capped,
            State.SERVING: has_no_plan,
            State.ASAP: terms["is_asap"],
            State.AHEAD: ratio - 1 > PACE_TOLERANCE,
            State.BEHIND: 1 - ratio > PACE_TOLERANCE,
        }
        numbers = list(map(STATES.index, first_that_holds))
        return np.select(list(first_that_holds.values()), numbers, STATES.index(State.ON_PACE))

    def count_states(self) -> dict[State, int]:
        counts = dict(zip(STATES, np.bincount(self.states, minlength=len(STATES)).tolist(), strict=True))
        counts[State.ENDED] += len(self.table) - len(self.rows)
        return counts

    def most_prominent(self, count: int) -> np.ndarray:
        """The places to show if there is no room for all: those in flight first, then goals, then by size."""
        # A goal that has not started can already be known to fall short.
        is_idle = (self._has_ended | (self.states == STATES.index(State.SCHEDULED))) & ~self.is_goal_at_risk
        size_micros = np.where(np.isnan(self.budget_micros), self.spend_micros, self.budget_micros)
        order = np.lexsort((-size_micros, np.isnan(self.goal), is_idle))
        return order[self._is_whole[order]][:count]

    def unbounded(self, field: str, places: np.ndarray) -> np.ndarray:
        """The `value` or `late` micros of some campaigns, with those below them."""
        return (self._sum(field, places) + self._sum(f"below_{field}", places)) @ [1, float(CARRY_MICROS)]

    def own_bids(self, places: np.ndarray) -> np.ndarray:
        """As [campaign, fate], in the order of BID_FATES."""
        return self._sum("funnel", places)[:, BID_FATES]

    def family_bids(self, places: np.ndarray) -> np.ndarray:
        """As `own_bids`, with those of the campaigns below each that are not retired."""
        bids, finder = self.own_bids(places), KeyFinder(places)
        for owners in map(finder.places_of, self.parents):
            below = np.flatnonzero(owners != ABSENT)
            np.add.at(bids, owners[below], self.own_bids(below))
        return bids

    def totals(self) -> GrandTotals:
        """Reports give only the sum of what retired campaigns spent, so those count as one campaign."""
        overview, columns = self._overview, self.table.columns
        budgets, has_budget = columns["budget_micros"], columns["budget_micros"] != ABSENT
        is_paced = has_budget & (columns["goal"] == ABSENT) & (self.table.until_ms != NO_END_MS)
        outer_budgets, outer_paced = (
            each & ~_in_parents(each, self.table.parents) for each in (has_budget, is_paced)
        )
        spend_micros = overview.total_micros("spend")
        retired_micros = spend_micros - self._own_spend_micros.sum() if self._is_retired.any() else 0

        def excess_of_retired(is_outer: np.ndarray) -> float:
            """What retired campaigns spent outside the families that still stand, less their budgets."""
            heads = is_outer[self.rows]
            inside = self.spend_micros[heads].sum() - self._own_spend_micros[self._in_lineage(heads)].sum()
            outside = np.clip(retired_micros - inside, 0, retired_micros)
            return outside - budgets.sum(where=is_outer & self._is_retired, dtype=float)

        def outermost(figure: np.ndarray) -> float:
            return np.nansum(figure[~_in_parents(~np.isnan(figure), self.parents)])

        def under_no(figure: np.ndarray) -> np.ndarray:
            return ~self._in_lineage(~np.isnan(figure))

        unplanned = (self._own_spend_micros + self._own_held_micros)[under_no(self.planned_micros)].sum()
        retired_plans, unforeseen = (
            budgets.sum(where=outer_paced & self._is_retired, dtype=float),
            excess_of_retired(outer_paced),
        )
        unbudgeted = self._own_spend_micros[under_no(self.budget_micros)].sum()
        over_micros = self.spend_micros - self.budget_micros
        return GrandTotals(
            budget_micros=round(budgets.sum(where=outer_budgets, dtype=float)),
            spend_micros=spend_micros,
            unbudgeted_micros=round(unbudgeted + max(excess_of_retired(outer_budgets), 0)),
            held_micros=overview.total_micros("held"),
            late_micros=overview.total_micros("late"),
            value_micros=overview.total_micros("value"),
            planned_spend_micros=round(
                outermost(self.planned_micros) + unplanned + retired_plans + max(unforeseen, 0)
            ),
            shortfall_micros=round(outermost(self.shortfall_micros) + max(-unforeseen, 0)),
            over_budget_micros=round(outermost(np.where(over_micros > 0, over_micros, np.nan))),
        )


def _in_parents(is_so: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """For each campaign, whether something is true of any of its parents."""
    return np.append(is_so, False)[parents].any(axis=0)
