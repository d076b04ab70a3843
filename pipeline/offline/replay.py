"""Replay runs the shards and the planner over a stream of batches, with no broker and no look ahead."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.engine.batch import Batch
from pipeline.engine.campaign import Campaign
from pipeline.engine.reasons import ANSWER_REASONS, OutcomeResult, Reason
from pipeline.engine.shard import Decided, Shard
from pipeline.engine.statement import Statement
from pipeline.offline.delay import SpendDelay
from pipeline.offline.merging import OutcomeQueue, steps
from pipeline.offline.network import Network, OnDecided, OnSettled
from pipeline.offline.schedule import Schedule
from pipeline.planning.families import grand_totals
from pipeline.planning.planner import Advice, Planner, PlannerSettings
from pipeline.planning.status import statuses_of
from pipeline.traffic.past import Traffic
from pipeline.traffic.sampler import Sampler
from pipeline.traffic.seeding import history_reports

STEP_IMPRESSIONS = 200  # between reports. It is raised for many campaigns, whose statements are costly
_DEFAULT_SETTINGS = PlannerSettings()


class CampaignTotals(NamedTuple):
    """As in a status, a parent's figures include those of the campaigns below it."""

    id: str
    budget_micros: int | None
    spend_micros: int
    held_micros: int
    late_micros: int
    value_micros: int
    wins: int
    parent: str | None
    own_spend_micros: int
    goal: int | None
    delivered: int  # the wins that count towards a goal


class Totals(NamedTuple):
    impressions: int  # those that were accepted, and so answered
    rejected: int  # those that the shards refused, for a repeated id or too distant a time
    value_micros: int
    budget_micros: int  # without the budgets that are inside another
    spend_micros: int
    unbudgeted_micros: int  # the part of the spend that is under no budget
    held_micros: int
    late_micros: int
    unmatched_micros: int
    unknown_bids: int
    plans: int
    reasons: dict[str, int]
    outcomes: dict[str, int]
    campaigns: list[CampaignTotals]


class Replay:
    """Call `seed` if there is history, then `run`. Campaigns may be edited between one run and the next.

    With `spend_delay_ms`, prices and the planner learn of spend so much later, as delay.py describes.
    """

    def __init__(
        self,
        campaigns: Iterable[Campaign],
        settings: PlannerSettings = _DEFAULT_SETTINGS,
        shards: int = 1,
        *,
        on_decided: OnDecided | None = None,
        on_settled: OnSettled | None = None,
        on_advice: Callable[[Advice], None] | None = None,
        spend_delay_ms: int = 0,
    ) -> None:
        self.network = Network(shards, settings.rule, self._observe)
        self.network.on_settled = on_settled
        self.traffic = Traffic()
        self._samplers = [Sampler() for _ in range(shards)]
        self._planner = Planner(settings, shards, projects=on_advice is not None)
        self._on_decided, self._on_advice = on_decided, on_advice
        self._rule, self._spend_delay_ms = settings.rule, spend_delay_ms
        self._plans, self._schedule = 0, Schedule()
        self.edit(campaigns)

    def edit(self, campaigns: Iterable[Campaign]) -> None:
        delay_ms = self._spend_delay_ms
        self.network.edit(self._schedule.edit(campaigns, at_once=bool(delay_ms)))
        self._note_listings()
        self._delay = SpendDelay(self.network, self._rule, delay_ms) if delay_ms else None

    def _note_listings(self) -> None:
        roster = self.network.shards[0].roster
        self._listings, self._roster_changes = list(roster.listings.values()), roster.changes

    def _follow_schedule(self, batch: Batch) -> None:
        """Give the shards the campaigns that are due, and the planner only those that are not retired."""
        if due := self._schedule.due(batch.keys, max(shard.clock_ms for shard in self.network.shards)):
            self.network.edit(due)
        if self.network.shards[0].roster.changes != self._roster_changes:
            self._note_listings()

    def seed(self, history: Iterable[Batch]) -> None:
        for report in history_reports(batch for batch, _ in steps(history, 10 * STEP_IMPRESSIONS)):
            self.traffic.absorb(report)

    def run(self, impressions: Iterable[Batch], outcomes: Iterable[np.ndarray] = ()) -> Totals:
        """Positions must rise through `impressions`, and from one run to the next."""
        queue = OutcomeQueue(outcomes)
        size = max(STEP_IMPRESSIONS, len(self._listings) * len(self._samplers) // 10)
        for batch, times_ms in steps(impressions, size):
            self._follow_schedule(batch)
            self._plan_if_due()
            self.network.closings.clear()  # A replay has no use for delivery by day, which would pile up.
            for part in queue.interleave(batch, times_ms):
                if not isinstance(part, Batch):
                    self.network.send_outcomes(part)
                elif self._delay is None:
                    self.network.send_impressions(part)
                else:
                    self._delay.send_impressions(part, times_ms[: part.size])
                    times_ms = times_ms[part.size :]
        for part in queue.rest():
            self.network.send_outcomes(part)
        campaigns = list(self._schedule.campaigns.values())
        return _totals(campaigns, self.network.statements(), self._plans)

    def _observe(self, shard: Shard, decided: Decided) -> None:
        self._samplers[shard.number].observe(decided)
        if self._on_decided is not None:
            self._on_decided(shard, decided)

    def _plan_if_due(self) -> None:
        statements = []
        for sampler, shard in zip(self._samplers, self.network.shards, strict=True):
            report = sampler.report(shard)
            self.traffic.absorb(report)
            assert report.statement is not None
            statements.append(self._delay.as_known(report.statement) if self._delay else report.statement)
        if not self._planner.due(self._listings, statements, self.traffic):
            return
        # A time limit would make the result depend on the machine.
        advice = self._planner.plan(self._listings, statements, self.traffic, None)
        self.network.deliver(advice.plans)
        self._plans += 1
        if self._on_advice is not None:
            self._on_advice(advice)


def _totals(campaigns: Sequence[Campaign], statements: Sequence[Statement], plans: int) -> Totals:
    statuses = statuses_of(campaigns, statements, {})
    lines = [
        CampaignTotals(
            id=each.campaign.id,
            budget_micros=each.campaign.budget_micros,
            spend_micros=each.spend_micros,
            held_micros=each.held_micros,
            late_micros=each.late_micros,
            value_micros=each.value_micros,
            wins=each.wins,
            parent=each.parent_id,
            own_spend_micros=each.own.spend_micros,
            goal=each.campaign.goal,
            delivered=each.delivered,
        )
        for each in statuses
    ]
    totals = grand_totals(statuses)
    reasons = np.sum([statement.reasons for statement in statements], axis=0).tolist()
    results = np.sum([statement.outcome_results for statement in statements], axis=0).tolist()
    return Totals(
        impressions=sum(reasons[: Reason.UNDECIDED]),
        rejected=sum(reasons[Reason.REPEATED_ID :]),
        value_micros=totals.value_micros,
        budget_micros=totals.budget_micros,
        spend_micros=totals.spend_micros,
        unbudgeted_micros=totals.unbudgeted_micros,
        held_micros=totals.held_micros,
        late_micros=totals.late_micros,
        unmatched_micros=sum(statement.unmatched_micros for statement in statements),
        unknown_bids=sum(statement.unknown_bids for statement in statements),
        plans=plans,
        reasons={reason.name.lower(): reasons[reason] for reason in ANSWER_REASONS},
        outcomes={result.name.lower(): results[result] for result in OutcomeResult},
        campaigns=lines,
    )
