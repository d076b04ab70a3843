"""A campaign's status in plain words."""

from pipeline.cli.advice import advice_for, has_traffic, used_up_owner, whose
from pipeline.cli.tables import counted, listed, moment, money, printable, table
from pipeline.engine.reasons import Reason
from pipeline.planning.status import CampaignStatus, Limit, State

_STATES = {
    State.WAITING: "is waiting for traffic",
    State.SCHEDULED: "has not started",
    State.ON_PACE: "is spending on pace",
    State.AHEAD: "is spending ahead of plan",
    State.BEHIND: "is spending behind plan",
    State.ASAP: "is spending as fast as it can win",
    State.SERVING: "is serving, with no budget or goal to reach by an end",
    State.CAPPED: "has reached a cap, and will serve again in the next day or month",
    State.HOUSE: "is a house campaign, and takes what nobody else does",
    State.OUT_OF_BUDGET: "has spent its budget",
    State.GOAL_MET: "has met its goal",
    State.PAUSED: "is paused",
    State.ENDED: "has ended",
}
_FATES = {
    Reason.ALLOCATED: "won",
    Reason.FLIGHT: "outside the flight",
    Reason.PAUSED: "while paused",
    Reason.DAYPART: "outside its dayparts",
    Reason.BUDGET: "cost more than the budget left",
    Reason.DAILY_CAP: "stopped by the daily cap",
    Reason.MONTHLY_CAP: "stopped by the monthly cap",
    Reason.GOAL: "after the goal was met",
    Reason.FREQUENCY_CAP: "stopped by the frequency cap",
    Reason.EXCLUSION: "on a page where it or a sibling had won",
    Reason.CAP_MEMORY: "refused by a shard that could remember no more capped wins",
    Reason.TOO_LATE: "on impressions that came too late",
    Reason.PRICE: "held back by its price, to pace the budget",
    Reason.FLOOR: "not above the floor",
    Reason.RIVAL: "lost to a rival",
}
_MOST_NAMED = 5

NO_CLOCK_YET = "There is no plan to compare with until a few impressions have set the stream's clock."


def explanation_of(status: CampaignStatus, *, answered: int = 0) -> str:
    campaign = status.campaign
    lines = [f"{printable(campaign.id)} {_headline(status, answered)}."]
    if campaign.house:
        lines.append(f"It has taken {counted(status.wins, 'impression')}.")
    else:
        lines += [*_goal_lines(status), *_money_lines(status), *_forecast_lines(status), *_plan_lines(status)]
        lines += [*_family_lines(status), "", *_bid_lines(status)]
    return "\n".join([*lines, "", f"What to change: {advice_for(status, answered=answered)}"])


def goal_warning(status: CampaignStatus) -> str:
    """For a goal that is at risk."""
    forecast = f"{status.forecast_impressions:,} of {counted(status.campaign.goal or 0, 'impression')}"
    rivals = f" It competes with {listed(map(printable, status.rivals))}." if status.rivals else ""
    return (
        f"Warning: {printable(status.campaign.id)} will miss its goal, with a forecast of {forecast}.{rivals}"
    )


def _headline(status: CampaignStatus, answered: int) -> str:
    """Describe the campaign's state. The cases here are those for which the words in _STATES are untrue."""
    campaign = status.campaign
    match status.state:
        case State.WAITING if has_traffic(status, answered):
            return "has won nothing yet"
        case State.ON_PACE | State.ASAP | State.SERVING if not status.wins:
            return "has won nothing yet"
        case State.BEHIND if not status.wins:
            return "has won nothing yet, and is behind plan"
        case State.ON_PACE if status.pacing_ratio is None:
            return "has begun to win, and it is too early to judge its pace"
        case State.ON_PACE | State.AHEAD | State.BEHIND | State.ASAP if campaign.goal is not None:
            return _STATES[status.state].replace("spending", "delivering")
        case State.PAUSED if campaign.status != "paused":
            return "is stopped by its parent"
        case State.GOAL_MET if (owner_id := used_up_owner(status, Reason.GOAL)) and owner_id != campaign.id:
            return f"has stopped, as {whose(status, owner_id)} goal is met"
        case State.OUT_OF_BUDGET:
            return _why_out_of_budget(status)
    return _STATES[status.state]


def _why_out_of_budget(status: CampaignStatus) -> str:
    budget = next(limit for limit in status.limits if limit.kind == Reason.BUDGET and limit.is_used_up)
    if budget.campaign != status.campaign.id:
        return f"has stopped, as {whose(status, budget.campaign)} budget is used up"
    if not budget.amount:
        return "has no budget"
    verb = (
        "has used up"
        if status.counted_late_micros
        else "has spent or holds"
        if status.held_micros
        else "has spent"
    )
    is_whole = budget.used >= budget.amount
    return f"{verb} its budget" + ("" if is_whole else ", but for less than its average win costs")


def _goal_lines(status: CampaignStatus) -> list[str]:
    campaign, planned = status.campaign, status.planned_impressions
    if campaign.goal is None:
        return []
    delivered = f"It has delivered {status.delivered:,} of {counted(campaign.goal, 'impression')}"
    plan = f", against a plan of {planned:,} by now" if planned is not None and status.clock_ms else ""
    lines = [f"{delivered}{plan}. Its priority is {campaign.priority}."]
    if status.is_goal_at_risk:
        lines.append(goal_warning(status))
    elif (
        status.forecast_impressions is not None and not status.has_ended and status.delivered < campaign.goal
    ):
        lines.append(f"It is forecast to deliver {status.forecast_impressions:,}.")
    return lines


def _money_lines(status: CampaignStatus) -> list[str]:
    budget_micros, planned_micros = status.campaign.budget_micros, status.planned_micros
    spent = f"It has spent {money(status.spend_micros)}"
    budget = ", and has no budget of its own" if budget_micros is None else f" of {money(budget_micros)}"
    has_plan = planned_micros is not None and status.clock_ms
    plan = f", against a plan of {money(planned_micros or 0)} by now" if has_plan else ""
    # Until the planner has priced a campaign, each shard uses a price of its own.
    price = f" Its price is {status.price:.3f}." if status.projection else ""
    lines = [f"{spent}{budget}{plan}.{price}"]
    for limit in status.own_limits if status.clock_ms else ():
        if period := {Reason.DAILY_CAP: "Today", Reason.MONTHLY_CAP: "This month"}.get(limit.kind):
            lines.append(f"{period} it has used {money(limit.used)} of {money(limit.amount)}.")
    if status.held_micros or status.late_micros:
        held, late = money(status.held_micros), money(status.late_micros)
        lines.append(f"{held} is held for outcomes, and {late} is late money, which is not billed.")
    return lines


def _forecast_lines(status: CampaignStatus) -> list[str]:
    budget_micros, forecast = status.paced_budget_micros, status.forecast_micros
    if status.end_ms is None or status.campaign.goal is not None:
        return []
    if forecast is None:
        return ["The planner has made no forecast for it yet." if status.clock_ms else NO_CLOCK_YET]
    share = f" ({forecast / budget_micros:.0%} of the budget)" if budget_micros else ""
    shortfall = f", a shortfall of {money(status.shortfall_micros)}" if status.shortfall_micros else ""
    return [f"Forecast delivery by {moment(status.end_ms)}: {money(forecast)}{share}{shortfall}."]


def _plan_lines(status: CampaignStatus) -> list[str]:
    rows = [(moment(time_ms), money(micros)) for time_ms, micros in status.plan_ahead]
    return ["", table(("by", "planned spend"), rows)] if rows else []


def _family_lines(status: CampaignStatus) -> list[str]:
    lines = []
    if status.below:
        names = [printable(each.campaign.id) for each in status.below[:_MOST_NAMED]]
        names += [f"{more:,} more"] if (more := len(status.below) - len(names)) else []
        lines.append(f"These figures include the campaigns below it: {listed(names)}.")
    for parent in status.parents:
        subject = "It" if parent is status.parents[0] else "That one"
        limits = f", which has used {listed(map(_use_of, parent.own_limits))}" if parent.own_limits else ""
        price = f", at a price of {parent.price:.3f}" if parent.price else ""
        lines.append(f"{subject} is under {printable(parent.campaign.id)}{limits}{price}.")
    return lines


def _use_of(limit: Limit) -> str:
    show = "{:,}".format if limit.kind == Reason.GOAL else money
    return f"{show(limit.used)} of its {limit.kind.name.lower().replace('_', ' ')} of {show(limit.amount)}"


def _bid_lines(status: CampaignStatus) -> list[str]:
    seen, labels = sum(status.bids.values()), _FATES
    if status.campaign.goal is not None:
        labels = labels | {Reason.PRICE: "held back, to pace the goal or a budget"}
    elif status.parents or status.below:
        labels = labels | {Reason.PRICE: "held back by a price in its family"}
    rows = [[f"  {labels[fate]}", f"{n:,}", f"{n / seen:.1%}"] for fate, n in status.bids.items() if n]
    return [f"Bids seen: {seen:,}", *([table(rows[0], rows[1:])] if rows else [])]
