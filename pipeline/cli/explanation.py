"""A campaign's status in plain words."""

from pipeline.cli.tables import counted, moment, money, printable, table
from pipeline.engine.reasons import Reason
from pipeline.planning.status import CampaignStatus, State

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
# For each way that a bid can end: its label, and the advice to give if most of a campaign's bids end so.
_FATES = {
    Reason.ALLOCATED: (
        "won",
        "No one limit stops more bids than it wins: bid on more impressions, or extend the flight.",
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

NO_CLOCK_YET = "There is no plan to compare with until a few impressions have set the stream's clock."


def advice_for(status: CampaignStatus, *, answered: int = 0) -> str:
    """What to change. `answered` counts all the prefix's impressions, with or without a bid for this one."""
    campaign, state = status.campaign, status.state
    if state == State.PAUSED:
        return "Resume it with: dualpace campaigns resume"
    if not _has_traffic(status, answered):
        return (
            "No impression has been answered yet. `dualpace doctor` shows whether a worker is running, "
            "and `dualpace status` whether impressions were rejected."
        )
    match state:
        case State.ENDED if status.shortfall_micros or campaign.house:
            return "Move its end to serve more."
        case State.ENDED:
            return "Nothing: none of its budget is left."
        case State.SCHEDULED:
            return f"Nothing until {moment(campaign.start_ms)}. Move its start to serve sooner."
        case State.OUT_OF_BUDGET:
            return "Raise its budget to serve more."
    if campaign.house:
        return "Nothing."
    if not any(status.bids.values()):
        return (
            "No answered impression has carried a bid for it since it was stored. If some should have, "
            "check that bids spell its id exactly: `dualpace status` shows unknown campaigns."
        )
    if _is_delivering(status):
        if status.bids[Reason.PRICE] and campaign.pacing != "asap":
            return "Nothing. Bids that its price holds back are how the budget is kept for better ones."
        return "Nothing."
    return _advice_for_the_main_hurdle(status)


def explanation_of(status: CampaignStatus, *, answered: int = 0) -> str:
    campaign = status.campaign
    lines = [f"{printable(campaign.id)} {_headline(status, answered)}."]
    if campaign.house:
        lines.append(f"It has taken {counted(status.wins, 'impression')}.")
    else:
        lines += [*_money_lines(status), _forecast_line(status), "", *_bid_lines(status)]
    return "\n".join([*lines, "", f"What to change: {advice_for(status, answered=answered)}"])


def _has_traffic(status: CampaignStatus, answered: int) -> bool:
    """Whether any impression has been answered. The first few are answered before the clock is set."""
    return bool(answered or status.clock_ms or status.wins or any(status.bids.values()))


def _is_delivering(status: CampaignStatus) -> bool:
    if status.state == State.BEHIND or not status.wins:
        return False
    return status.shortfall_micros <= _TOLERATED_SHORTFALL * status.campaign.budget_micros


def _advice_for_the_main_hurdle(status: CampaignStatus) -> str:
    campaign = status.campaign
    if campaign.daily_cap_micros is not None and status.today_micros >= 0.99 * campaign.daily_cap_micros:
        return _FATES[Reason.DAILY_CAP][1]
    fate = max(status.bids, key=status.bids.__getitem__)
    if fate == Reason.PRICE and campaign.pacing == "asap":
        return "It has no price, so the bids that were held back had a value of 0: raise their values."
    # This campaign cannot spend its budget, so a price that holds it back must be pacing its daily cap.
    if fate == Reason.PRICE and campaign.daily_cap_micros is not None:
        fate = Reason.DAILY_CAP
    return _FATES[fate][1]


def _headline(status: CampaignStatus, answered: int) -> str:
    """Describe the campaign's state. The cases here are those for which the words in _STATES are untrue."""
    match status.state:
        case State.WAITING if _has_traffic(status, answered):
            return "has won nothing yet"
        case State.ON_PACE | State.ASAP if not status.wins:
            return "has won nothing yet"
        case State.BEHIND if not status.wins:
            return "has won nothing yet, and is behind plan"
        case State.ON_PACE if status.pacing_ratio is None:
            return "has begun to win, and it is too early to judge its pace"
        case State.OUT_OF_BUDGET if not status.campaign.budget_micros:
            return "has no budget"
        case State.OUT_OF_BUDGET:
            verb = "has spent or holds" if status.held_micros else "has spent"
            is_whole = status.committed_micros >= status.campaign.budget_micros
            return f"{verb} its budget" + ("" if is_whole else ", but for less than its average win costs")
    return _STATES[status.state]


def _money_lines(status: CampaignStatus) -> list[str]:
    campaign = status.campaign
    spent = f"It has spent {money(status.spend_micros)} of {money(campaign.budget_micros)}"
    plan = f", against a plan of {money(status.planned_micros)} by now" if status.clock_ms else ""
    # Until the planner has priced a campaign, each shard uses a price of its own.
    price = f" Its price is {status.price:.3f}." if status.projection else ""
    lines = [f"{spent}{plan}.{price}"]
    if campaign.daily_cap_micros is not None and status.clock_ms:
        lines.append(f"Today it has used {money(status.today_micros)} of {money(campaign.daily_cap_micros)}.")
    if status.held_micros or status.late_micros:
        held, late = money(status.held_micros), money(status.late_micros)
        lines.append(f"{held} is held for outcomes, and {late} came too late to bill.")
    return lines


def _forecast_line(status: CampaignStatus) -> str:
    campaign, forecast = status.campaign, status.forecast_micros
    if forecast is None:
        return "The planner has made no forecast for it yet." if status.clock_ms else NO_CLOCK_YET
    share = f" ({forecast / campaign.budget_micros:.0%} of the budget)" if campaign.budget_micros else ""
    shortfall = f", a shortfall of {money(status.shortfall_micros)}" if status.shortfall_micros else ""
    return f"Forecast delivery by {moment(campaign.end_ms)}: {money(forecast)}{share}{shortfall}."


def _bid_lines(status: CampaignStatus) -> list[str]:
    seen = sum(status.bids.values())
    rows = [[f"  {_FATES[fate][0]}", f"{n:,}", f"{n / seen:.1%}"] for fate, n in status.bids.items() if n]
    return [f"Bids seen: {seen:,}", *([table(rows[0], rows[1:])] if rows else [])]
