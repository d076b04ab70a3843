"""A campaign's standing in plain words."""

from pipeline.cli.tables import counted, moment, money, printable, table
from pipeline.engine.reasons import Reason
from pipeline.planning.standings import Standing, State

_STATES = {
    State.WAITING: "is waiting for traffic",
    State.SCHEDULED: "has not started",
    State.ON_PACE: "is spending on pace",
    State.AHEAD: "is spending ahead of plan",
    State.BEHIND: "is spending behind plan",
    State.ASAP: "is spending as fast as it can win",
    State.HOUSE: "is a house campaign, and takes what nobody else does",
    State.OUT_OF_BUDGET: "has spent its budget",
    State.PAUSED: "is paused",
    State.ENDED: "has ended",
}
# How a bid's fate reads, and what to do when that fate is what holds the campaign back.
_FATES = {
    Reason.ALLOCATED: (
        "won",
        "It wins most of what it bids on: bid on more impressions, or extend the flight.",
    ),
    Reason.FLIGHT: ("outside the flight", "Check start, end and timezone against the impressions' times."),
    Reason.PAUSED: ("while paused", "Extend the flight to make up for the pause."),
    Reason.DAYPART: ("outside its dayparts", "Widen its dayparts, or check its timezone."),
    Reason.BUDGET: ("cost more than the budget left", "Raise its budget, or bid at a lower cost."),
    Reason.DAILY_CAP: ("stopped by the daily cap", "Raise its daily cap, or extend the flight."),
    Reason.FREQUENCY_CAP: (
        "stopped by the frequency cap",
        "Loosen its frequency cap, and check that impressions carry a user: none is won without one.",
    ),
    Reason.TOO_LATE: (
        "on impressions that came too late",
        "Check the producers' clocks, and that no old file is being published. See `dualpace status`.",
    ),
    Reason.PRICE: (
        "held back by its price, to pace the budget",
        "Its price is saving the budget for later. Set pacing to asap to spend sooner.",
    ),
    Reason.RIVAL: (
        "lost to a rival",
        "Rivals are worth more on the same impressions: raise its bids' values.",
    ),
}
_TOLERATED_SHORTFALL = 0.02


def advice_for(standing: Standing) -> str:
    campaign, state = standing.campaign, standing.state
    if not standing.clock_ms and not any(standing.bids.values()):
        return (
            "No traffic has been seen yet. Check that a worker is running and that impressions are published."
        )
    match state:
        case State.PAUSED:
            return "Resume it with: dualpace campaigns resume"
        case State.ENDED:
            return (
                "Move its end to serve more." if standing.shortfall_micros else "Nothing: it has delivered."
            )
        case State.SCHEDULED:
            return f"Nothing until {moment(campaign.start_ms)}. Move its start to serve sooner."
        case State.OUT_OF_BUDGET:
            return "Raise its budget to serve more."
        case State.HOUSE:
            return "Nothing."
    if not any(standing.bids.values()):
        return "No impression has carried a bid for it. Check that bids spell its id exactly."
    if state != State.BEHIND and standing.shortfall_micros <= _TOLERATED_SHORTFALL * campaign.budget_micros:
        return "Nothing. Bids that its price holds back are how the budget is kept for better ones."
    if campaign.daily_cap_micros is not None and standing.today_micros >= 0.99 * campaign.daily_cap_micros:
        return _FATES[Reason.DAILY_CAP][1]
    fate = max(standing.bids, key=standing.bids.__getitem__)
    # A price that holds back a campaign which cannot spend its budget is pacing the daily cap.
    if fate == Reason.PRICE and campaign.daily_cap_micros is not None:
        fate = Reason.DAILY_CAP
    return _FATES[fate][1]


def explanation_of(standing: Standing) -> str:
    campaign, seen = standing.campaign, sum(standing.bids.values())
    lines = [f"{printable(campaign.id)} {_STATES[standing.state]}."]
    if campaign.house:
        lines.append(f"It has taken {counted(standing.wins, 'impression')}.")
    else:
        lines += _money_lines(standing)
    lines += ["", f"Bids seen: {seen:,}"]
    rows = [[f"  {_FATES[fate][0]}", f"{n:,}", f"{n / seen:.1%}"] for fate, n in standing.bids.items() if n]
    lines += [table(rows[0], rows[1:])] if rows else []
    return "\n".join([*lines, "", f"What to change: {advice_for(standing)}"])


def _money_lines(standing: Standing) -> list[str]:
    campaign, forecast = standing.campaign, standing.forecast_micros
    lines = [
        f"It has spent {money(standing.spend_micros)} of {money(campaign.budget_micros)}, "
        f"against a plan of {money(standing.planned_micros)} by now. Its price is {standing.price:.3f}."
    ]
    if campaign.daily_cap_micros is not None:
        lines.append(
            f"Today it has used {money(standing.today_micros)} of {money(campaign.daily_cap_micros)}."
        )
    if standing.held_micros or standing.late_micros:
        held, late = money(standing.held_micros), money(standing.late_micros)
        lines.append(f"{held} is held for outcomes, and {late} came too late to bill.")
    if forecast is None:
        return [*lines, "There is no forecast yet: the planner has not seen enough traffic."]
    share = f" ({forecast / campaign.budget_micros:.0%} of the budget)" if campaign.budget_micros else ""
    shortfall = f", a shortfall of {money(standing.shortfall_micros)}" if standing.shortfall_micros else ""
    return [*lines, f"Forecast delivery by {moment(campaign.end_ms)}: {money(forecast)}{share}{shortfall}."]
