"""Runs every rule on one stream, which is held in memory, and compares each with the hindsight bound."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from pipeline.engine.batch import IMPRESSION, Batch, take
from pipeline.engine.campaign import Campaign
from pipeline.engine.reasons import Reason
from pipeline.engine.rules import Rule
from pipeline.engine.shard import Decided, Shard
from pipeline.offline.hindsight import Hindsight, Optimum, hindsight_of
from pipeline.offline.order import steady_times
from pipeline.offline.replay import Replay, Totals
from pipeline.offline.scoring import WIN, Course, Score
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
    net_micros: int  # its value, less the floors of the impressions that it sold. The ratios are of this.
    gain_over_greedy: float | None
    share_of_bound: float | None
    share_of_goals: float | None  # what it delivers for all goals, as a share of what the optimum does


class Comparison(NamedTuple):
    campaigns: list[Campaign]
    conditions: Conditions
    times_ms: np.ndarray
    hindsight: Hindsight
    optimum: Optimum
    course: Course
    trials: list[Trial]


def compare_rules(
    campaigns: Sequence[Campaign],
    stream: Sequence[Batch],
    history: Sequence[Batch],
    conditions: Conditions,
    on_progress: Progress = lambda stage, done: None,
) -> Comparison:
    """Replay `stream` under each rule. It must hold accepted impressions only, with rising offsets."""
    # There are no outcomes to settle holds, so every allocation counts as won.
    campaigns = [replace(campaign, billing="allocation") for campaign in campaigns]
    if conditions.ignore_caps:
        campaigns = [replace(campaign, frequency_cap=None, daily_cap_micros=None) for campaign in campaigns]
    impressions = np.concatenate([np.empty(0, IMPRESSION), *(batch.impressions for batch in stream)])
    if conditions.reverse:
        stream = list(_reversed(stream, impressions))
    times_ms = steady_times(impressions["time_ms"])

    on_progress("hindsight", 0)
    hindsight = hindsight_of(campaigns, stream)
    optimum, course = hindsight.solve(), Course(campaigns, hindsight, times_ms)

    def watched(rule: Rule) -> Iterator[Batch]:
        for number, batch in enumerate(stream):
            on_progress(rule.name.lower(), (rule + number / len(stream)) / len(Rule))
            yield batch

    def note(shard: Shard, decided: Decided) -> None:
        wins.append(_wins_of(decided, offsets))

    trials: list[Trial] = []
    promised = [number for number, each in enumerate(campaigns) if each.goal is not None]
    offsets, delay_ms = impressions["offset"].copy(), conditions.spend_delay_ms
    for rule in Rule:
        wins = [np.empty(0, WIN)]
        settings = PlannerSettings(rule, conditions.gamma, conditions.kappa)
        replay = Replay(campaigns, settings, conditions.shards, on_decided=note, spend_delay_ms=delay_ms)
        replay.seed(history)
        totals = replay.run(watched(rule))
        won = np.concatenate(wins)
        value = sum(won["value_micros"].tolist())
        greedy = trials[Rule.GREEDY].net_micros if trials else value
        gain = value / greedy - 1 if greedy > 0 else None
        share = value / optimum.bound if optimum.bound > 0 else None
        delivered = sum(totals.campaigns[number].wins for number in promised)
        of_goals = delivered / deliverable if (deliverable := float(optimum.wins[promised].sum())) else None
        trials.append(Trial(rule.name.lower(), totals, course.score(won), value, gain, share, of_goals))
    return Comparison(
        campaigns, conditions, times_ms, hindsight=hindsight, optimum=optimum, course=course, trials=trials
    )


def _reversed(stream: Sequence[Batch], impressions: np.ndarray) -> Iterator[Batch]:
    """The stream backwards. Times and positions stay where they were, so that the clock runs forward."""
    for batch in reversed(stream):
        turned = take(batch, np.arange(batch.size - 1, -1, -1))
        for name in ("time_ms", "published_ms", "offset", "row"):
            turned.impressions[name] = impressions[name][: batch.size]
        impressions = impressions[batch.size :]
        yield turned


def _wins_of(decided: Decided, offsets: np.ndarray) -> np.ndarray:
    won = decided.decisions["reason"] == Reason.ALLOCATED
    decisions, wins = decided.decisions[won], np.empty(won.sum(), WIN)
    wins["impression"] = offsets.searchsorted(decided.batch.impressions["offset"][won])
    wins["campaign"] = decisions["campaign"] - 1
    wins["value_micros"], wins["cost_micros"] = decisions["value_micros"], decisions["cost_micros"]
    wins["value_micros"] -= decided.batch.impressions["floor_micros"][won]
    return wins
