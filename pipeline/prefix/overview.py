"""The whole system's state at one moment, and how to read it from Kafka with no worker running."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pipeline.engine.campaign import Campaign
from pipeline.engine.ledger import CARRY_MICROS
from pipeline.engine.reasons import ANSWER_REASONS, OutcomeResult
from pipeline.engine.statement import Statement, statement_of
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.planning.families import grand_totals
from pipeline.planning.planner import Projection
from pipeline.planning.status import CampaignStatus, statuses_of
from pipeline.prefix.campaign_table import CampaignTable
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.prices import newest_projections
from pipeline.prefix.stored_shards import read_checkpoints
from pipeline.prefix.topics import Topics

Choose = Callable[[CampaignTable, int], np.ndarray]  # From the campaigns and the stream's clock, some rows.


class Overview(NamedTuple):
    campaigns: Sequence[Campaign]  # all that were ever stored
    statements: Sequence[Statement]  # one for each shard
    projections: Mapping[str, Projection]
    chosen: Sequence[Campaign] | None = None  # those whose figures were read, if not all

    def statuses(self) -> list[CampaignStatus]:
        campaigns = self.campaigns if self.chosen is None else self.chosen
        return statuses_of(campaigns, self.statements, self.projections)

    @property
    def lacks_campaigns(self) -> bool:
        """Whether the shards have campaigns and this has none, as just after the planner has moved."""
        return not self.campaigns and any(
            len(each.lines) or each.retired.campaigns for each in self.statements
        )

    def total_micros(self, of: Literal["spend", "held", "value", "late"]) -> int:
        """Over all campaigns, the retired ones too."""
        total = 0
        for statement in self.statements:
            if of in ("value", "late"):
                micros, carries = statement.lines[of].T
                total += _exact_sum(micros) + _exact_sum(carries) * CARRY_MICROS
            else:
                total += _exact_sum(statement.lines[f"{of}_micros"])
            total += 0 if of == "held" else round(getattr(statement.retired, f"{of}_micros"))
        return total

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
        """The totals are those of the campaigns that it lists."""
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


def _exact_sum(amounts: np.ndarray) -> int:
    """By halves, so that it cannot overflow."""
    return (int((amounts >> 32).sum()) << 32) + int((amounts & (1 << 32) - 1).sum())


def live_rows(table: CampaignTable, clock_ms: int) -> np.ndarray:
    return np.flatnonzero(table.until_ms > clock_ms)


def read_overview(cluster: Cluster, topics: Topics, choose: Choose | None = None) -> Overview:
    """With `choose`, only those campaigns and their parents have statuses, and the rest cost little."""
    catalogue, shards = Catalogue(cluster, topics).refresh(), read_checkpoints(cluster, topics)
    table, chosen, prices = catalogue.table, None, read_topic(cluster, topics.prices)
    if choose is not None:
        rows = table.with_parents(choose(table, max(shard.clock_ms for shard in shards)))
        chosen = table.at(rows)
        names = {campaign.id.encode() for campaign in chosen}
        prices = (message for message in prices if message.key() in names)
        for shard in shards:
            shard.archive.revive(table.columns["key"][rows].tolist())  # in this copy alone
    statements = [statement_of(shard, live_only=choose is not None) for shard in shards]
    # The prefix's format is shown, since a shard's checkpoint may be from before an upgrade in its log.
    statements = [statement._replace(format=catalogue.format) for statement in statements]
    return Overview(table, statements, newest_projections(prices), chosen)
