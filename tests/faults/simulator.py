"""A seeded simulator of faults over the real engine, its log records and its checkpoints.

A seed picks a cluster, its campaigns and its traffic, and then a few hundred steps, many of them faults.
After that the faults stop, and every promise is checked. This runs the seeds from 0 to 9,999, or from 5,000:

    python -m tests.faults.simulator 10000
    python -m tests.faults.simulator 5000 10000
"""

import random
import re
import sys
from contextlib import nullcontext
from unittest.mock import patch

from pipeline.engine import delivery, retirement
from pipeline.engine.journal import Journal
from tests.faults import probes, promises
from tests.faults.simulated_cluster import STEPS, World
from tests.faults.simulated_reshard import try_reshard


class BrokenPromise(AssertionError):
    pass


def simulate(seed):
    rng = random.Random(seed)
    # Small pages let the journals drop some within a run, and small closings let the shards make some.
    with (
        patch.object(Journal, "page_rows", rng.choice([1, 2, 4, 16, Journal.page_rows])),
        patch.object(delivery, "CLOSING_ROWS", rng.choice([3, delivery.CLOSING_ROWS])),
        # With these a shard looks for campaigns to retire at every entry, and waits for no late outcome.
        patch.multiple(retirement, DAY_MS=0, CLOSED_HOLD_MS=0) if rng.random() < 0.6 else nullcontext(),
    ):
        world, broken = World(rng), []
        audit_at = rng.randrange(4 * STEPS)  # so a quarter of the runs are audited on the way
        reshard_at = rng.sample(range(STEPS), rng.choice([0, 0, 0, 1, 1, 2]))
        for number in range(STEPS):
            world.step(number)
            if number in reshard_at:
                try_reshard(world)
            if number == audit_at:
                broken += promises.audit_in_motion(world)
        world.stop_faults()
        broken += promises.transfers_are_conserved(world)
        broken += promises.cuts_hold(world)
        broken += promises.nothing_is_left_open(world)
        broken += promises.delivery_adds_up(world)
        broken += probes.nothing_is_stranded(world)
        broken += promises.audit_at_rest(world)
        broken += promises.state_follows_from_the_log(world)
    if world.may_restart_caps:
        broken = [line for line in broken if not re.match("daily_cap|frequency_cap|.* DAILY_CAP ", line)]
    if broken:
        raise BrokenPromise("; ".join(broken))
    return world


def main(seeds):
    failures = 0
    for seed in seeds:
        try:
            simulate(seed)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{len(seeds):,} seeds, {failures or 'none'} with a broken promise")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(range(*map(int, sys.argv[1:]))))
