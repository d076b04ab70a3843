"""The options of every command that prices impressions."""

import math
from typing import Any

import click

from pipeline.cli.option_groups import option_group

RULE_NAMES = ("greedy", "fixed", "log", "exponential", "mirror", "rolling")


def _check_positive(context: click.Context, option: click.Parameter, number: float | None) -> float | None:
    if number is not None and not 0 < number < math.inf:
        raise click.BadParameter(f"{number} is not a positive number")
    return number


gamma_option = click.option(
    "--gamma",
    type=float,
    callback=_check_positive,
    help="For log: the weight of the barrier, as a share of each campaign's budget.  [default: 0.01]",
)
kappa_option = click.option(
    "--kappa",
    type=float,
    callback=_check_positive,
    help="For exponential and mirror: how strongly a price answers spend that is off its plan.  "
    "[default: 10]",
)


@option_group("settings")
@click.option(
    "--rule",
    type=click.Choice(RULE_NAMES, case_sensitive=False),
    default="rolling",
    help="How budgets are priced.",
)
@gamma_option
@kappa_option
@click.option(
    "--caps",
    type=click.Choice(("measured", "quantiles", "none"), case_sensitive=False),
    default="measured",
    help="How prices allow for frequency caps. The caps themselves always hold.",
)
def rule_options(rule: str, **options: Any) -> object:
    from pipeline.engine.rules import Rule
    from pipeline.planning.planner import PlannerSettings

    return PlannerSettings(rule=Rule[rule.upper()], **options)
