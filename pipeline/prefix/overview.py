"""The whole system's state at one moment, and how to read it from Kafka with no worker running."""

import heapq
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pipeline.engine.campaign import Campaign
from pipeline.engine.reasons import ANSWER_REASONS, OutcomeResult
from pipeline.engine.statement import Statement, statement_of
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.planning.families import grand_totals
from pipeline.planning.planner import Projection
from pipeline.planning.status import CampaignStatus, State, statuses_of
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.prices import newest_projections
from pipeline.prefix.stored_shards import read_checkpoints
from pipeline.prefix.topics import Topics


class Overview(NamedTuple):
    campaigns: Sequence[Campaign]
    statements: Sequence[Statement]  # one for each shard
    projections: Mapping[str, Projection]

    def statuses(self) -> list[CampaignStatus]:
        return statuses_of(self.campaigns, self.statements, self.projections)

    @property
    def lacks_campaigns(self) -> bool:
        """Whether the shards have campaigns and this has none, as just after the planner has moved."""
        return not self.campaigns and any(len(statement.lines) for statement in self.statements)

    @property
    def clock_ms(self) -> int:
        return max(statement.clock_ms for statement in self.statements)

    @property
    def skew_ms(self) -> int | None:
        """How far the stream's clock is ahead of this host's. None until the clock is set."""
        return self.clock_ms - time.time_ns() // 1_000_000 if self.clock_ms else None

    @property
    def off_time(self) -> dict[str, int]:
        """Impressions whose times were far from the stream's clock, rejected ones included."""
        return {
            "ahead": sum(statement.ahead for statement in self.statements),
            "behind": sum(statement.behind for statement in self.statements),
        }

    @property
    def format(self) -> int:
        return min(statement.format for statement in self.statements)

    @property
    def impressions(self) -> dict[str, int]:
        """The impressions answered, by reason."""
        return {
            reason.name.lower(): sum(statement.reasons[reason] for statement in self.statements)
            for reason in ANSWER_REASONS
        }

    @property
    def answered(self) -> int:
        return sum(self.impressions.values())

    @property
    def outcomes(self) -> dict[str, int]:
        return {
            result.name.lower(): sum(statement.outcome_results[result] for statement in self.statements)
            for result in OutcomeResult
        }

    @property
    def unknown_bids(self) -> int:
        return sum(statement.unknown_bids for statement in self.statements)

    @property
    def unmatched_micros(self) -> int:
        return sum(statement.unmatched_micros for statement in self.statements)

    def as_json(self) -> dict[str, Any]:
        statuses = self.statuses()
        return {
            "time": self.clock_ms or None,
            "time_skew_ms": self.skew_ms,
            "off_time": self.off_time,
            "format": self.format,
            "shards": len(self.statements),
            "impressions": self.answered,
            "reasons": self.impressions,
            "outcomes": self.outcomes,
            "unknown_bids": self.unknown_bids,
            "unmatched_micros": self.unmatched_micros,
            "totals": grand_totals(statuses)._asdict(),
            "campaigns": [status.as_json() for status in statuses],
        }


def keep_newest(statements: dict[int, Statement], new: Statement | None, generation: int) -> bool:
    """Store a statement if it is its shard's newest. After a fault a shard repeats older, lower totals."""
    if new is None or new.generation != generation:
        return False
    if new.shard in statements and new.position <= statements[new.shard].position:
        return False
    statements[new.shard] = new
    return True


def most_prominent(statuses: Sequence[CampaignStatus], count: int) -> list[CampaignStatus]:
    """The campaigns to show if there is no room for all: those in flight first, then goals, then by size."""

    def prominence(each: CampaignStatus) -> tuple[bool, bool, int]:
        # A goal that has not started can already be known to fall short.
        is_live = each.state not in (State.ENDED, State.SCHEDULED) or each.is_goal_at_risk
        budget_micros = each.campaign.budget_micros
        size_micros = each.spend_micros if budget_micros is None else budget_micros
        return is_live, each.campaign.goal is not None, size_micros

    return heapq.nlargest(count, statuses, prominence)


def read_overview(cluster: Cluster, topics: Topics) -> Overview:
    catalogue = Catalogue(cluster, topics).refresh()
    projections = newest_projections(read_topic(cluster, topics.prices))
    # The prefix's format is shown, since a shard's checkpoint may be from before an upgrade in its log.
    shards = read_checkpoints(cluster, topics)
    statements = [statement_of(shard)._replace(format=catalogue.format) for shard in shards]
    return Overview(list(catalogue.campaigns().values()), statements, projections)
