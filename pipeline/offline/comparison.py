"""Every rule on one stream, beside the hindsight bound. The stream is held in memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from pipeline.engine.batch import IMPRESSION, Batch, take
from pipeline.engine.campaign import Campaign
from pipeline.engine.reasons import Reason
from pipeline.engine.rules import Rule
from pipeline.engine.shard import Decided, Shard
from pipeline.offline.hindsight import Hindsight, hindsight_of
from pipeline.offline.order import steady_times
from pipeline.offline.replay import Replay, Totals
from pipeline.offline.scoring import WIN, Course, Score
from pipeline.planning.lp import Solution
from pipeline.planning.planner import PlannerSettings

Progress = Callable[[str, float], None]  # what is being done, and the share of all the work that is done


class Conditions(NamedTuple):
    reverse: bool = False
    ignore_caps: bool = False
    spend_delay_ms: int = 0
    shards: int = 1
    gamma: float | None = None
    kappa: float | None = None


class Trial(NamedTuple):
    """One rule's run. A ratio is None where it would divide by 0."""

    rule: str
    totals: Totals
    score: Score
    gain_over_greedy: float | None
    share_of_bound: float | None


class Comparison(NamedTuple):
    campaigns: list[Campaign]
    conditions: Conditions
    times_ms: np.ndarray
    hindsight: Hindsight
    optimum: Solution
    course: Course
    trials: list[Trial]


def compare_rules(
    campaigns: Sequence[Campaign],
    stream: Sequence[Batch],
    history: Sequence[Batch],
    conditions: Conditions,
    on_progress: Progress = lambda stage, done: None,
) -> Comparison:
    """`stream` has accepted impressions only, with rising offsets."""
    # There are no outcomes to settle holds, so every allocation counts as won.
    campaigns = [replace(campaign, billing="allocation") for campaign in campaigns]
    if conditions.ignore_caps:
        campaigns = [replace(campaign, frequency_cap=None, daily_cap_micros=None) for campaign in campaigns]
    rows = np.concatenate([np.empty(0, IMPRESSION), *(batch.rows for batch in stream)])
    if conditions.reverse:
        stream = list(_reversed(stream, rows))
    times_ms = steady_times(rows["time_ms"])

    on_progress("hindsight", 0)
    hindsight = hindsight_of(campaigns, stream)
    optimum, course = hindsight.solve(), Course(campaigns, hindsight.problem, times_ms)

    def watched(rule: Rule) -> Iterator[Batch]:
        for number, batch in enumerate(stream):
            on_progress(rule.name.lower(), (rule + number / len(stream)) / len(Rule))
            yield batch

    trials: list[Trial] = []
    for rule in Rule:
        wins = _Wins(rows["offset"].copy())
        settings = PlannerSettings(rule, conditions.gamma, conditions.kappa)
        replay = Replay(
            campaigns,
            settings,
            conditions.shards,
            on_decided=wins.note,
            spend_delay_ms=conditions.spend_delay_ms,
        )
        replay.seed(history)
        totals = replay.run(watched(rule))
        value, greedy = totals.value_micros, (trials[Rule.GREEDY].totals if trials else totals).value_micros
        gain = value / greedy - 1 if greedy else None
        share = value / optimum.bound if optimum.bound else None
        trials.append(Trial(rule.name.lower(), totals, course.score(np.concatenate(wins.parts)), gain, share))
    return Comparison(campaigns, conditions, times_ms, hindsight, optimum, course, trials)


def _reversed(stream: Sequence[Batch], rows: np.ndarray) -> Iterator[Batch]:
    """The last impression first. Times and positions stay where they were, so the clock runs forward."""
    for batch in reversed(stream):
        turned = take(batch, np.arange(batch.size - 1, -1, -1))
        for name in ("time_ms", "published_ms", "offset", "row"):
            turned.rows[name] = rows[name][: batch.size]
        rows = rows[batch.size :]
        yield turned


class _Wins:
    def __init__(self, offsets: np.ndarray) -> None:
        self._offsets = offsets
        self.parts = [np.empty(0, WIN)]

    def note(self, shard: Shard, decided: Decided) -> None:
        won = decided.decisions["reason"] == Reason.ALLOCATED
        decisions = decided.decisions[won]
        wins = np.empty(len(decisions), WIN)
        wins["impression"] = self._offsets.searchsorted(decided.batch.rows["offset"][won])
        wins["campaign"] = decisions["row"] - 1
        wins["value_micros"], wins["cost_micros"] = decisions["value_micros"], decisions["cost_micros"]
        self.parts.append(wins)
