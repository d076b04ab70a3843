"""A market with a third of its volume promised as goals: `rolling` beside a plain ad server.

    python -m tests.benchmarks.goals [--seed N] [--shards N]

The plain server gives an impression to the goal that is furthest behind an even schedule, if any that bids
is behind. The impressions that it leaves go to the other campaigns under `rolling`, so the two differ only
in how they serve goals. A goal's share is of what the hindsight optimum delivers for it.
"""

import argparse

import numpy as np

from pipeline.engine.batch import take
from pipeline.engine.campaign import campaign_key
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.hindsight import hindsight_of
from pipeline.offline.replay import Replay

FINISH = 0.98  # The plain schedule ends as early as ours does.


def serve_plainly(deals, batches):
    """The goals' value and wins, and the batches without the impressions that they took."""
    by_key, value, rest = {campaign_key(deal.id): deal for deal in deals}, 0, []
    wins = {deal.id: 0 for deal in deals}
    for batch in batches:
        bidders, left = [by_key.get(key) for key in batch.keys[batch.campaign].tolist()], []
        for j, time_ms in enumerate(batch.impressions["time_ms"].tolist()):
            behind = []
            for b in range(batch.first[j], batch.first[j + 1]):
                if deal := bidders[b]:
                    gone = (time_ms - deal.start_ms) % (flight_ms := deal.end_ms - deal.start_ms)
                    if (lag := min(gone / (FINISH * flight_ms), 1) - wins[deal.id] / deal.goal) > 0:
                        behind.append((-deal.priority, lag, b))
            if behind:
                wins[bidders[best := max(behind)[-1]].id] += 1
                value += int(batch.value[best])
            else:
                left.append(j)
        rest.append(take(batch, np.array(left, int)))
    return value, wins, rest


def replayed(campaigns, history, stream, shards):
    replay = Replay(campaigns, shards=shards)
    replay.seed(history)
    return replay.run(stream)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--shards", type=int, default=1)
    options = parser.parse_args()
    generator = Generator(Shape(goal_share=1 / 3, seed=options.seed))
    campaigns, history, stream = generator.campaigns(), list(generator.batches(-1)), list(generator.batches())
    optimum, deals = hindsight_of(campaigns, stream).solve(), [each for each in campaigns if each.goal]
    possible = {each.id: round(wins) for each, wins in zip(campaigns, optimum.wins, strict=True) if each.goal}
    print(
        f"{len(deals)} goals of {sum(each.goal for each in deals):,}; {sum(possible.values()):,} can be met"
    )

    def show(name, value, wins):
        least = min(wins[deal] / most for deal, most in possible.items() if most)
        print(f"{name}: {100 * value / optimum.bound:.2f}% of the bound, every goal at least {least:.2%} met")

    totals = replayed(campaigns, history, stream, options.shards)
    show("rolling", totals.value_micros, {each.id: each.wins for each in totals.campaigns})
    value, wins, rest = serve_plainly(deals, stream)
    others = [each for each in campaigns if not each.goal]
    show(
        "plain",
        value + replayed(others, serve_plainly(deals, history)[2], rest, options.shards).value_micros,
        wins,
    )


if __name__ == "__main__":
    main()
