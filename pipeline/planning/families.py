"""Listing campaigns under their parents, and adding them up so that no money counts twice."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pipeline.planning.status import CampaignStatus


class GrandTotals(NamedTuple):
    budget_micros: int  # without the budgets that are inside another
    spend_micros: int
    unbudgeted_micros: int  # the part of the spend that is under no budget
    held_micros: int
    late_micros: int
    value_micros: int
    planned_spend_micros: int  # A campaign that is under no plan counts at what it has spent or holds.
    shortfall_micros: int
    over_budget_micros: int


def grand_totals(statuses: Sequence[CampaignStatus]) -> GrandTotals:
    def outermost(figure: Callable[[CampaignStatus], int | None]) -> int:
        """Add up a figure over the campaigns that have it, leaving out those whose parents have it too."""
        return sum(figure(each) or 0 for each in statuses if all(figure(p) is None for p in each.parents))

    def under_no(figure: Callable[[CampaignStatus], int | None]) -> Iterator[CampaignStatus]:
        return (status for status in statuses if all(figure(each) is None for each in status.lineage))

    unplanned_micros = sum(each.own.spend_micros + each.own.held_micros for each in under_no(_planned))
    return GrandTotals(
        budget_micros=outermost(_budget),
        spend_micros=sum(each.own.spend_micros for each in statuses),
        unbudgeted_micros=sum(each.own.spend_micros for each in under_no(_budget)),
        held_micros=sum(each.own.held_micros for each in statuses),
        late_micros=sum(each.own.late_micros for each in statuses),
        value_micros=sum(each.own.value_micros for each in statuses),
        planned_spend_micros=outermost(_planned) + unplanned_micros,
        shortfall_micros=outermost(lambda each: each.shortfall_micros),
        over_budget_micros=outermost(_over_budget),
    )


def _budget(status: CampaignStatus) -> int | None:
    return status.campaign.budget_micros


def _planned(status: CampaignStatus) -> int | None:
    return status.planned_micros


def _over_budget(status: CampaignStatus) -> int | None:
    budget_micros = status.campaign.budget_micros
    if budget_micros is None or status.spend_micros <= budget_micros:
        return None
    return status.spend_micros - budget_micros


def levels(parent_ids: Mapping[str, str | None]) -> dict[str, int]:
    """Each campaign's depth, in an order that has children after their parent, and is otherwise as given.

    A campaign whose parent is not among them is at the top. There must be no cycle.
    """
    children = defaultdict(list)
    for campaign_id, parent_id in parent_ids.items():
        children[parent_id if parent_id in parent_ids else None].append(campaign_id)

    def descend(parent_id: str | None, depth: int) -> Iterator[tuple[str, int]]:
        for campaign_id in children.get(parent_id, ()):
            yield campaign_id, depth
            yield from descend(campaign_id, depth + 1)

    return dict(descend(None, 0))


def nested(statuses: Sequence[CampaignStatus]) -> list[tuple[CampaignStatus, int]]:
    """As `levels`, for statuses."""
    by_id = {each.campaign.id: each for each in statuses}
    depths = levels({campaign_id: each.parent_id for campaign_id, each in by_id.items()})
    return [(by_id[campaign_id], depth) for campaign_id, depth in depths.items()]
