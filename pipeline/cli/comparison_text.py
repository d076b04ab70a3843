"""The table and notes of a comparison, for the terminal and for the report."""

from typing import TYPE_CHECKING

from pipeline.cli.tables import money, percent

if TYPE_CHECKING:
    from pipeline.offline.comparison import Comparison

HEADER = ("rule", "value", "over greedy", "of bound", "out mid-flight", "out at end", "pacing error")
_WHOLE_FLIGHT, _GOALS_MET = 0.9, 0.995


def result_rows(comparison: "Comparison") -> list[tuple[str, ...]]:
    rows = [
        (
            trial.rule,
            money(trial.net_micros),
            "" if trial.rule == "greedy" else percent(trial.gain_over_greedy, "+.2%"),
            percent(trial.share_of_bound, ".2%"),
            f"{trial.score.out_at_mid_flight:,}",
            f"{trial.score.out_of_budget[-1]:,}",
            percent(trial.score.pacing_error),
        )
        for trial in comparison.trials
    ]
    greedy, bound = comparison.trials[0].net_micros, comparison.optimum.bound
    gain = percent(bound / greedy - 1 if greedy > 0 else None, "+.2%")
    return [*rows, ("hindsight bound", money(round(bound)), gain, "", "", "", "")]


def setting(comparison: "Comparison") -> str:
    conditions = comparison.conditions
    facts = (
        f"{len(comparison.times_ms):,} impressions",
        f"{len(comparison.hindsight.problem.campaign):,} bids that could win",
        f"{len(comparison.campaigns):,} campaigns",
        conditions.reverse and "stream reversed",
        conditions.ignore_caps and "caps ignored",
        conditions.spend_delay_ms and f"spend seen {conditions.spend_delay_ms / 1000:,g} s late",
        conditions.shards > 1 and f"{conditions.shards} shards",
        conditions.gamma and f"gamma {conditions.gamma:g}",
        conditions.kappa and f"kappa {conditions.kappa:g}",
    )
    return ", ".join(fact for fact in facts if fact) + "."


def caveats(comparison: "Comparison") -> list[str]:
    """Warnings about what could make the table misleading."""
    notes = []
    if any(each.frequency_cap or each.daily_cap_micros is not None for each in comparison.campaigns):
        notes.append("The rules keep to caps and the bound does not, so some of it may be out of reach.")
    if any(trial.net_micros != trial.totals.value_micros for trial in comparison.trials):
        notes.append("Values and the bound are what the wins earn above their impressions' floors.")
    notes += [
        f"{trial.rule} delivers {trial.share_of_goals:.1%} of what the bound does for the goals, so its "
        "value is not like for like."
        for trial in comparison.trials
        if trial.share_of_goals is not None and trial.share_of_goals < _GOALS_MET
    ]
    if comparison.course.flight_covered < _WHOLE_FLIGHT:
        notes.append(
            f"The stream covers {comparison.course.flight_covered:.0%} of the flights. Rules that pace keep "
            "money for the rest, while greedy and the bound may spend it all now."
        )
    return notes
