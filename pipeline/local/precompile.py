"""Filling numba's cache after an install, in lanes that can run side by side.

    python -m pipeline.local.precompile LANE

This only saves time: a worker compiles for itself whatever is left.
"""

import sys


def _deciding() -> None:
    from pipeline.engine.rules import Rule
    from pipeline.offline.generator import Generator, Shape
    from pipeline.offline.network import Network

    generator, network = Generator(Shape(impressions=100)), Network(2, Rule.ROLLING, lambda *_: None)
    network.edit(generator.campaigns())
    network.send_impressions(next(generator.batches()))


def _records_and_solver() -> None:
    import numpy as np

    from pipeline import lp
    from pipeline.engine.decide import DECISION
    from pipeline.engine.roster import Roster
    from pipeline.engine.shard import Decided
    from pipeline.formats.answers import AnswerWriter
    from pipeline.formats.json.impressions import decode_json
    from pipeline.offline.generator import Generator, Shape
    from pipeline.offline.network import IMPRESSIONS

    AnswerWriter(Roster()).write(Decided(IMPRESSIONS, decode_json([], [], [])[0], np.zeros(0, DECISION)))
    generator = Generator(Shape(impressions=400))
    batch, budgets = next(generator.batches()), [each.budget_micros for each in generator.campaigns()]
    lp.solve(lp.Problem(batch.first, batch.campaign, batch.value, batch.cost, np.array(budgets, float)))


LANES = {"deciding": _deciding, "records": _records_and_solver}

if __name__ == "__main__":
    LANES[sys.argv[1]]()
