"""The demo's scoreboard. It knows only what any consumer of the public topics could."""

from array import array
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.audit.auditor import Auditor
from pipeline.audit.evidence import Record
from pipeline.audit.findings import Finding
from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Change, Edit
from pipeline.engine.rules import Rule
from pipeline.formats.prices import PriceRecord
from pipeline.formats.records import Allocation
from pipeline.offline.generator import Generator
from pipeline.offline.network import Network

_SPENT_SHARE = 0.99


def _budget_of(campaign: Campaign) -> int:
    assert campaign.budget_micros is not None, "every campaign of the demo has a budget"
    return campaign.budget_micros


class Line(NamedTuple):
    id: str
    budget_micros: int
    spend_micros: int
    planned_micros: int | None
    price: float | None
    greedy_micros: int


class Score(NamedTuple):
    """The demo so far. Greedy's figures cover as many impressions as the worker has answered."""

    answered: int
    clock_ms: int
    plan_ms: int | None  # when the prices and planned spend were made, which can trail the clock
    value_micros: int
    greedy_value_micros: int
    lines: list[Line]


class Summary(NamedTuple):
    score: Score
    sent: int
    seconds: float
    early: int  # campaigns with no budget left for the last quarter of the traffic
    greedy_early: int
    overspend_micros: int
    findings: list[Finding]
    p50_ms: float
    p99_ms: float


class Wins:
    """Each campaign's running spend and value, to be read as they stood after any number of impressions."""

    def __init__(self, campaigns: Sequence[Campaign]) -> None:
        self._campaigns = campaigns
        self._numbers = {each.id: array("q") for each in campaigns}  # of the impressions that each has won
        self._spend = {each.id: array("q", [0]) for each in campaigns}
        self._value = {each.id: array("q", [0]) for each in campaigns}

    def add(self, number: int, campaign_id: str, cost_micros: int, value_micros: int) -> None:
        self._numbers[campaign_id].append(number)
        self._spend[campaign_id].append(self._spend[campaign_id][-1] + cost_micros)
        self._value[campaign_id].append(self._value[campaign_id][-1] + value_micros)

    def spend_micros(self, campaign_id: str, number: int) -> int:
        return self._spend[campaign_id][bisect_right(self._numbers[campaign_id], number)]

    def value_micros(self, number: int) -> int:
        return sum(self._value[name][bisect_right(won, number)] for name, won in self._numbers.items())

    def spent_out(self, number: int) -> int:
        return sum(self.spend_micros(c.id, number) >= _SPENT_SHARE * _budget_of(c) for c in self._campaigns)


def greedy_wins(generator: Generator) -> Wins:
    """The same engine on the same stream, giving each impression to the highest bid that can pay."""
    campaigns, decided = generator.campaigns(), []
    network = Network(1, Rule.GREEDY, lambda _, part: decided.append(part.decisions.copy()))
    network.edit(campaigns)
    for batch in generator.batches():
        network.send_impressions(batch)
    wins, listings = Wins(campaigns), network.shards[0].roster.listings
    columns = np.concatenate(decided)[["campaign", "cost_micros", "value_micros"]].tolist()
    for number, (campaign_index, cost_micros, value_micros) in enumerate(columns, 1):
        if campaign_index in listings:
            wins.add(number, listings[campaign_index].campaign.id, cost_micros, value_micros)
    return wins


class Scoreboard:
    def __init__(self, campaigns: Sequence[Campaign], greedy: Wins) -> None:
        self._campaigns, self._greedy, self._wins = campaigns, greedy, Wins(campaigns)
        self._auditor = Auditor.without_logs()
        self._auditor.add_edit(Edit(1, [Change(each) for each in campaigns]))
        self._prices: dict[str, PriceRecord] = {}
        self._latencies_ms: list[float] = []
        self._clock_ms = campaigns[0].start_ms
        self.unanswered: dict[str, float] = {}  # when each was sent, in epoch milliseconds

    def note_price(self, value: bytes) -> None:
        record = msgspec.json.decode(value, type=PriceRecord)
        self._prices[record.campaign] = record

    def note_answer(self, key: bytes | None, value: bytes, published_ms: int) -> None:
        self._auditor.evidence.add_allocation(Record(key, value))
        answer = msgspec.json.decode(value, type=Allocation)
        if (sent_ms := self.unanswered.pop(answer.id, None)) is None:
            return
        self._latencies_ms.append(published_ms - sent_ms)
        self._clock_ms = max(self._clock_ms, answer.time)
        if answer.campaign is not None:
            self._wins.add(len(self._latencies_ms), answer.campaign, answer.cost_micros, answer.value_micros)

    def score(self) -> Score:
        answered = len(self._latencies_ms)
        return Score(
            answered=answered,
            clock_ms=self._clock_ms,
            plan_ms=max((record.time for record in self._prices.values()), default=None),
            value_micros=self._wins.value_micros(answered),
            greedy_value_micros=self._greedy.value_micros(answered),
            lines=[self._line(each, answered) for each in self._campaigns],
        )

    def _line(self, campaign: Campaign, answered: int) -> Line:
        record = self._prices.get(campaign.id)
        return Line(
            id=campaign.id,
            budget_micros=_budget_of(campaign),
            spend_micros=self._wins.spend_micros(campaign.id, answered),
            planned_micros=record.planned_spend_micros if record else None,
            price=record.price if record else None,
            greedy_micros=self._greedy.spend_micros(campaign.id, answered),
        )

    def summary(self, seconds: float) -> Summary:
        score, audit = self.score(), self._auditor.judge()
        # The last plan was made a little before the end. At the end, the plan is the whole budget.
        score = score._replace(lines=[x._replace(planned_micros=x.budget_micros) for x in score.lines])
        p50_ms, p99_ms = np.percentile(self._latencies_ms, [50, 99]).tolist()
        return Summary(
            score,
            sent=score.answered + len(self.unanswered),
            seconds=seconds,
            early=self._wins.spent_out(score.answered * 3 // 4),
            greedy_early=self._greedy.spent_out(score.answered * 3 // 4),
            overspend_micros=audit.overspend_micros,
            findings=audit.findings.kept,
            p50_ms=p50_ms,
            p99_ms=p99_ms,
        )
