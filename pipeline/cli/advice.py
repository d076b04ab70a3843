"""What to change about a campaign, and whose limit is in its way."""

from pipeline.cli.tables import listed, moment, printable
from pipeline.engine.reasons import Reason
from pipeline.planning.status import CampaignStatus, State

# The advice to give if most of a campaign's bids end so. `whose` is "its", or names the limit's owner.
_BY_FATE = {
    Reason.ALLOCATED: (
        "No one limit stops more bids than it wins: bid on more impressions, or extend the flight."
    ),
    Reason.FLIGHT: "Check {whose} start, end and timezone against the impressions' times.",
    Reason.PAUSED: "Extend the flight to make up for the pause.",
    Reason.DAYPART: "Widen {whose} dayparts, or check the timezone.",
    Reason.BUDGET: "Raise {whose} budget, or bid at a lower cost.",
    Reason.DAILY_CAP: "Raise {whose} daily cap, or extend the flight.",
    Reason.MONTHLY_CAP: "Raise {whose} monthly cap, or extend the flight.",
    Reason.GOAL: "Raise {whose} goal to serve more.",
    Reason.FREQUENCY_CAP: (
        "Loosen {whose} frequency cap, and check that impressions carry a user: none is won without one."
    ),
    Reason.EXCLUSION: (
        "A page shows one ad from each top-level parent: bid on more pages, and check that exclusion keys "
        "differ from page to page."
    ),
    Reason.CAP_MEMORY: (
        "A shard can remember no more capped wins: shorten the longest frequency caps, or add shards with "
        "`dualpace reshard`."
    ),
    Reason.TOO_LATE: (
        "Check the producers' clocks, and that no old file is being published. See `dualpace status`."
    ),
    Reason.PRICE: "A price is saving {whose} budget for later. Set the pacing to asap to spend sooner.",
    Reason.FLOOR: "Its bids do not beat the impressions' floors: raise their values, or lower the floors.",
    Reason.RIVAL: "Rivals are worth more on the same impressions: raise its bids' values.",
}
_PERIODIC = Reason.DAILY_CAP, Reason.MONTHLY_CAP
_TOLERATED_SHORTFALL = 0.02
_TOLERATED_LATE = 0.05  # of all that it has really spent


def advice_for(status: CampaignStatus, *, answered: int = 0) -> str:
    """What to change. `answered` counts all the prefix's impressions, with or without a bid for this one."""
    if status.state == State.PAUSED:
        return _advice_for_a_pause(status)
    if not has_traffic(status, answered):
        return (
            "No impression has been answered yet. `dualpace doctor` shows whether a worker is running, "
            "and `dualpace status` whether impressions were rejected."
        )
    if status.counted_late_micros > _TOLERATED_LATE * status.used_micros and not status.has_ended:
        return (
            "Late money is using up its limits, and is not billed. Set a longer hold if outcomes come late, "
            "and bid the full cost if they cost more than was held."
        )
    if advice := _advice_while_stopped(status):
        return advice
    if status.campaign.house:
        return "Nothing."
    if not any(status.bids.values()):
        return (
            "No answered impression has carried a bid for it since it was stored. If some should have, "
            "check that bids spell its id exactly: `dualpace status` shows unknown campaigns."
        )
    if not _is_delivering(status):
        return _advice_for_the_main_hurdle(status)
    if status.bids[Reason.PRICE] and status.campaign.pacing != "asap" and status.campaign.goal is None:
        return "Nothing. Bids that its price holds back are how the budget is kept for better ones."
    return "Nothing."


def has_traffic(status: CampaignStatus, answered: int) -> bool:
    """Whether any impression has been answered. The first few are answered before the clock is set."""
    return bool(answered or status.clock_ms or status.wins or any(status.bids.values()))


def whose(status: CampaignStatus, owner_id: str) -> str:
    """How to speak of a limit's owner in a sentence about `status`."""
    if owner_id == status.campaign.id:
        return "its"
    is_parent = any(each.campaign.id == owner_id for each in status.parents)
    return f"{'its parent ' * is_parent}{printable(owner_id)}'s"


def used_up_owner(status: CampaignStatus, kind: Reason) -> str | None:
    """The nearest of the campaign and its parents whose limit of this kind is used up."""
    return next((each.campaign for each in status.limits if each.kind == kind and each.is_used_up), None)


def _advice_for_a_pause(status: CampaignStatus) -> str:
    if status.is_orphan:
        return (
            f"Its parent {printable(status.campaign.parent or '')} is missing or a house campaign, or makes "
            "a cycle or a fourth level. Give it another parent, or none."
        )
    paused = [each for each in status.lineage if each.campaign.status == "paused"]
    names = ["it" if each is status else f"its parent {printable(each.campaign.id)}" for each in paused]
    return f"Resume {listed(names)} with: dualpace campaigns resume"


def _advice_while_stopped(status: CampaignStatus) -> str | None:
    campaign = status.campaign
    match status.state:
        case State.ENDED if status.shortfall_impressions == 0:
            return "Nothing: its goal was met."
        case State.ENDED if status.shortfall_micros == 0 and not campaign.house:
            return "Nothing: none of its budget is left."
        case State.ENDED:
            owner = min(status.lineage, key=lambda each: each.campaign.until_ms)
            return f"Move {whose(status, owner.campaign.id)} end to serve more."
        case State.SCHEDULED:
            owner = max(status.lineage, key=lambda each: each.campaign.start_ms)
            sooner = f"Move {whose(status, owner.campaign.id)} start"
            if status.is_goal_at_risk:
                return f"{sooner} earlier, extend the flight, or lower its goal."
            return f"Nothing until {moment(status.start_ms)}. {sooner} to serve sooner."
        case State.OUT_OF_BUDGET | State.GOAL_MET | State.CAPPED:
            # A met goal comes first, as it does in the state, and then the limit with the longest period.
            order = Reason.GOAL, Reason.BUDGET, Reason.MONTHLY_CAP, Reason.DAILY_CAP
            kind, owner_id = next((kind, found) for kind in order if (found := used_up_owner(status, kind)))
            return f"Raise {whose(status, owner_id)} {kind.name.lower().replace('_', ' ')} to serve more."
    return None


def _is_delivering(status: CampaignStatus) -> bool:
    if status.state == State.BEHIND or status.is_goal_at_risk or not status.wins:
        return False
    return (status.shortfall_micros or 0) <= _TOLERATED_SHORTFALL * (status.paced_budget_micros or 0)


def _advice_for_the_main_hurdle(status: CampaignStatus) -> str:
    for limit in status.limits:
        if limit.kind in _PERIODIC and limit.used >= 0.99 * limit.amount:
            return _BY_FATE[limit.kind].format(whose=whose(status, limit.campaign))
    fate = max(status.bids, key=status.bids.__getitem__)
    bidder = max([status, *status.below], key=lambda each: each.own.bids[fate])
    owner = _owner_of(fate, bidder)
    if fate == Reason.RIVAL and status.campaign.goal is not None:
        return (
            "Give it a lower priority number than the goals that it competes with, bid on more impressions, "
            "or lower its goal."
        )
    if fate == Reason.PRICE:
        if status.campaign.goal is not None and not owner.price:
            return "It passed over impressions that it now needs: bid on more, or set its pacing to asap."
        if not _has_price(owner):
            return "It has no price, so the bids that were held back had a value of 0: raise their values."
        if owner is not status and owner in status.parents:
            return (
                f"The price on {whose(status, owner.campaign.id)} limits keeps them for bids that earn more "
                "for their cost. Raise those limits, or its own bids' values."
            )
        # The budget cannot be spent, so a price that holds it back must be pacing a cap.
        fate = next((limit.kind for limit in owner.own_limits if limit.kind in _PERIODIC), fate)
    return _BY_FATE[fate].format(whose=whose(status, owner.campaign.id))


def _has_price(status: CampaignStatus) -> bool:
    """Whether it has money to spread over a time."""
    has_cap = any(limit.kind in _PERIODIC for limit in status.own_limits)
    has_budget = status.campaign.budget_micros is not None and status.end_ms is not None
    return status.campaign.pacing != "asap" and (has_cap or has_budget)


def _owner_of(fate: Reason, bidder: CampaignStatus) -> CampaignStatus:
    """Which of a campaign and its parents most likely stopped its bids. The funnel has only the fate."""

    def likelihood(each: CampaignStatus) -> float:
        campaign = each.campaign
        match fate:
            case Reason.FLIGHT:
                return campaign.start_ms
            case Reason.DAYPART:
                return (
                    1 / sum(until - since for since, until in campaign.dayparts) if campaign.dayparts else 0
                )
            case Reason.FREQUENCY_CAP:
                return max((1 / cap.count for cap in campaign.frequency_caps), default=0)
            case Reason.PRICE:
                return _has_price(each) + each.price
        left = (limit.amount - limit.used for limit in each.own_limits if limit.kind == fate)
        return -min(left, default=float("inf"))

    return max(bidder.lineage, key=likelihood)
