"""The flags of every command that prices impressions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import click

RULE_NAMES = ("greedy", "fixed", "log", "exponential", "mirror", "rolling")


def _check_positive(context: click.Context, option: click.Parameter, number: float | None) -> float | None:
    if number is not None and not 0 < number < math.inf:
        raise click.BadParameter(f"{number} is not a positive number")
    return number


_rule_option = click.option(
    "--rule",
    type=click.Choice(RULE_NAMES, case_sensitive=False),
    default="rolling",
    show_default=True,
    help="How budgets are priced.",
)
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
_caps_option = click.option(
    "--caps",
    type=click.Choice(("measured", "quantiles", "none"), case_sensitive=False),
    default="measured",
    show_default=True,
    help="How prices allow for frequency caps. The caps themselves always hold.",
)


def rule_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the flags, and gives them to the command as one `settings` argument, a PlannerSettings."""

    @functools.wraps(command)
    def with_settings(
        *args: Any, rule: str, gamma: float | None, kappa: float | None, caps: Any, **kwargs: Any
    ) -> Any:
        # Imported late, so that --help stays fast.
        from pipeline.engine.rules import Rule
        from pipeline.planning.planner import PlannerSettings

        return command(*args, settings=PlannerSettings(Rule[rule.upper()], gamma, kappa, caps), **kwargs)

    return _rule_option(gamma_option(kappa_option(_caps_option(with_settings))))
